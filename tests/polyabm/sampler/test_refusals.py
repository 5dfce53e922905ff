"""The model is never changed in silence: derived values follow, and whatever is refused is told of."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy import special, stats

import abm_models as abm
import polyabm
from abm_models import InputError, ModelError, Observation
from abm_models.runtime.convergence import measure

QUICK = {
    "chains": 2,
    "draws": 500,
    "warmup": 60,
    "thin": 1,
    "seed": 1,
    "jobs": 1,
    "temper": False,
    "moves": ["lineages", "flips"],
}


@dataclass(frozen=True)
class Hive(abm.Model):
    """A bee's chance to leave is in proportion to the swarm, so the rule is invalid in a large one."""

    pressure: float = 0.02
    logit: float = 0.0
    stored: float = 0.5
    hidden: float = field(init=False, default=0.5)
    fails_above: float = 1.0
    undefined_at: int = -1

    def __post_init__(self):
        for name in ("stored", "hidden"):
            object.__setattr__(self, name, self.shown)
        if self.pressure > self.fails_above:
            int("a slip")

    @property
    def shown(self):
        return special.expit(self.logit)

    def states(self):
        return {"comb": 40}

    def actions(self, agents):
        return {"leave": [], "stay": agents}

    def sensors(self, agents):
        return {"swarm": abm.Sensor.total(np.ones(len(agents), int))}

    def rule(self, agents, sensed):
        leave = np.where(sensed.swarm == self.undefined_at, np.nan, self.pressure * sensed.swarm)
        return {"leave": leave, "stay": 1 - leave}

    def start(self, agents):
        return abm.Poisson(0.05)


def assert_mean(draws, truth):
    found = measure(draws[..., None])
    assert found["ess_bulk"][0] > 100 and abs(found["mean"][0] - truth) < 4 * found["mcse_mean"][0]


@pytest.mark.parametrize("name", ["stored", "hidden", "shown"])
def test_a_derived_detection_follows_its_parameter(name):
    seen = [Observation(0, 5), *(Observation(0, count, detection=name) for count in (5, 4, 5))]
    posterior = polyabm.sample(Hive(), seen, 0, priors={"logit": stats.norm()}, **QUICK)
    grid = np.linspace(-8, 8, 801)
    weights = stats.norm.pdf(grid) * special.expit(grid) ** 14 * special.expit(-grid)
    assert_mean(posterior.parameters["logit"], weights @ grid / weights.sum())


@pytest.mark.parametrize("name", ["stored", "hidden", "shown"])
def test_a_derived_value_cannot_have_a_prior(name):
    with pytest.raises(ModelError, match=f"{name} has a prior, but Hive sets it itself"):
        polyabm.sample(Hive(), [Observation(0, 1, detection=name)], 0, priors={name: stats.uniform()})


@pytest.mark.parametrize(("top", "valid"), [(0.12, 0.12), (0.4, 0.25)])
def test_only_readings_that_occur_cut_the_prior(top, valid):
    posterior = polyabm.sample(
        Hive(), [Observation(0, 4)], 1, priors={"pressure": stats.uniform(0, top)}, **QUICK
    )
    assert_mean(posterior.parameters["pressure"], valid / 2)
    told = repr(posterior.verdict)
    assert ("The model is invalid at" in told and "swarm=4" in told) == (valid < top)
    assert "raised an error" not in told


def test_a_rule_that_is_invalid_only_out_of_reach_is_accepted():
    posterior = polyabm.sample(Hive(pressure=0.08), [Observation(0, 4)], 1, **QUICK)
    assert_mean(posterior.data["posterior/population"].values[..., 1], 4 * 0.68)
    assert "invalid" not in repr(posterior.verdict)


def test_an_invalid_reading_within_reach_is_named():
    with pytest.raises(ModelError, match=r"probability nan .* swarm=2"):
        polyabm.sample(Hive(undefined_at=2), [], 1)
    with pytest.raises(InputError, match=r"probability nan .* swarm=12"):
        polyabm.sample(Hive(undefined_at=12), [Observation(0, 12)], 1)
    posterior = polyabm.sample(Hive(undefined_at=12), [Observation(0, at_least=11)], 1, **QUICK)
    assert "within one agent of readings at which the rule is invalid" in repr(posterior.verdict)
    assert 12 not in posterior.data["posterior/population"].values[..., 0]


def test_an_error_in_the_model_spoils_the_verdict():
    priors = {"pressure": stats.uniform(0, 0.1)}
    posterior = polyabm.sample(Hive(fails_above=0.06), [Observation(0, 4)], 1, priors=priors, **QUICK)
    (problem,) = [each for each in posterior.verdict.problems if "raised an error" in each]
    assert "pressure=0.0" in problem and "ValueError: invalid literal" in problem and not posterior.converged
