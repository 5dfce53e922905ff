"""Models that no table holds, and several parameters at once, against enumeration."""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import abm_models as abm
from abm_models import InputError, Observation, Observations
from abm_models.runtime.convergence import measure
from abm_models.runtime.kernel import Plan
from abm_models.runtime.priors import Priors
from abm_models.support.errors import LimitError
from polyabm.sampler.kernel import Sampler
from polyabm.sampler.moves.correction import Correction
from polyabm.sampler.parameters.curves import Curves
from polyabm.sampler.target import Target
from tests.polyabm.sampler.enumeration import assert_matches
from tests.polyabm.sampler.harness import check_move
from tests.polyabm.sampler.problems import CASES, Case, Ring

DISTANCE = np.array([[np.inf, 1, 2.5], [1, np.inf, 1.5], [2.5, 1.5, np.inf]])


@dataclass(frozen=True)
class Orchard(abm.Model):
    rate: float = 0.8
    power: float = 1.5
    first: float = 0.4
    logit: float = 0.5

    @property
    def noticed(self):
        return special.expit(self.logit)

    def states(self):
        return {"tree": 3, "status": ["well", "ill"]}

    def actions(self, agents):
        return {"stay": agents, "sicken": agents.replace(status="ill"), "heal": agents.replace(status="well")}

    def sensors(self, agents):
        return {"spores": abm.Sensor.weighted(agents.status == "ill", DISTANCE**-self.power, over="tree")}

    def rule(self, agents, sensed, time):
        ill = agents.status == "ill"
        return abm.competing(sicken=~ill * self.rate * sensed.spores / (1 + time), heal=ill * 0.4)

    def start(self, agents):
        return abm.OneOf(np.where(agents.status == "ill", self.first, 1 - self.first), by="tree")


@dataclass(frozen=True)
class Checked(Orchard):
    def __post_init__(self):
        if self.rate < 0:
            raise abm.ModelError("the rate is negative")


@dataclass(frozen=True)
class Seasons(Ring):
    """It breeds only in the second step."""

    def rule(self, agents, sensed, time):
        birth, die = np.where(time == 1, 2 * self.birth, 0), 0.4 - 0.3 / np.maximum(sensed.near, 1)
        return {"birth": birth, "die": die, "stay": (1 - birth - die) / 2, "go": (1 - birth - die) / 2}


@dataclass(frozen=True)
class FadingSeasons(Seasons):
    def sensors(self, agents):
        return {"near": abm.Sensor.weighted(agents.site >= 0, np.eye(self.sites) + 0.5, "site")}


@dataclass(frozen=True)
class Visits(Orchard):
    def sensors(self, agents, time):
        return {
            "spores": abm.Sensor.weighted(agents.status == "ill", np.roll(np.eye(3), 1 + time, 1), "tree")
        }


ILL = {"status": "ill"}
SURVEY = [Observation(0, 0, tree=2, **ILL), Observation(2, 1, tree=2, **ILL)]
UNTABLED = {
    "real weights": Case(Orchard(), SURVEY, 2),
    "births, time and real weights": Case(
        FadingSeasons(), [Observation(0, 2), Observation(2, 3, detection=0.9)], 2
    ),
    "sensors that change": Case(Visits(), SURVEY, 2),
}


@pytest.mark.parametrize("name", UNTABLED)
def test_flips_start_and_match_without_a_table(name):
    posterior = UNTABLED[name].sample(moves="flips", draws=250, warmup=30, thin=6, keep_trajectories=True)
    assert_matches(UNTABLED[name].exact, posterior)
    with pytest.raises(InputError, match="moves='lineages' does not apply"):
        UNTABLED[name].sample(moves="lineages")


def test_the_harness_needs_the_correction(monkeypatch):
    case = UNTABLED["real weights"]
    assert not check_move(case, ["flips"], units=3, n_chains=600)
    monkeypatch.setattr(Correction, "__call__", lambda *_: (0, 0.0))
    assert check_move(case, ["flips"], units=10, n_chains=600)


def test_too_many_readings_leave_the_flips(monkeypatch):
    def refuse(*_):
        raise LimitError("the table is too large")

    monkeypatch.setattr("polyabm.sampler.target.problem.tabulate", refuse)
    case = CASES["two sensors"]
    assert not check_move(case, ["flips"], units=3, n_chains=600)
    with pytest.raises(InputError, match="too many readings to tabulate"):
        case.sample(moves="lineages")


TESTS = [
    *SURVEY,
    *(Observation(t, 1, tree=0, detection="noticed", **ILL) for t in (0, 1)),
    Observation(1, 2, noise="negative_binomial", dispersion="k", background=0.2, **ILL),
    Observation(2, 1, tree=1, detection=0.9, false_positive="slip", **ILL),
    Observation(1, 1, noise="poisson", detection="effort", **ILL),
]
PRIORS = {
    "rate": stats.gamma(2),
    "power": stats.uniform(0, 4),
    "first": stats.beta(1, 2),
    "logit": stats.norm(),
    "k": stats.lognorm(1),
    "slip": stats.beta(1, 3),
    "effort": stats.beta(1, 1),
}


def test_blocks_share_no_factor():
    target = Target(Orchard(), Observations(Orchard(), TESTS), 2, PRIORS)
    blocks = Sampler(target, Plan(2, 10), ["flips"]).update.blocks.of_parameter
    assert blocks[0] == blocks[1] and len(set(blocks)) == 6 and blocks.min() == 0


@cache
def by_importance_sampling():
    """The posterior mean of each parameter's prior quantile, over all 512 histories, and its error."""
    points = np.random.default_rng(0).random((len(PRIORS), 6000))
    rate, power, first, logit, k, slip, effort = (
        p.ppf(q) for p, q in zip(PRIORS.values(), points, strict=True)
    )
    weights = 0
    for x in np.array(list(itertools.product([0, 1], repeat=9))).reshape(-1, 3, 3):
        if x[0, 2] or not (x[2, 2] and x[0, 0] and x[1, 0]):
            continue
        weight = first ** x[0].sum() * (1 - first) ** (3 - x[0].sum()) * special.expit(logit) ** 2
        for t, tree in np.ndindex(2, 3):
            hazard = 0.4 if x[t, tree] else rate * (DISTANCE[tree] ** -power[:, None] @ x[t]) / (1 + t)
            weight = weight * (np.exp(-hazard) if x[t, tree] == x[t + 1, tree] else -np.expm1(-hazard))
        weight *= stats.nbinom.pmf(2, k, k / (k + x[1].sum() + 0.2)) * stats.poisson.pmf(
            1, effort * x[1].sum()
        )
        weights += weight * (0.9 if x[2, 1] else slip)
    mean = points @ weights / weights.sum()
    return mean, np.sqrt((points.T - mean).T ** 2 @ weights**2) / weights.sum()


@pytest.mark.parametrize(
    ("model", "draws"), [(Orchard(), 500), (Checked(), 100)], ids=["traced", "not traced"]
)
def test_parameters_of_every_part_match_importance_sampling(model, draws):
    mean, error = by_importance_sampling()
    posterior = Case(model, TESTS, 2).sample(priors=PRIORS, moves="flips", draws=draws, warmup=60, thin=2)
    found = measure(np.stack([prior.cdf(posterior.parameters[name]) for name, prior in PRIORS.items()], -1))
    allowed = 4 * np.hypot(found["mcse_mean"], error)
    assert np.all(np.abs(found["mean"] - mean) < allowed)
    assert np.any(np.abs(found["mean"] - 0.5) > allowed)  # the priors would not pass


@pytest.mark.parametrize(
    "prior",
    [
        stats.betaprime(0.3, 2),
        stats.skewcauchy(0.2),
        stats.rv_histogram(([2, 0, 1, 5], np.arange(5.0)), density=False)(),
    ],
    ids=["skewed", "heavy", "with a gap"],
)
def test_the_interpolated_prior_is_within_its_bound(prior):
    priors = Priors(None, {"x": prior})
    curves = Curves(priors)
    for free in np.random.default_rng(0).standard_cauchy((300, 1)):
        rough, doubt = curves.rough(free)
        assert np.isfinite(rough) and abs(priors.log_prior(free) - rough) <= doubt
