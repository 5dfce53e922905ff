"""Each scheme against enumeration: the exact filter, and for an approximate scheme its own limit too."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
from scipy import stats

import abm_models as abm
import polyabm
from abm_models import Observation
from abm_models.runtime.convergence import measure
from tests.abm_models.language.plots import Pairs
from tests.polyabm.sampler.enumeration import Exact
from tests.polyabm.sampler.problems import CASES, Contagion, Ring, truth

SIGMAS = 4.5


@dataclass(frozen=True)
class Restarted(Ring):
    begins: Any = None

    def start(self, agents):
        return self.begins


@dataclass(frozen=True)
class Town(abm.Model):
    """Three people. The rule is no probability if more than three are ill, as a Poisson start would allow."""

    def states(self):
        return {"status": ["well", "ill"]}

    def actions(self, agents):
        return {"ail": agents.replace(status="ill"), "mend": agents.replace(status="well")}

    def sensors(self, agents):
        return {"ill": abm.Sensor.total(agents.status == "ill")}

    def rule(self, agents, sensed):
        ail = np.where(agents.status == "ill", 0.7, 0.1 + 0.9 * sensed.ill / 3)
        return {"ail": ail, "mend": 1 - ail}

    def start(self, agents):
        return abm.Fixed([2, 1])


def assimilate(model, observations, steps, **options):
    options = {"window": 1, "lag": 0, "seed": 1, "jobs": 1} | options
    return polyabm.Assimilation(model, **options).update(observations, steps)


def final_mean(exact):
    return exact.split(exact.mean)[0][-1]


def errors(posterior, final):
    """The errors in each final count and in their total, and the Monte Carlo limit on each."""
    draws = posterior.data["posterior/final_occupancy"].to_numpy().astype(float)
    draws = draws.reshape(*draws.shape[:2], -1)
    draws = np.concatenate([draws, draws.sum(axis=2, keepdims=True)], axis=2)
    found = measure(draws)  # its errors allow for autocorrelation, and so for particles that are related
    return np.abs(found["mean"] - np.append(final, final.sum())), SIGMAS * np.nan_to_num(
        found["mcse_mean"]
    ) + 1e-9


def agrees(posterior, final):
    error, limit = errors(posterior, final)
    return bool(np.all(error <= limit))


PARTICLES = {"chains": 8, "particles": 100, "draws": 100, "thin": 2}


@pytest.mark.parametrize(
    "name, lag",
    [("arrivals", 0), ("actions", 1), ("contagion", 1), ("Poisson and negative binomial", 0)],
)
def test_resample_move_gives_the_exact_filter(name, lag):
    case = CASES[name]
    posterior = assimilate(
        case.model, case.observations, case.steps, scheme="resample-move", lag=lag, **PARTICLES
    )
    assert posterior.data.attrs["exactness"] == "exact"
    assert agrees(posterior, final_mean(truth(name)))


# The count at time 2 says much about time 1, which is the worst case for the approximate schemes.
SEEN = [Observation(1, 1, site=0, detection=0.6), Observation(2, 3, site=1, detection=0.8)]
LATER = [*SEEN, Observation(3, 1, site=2, detection=0.8)]


def test_resample_move_reaches_a_count_that_no_particle_explains():
    model, rare = Ring(family="OneOf", twins=0.02), [Observation(2, 3, site=1)]
    exact = Exact(model, rare, 2)
    assert exact.evidence * PARTICLES["particles"] < 0.1
    posterior = assimilate(model, rare, 2, scheme="resample-move", window=2, **PARTICLES)
    assert posterior.data.attrs["levels"] > 3
    assert agrees(posterior, final_mean(exact))


def test_collapsed_particles_spoil_the_verdict_of_that_window_and_the_next():
    model = abm.PredatorPrey(size=8, start_density=0.1)
    surveys = abm.observe(abm.simulate(model, 2, seed=1), 0.4, seed=2)
    stream = polyabm.Assimilation(
        model, scheme="resample-move", chains=2, particles=20, draws=20, seed=1, jobs=1
    )
    assert "collapsed" in stream.update(surveys, 2).verdict.problems[0]
    assert "builds on such a window" in stream.update([], 3).verdict.problems[0]


def test_the_poisson_scheme_has_its_own_limit_and_a_known_error():
    posterior = assimilate(Ring(), SEEN, 2, chains=4, draws=600, thin=4, warmup=20)
    fitted = Restarted(begins=abm.Poisson(final_mean(Exact(Ring(), SEEN[:1], 1))))
    limit, exact = final_mean(Exact(fitted, [SEEN[1].shifted(-1)], 1)), final_mean(Exact(Ring(), SEEN, 2))
    assert posterior.data.attrs["exactness"] == "approximate"
    assert agrees(posterior, limit)
    assert not agrees(posterior, exact)
    assert np.abs(limit - exact).max() == pytest.approx(0.39, abs=0.01)


def fixed_lag_limit(observations):
    """Each state at time 1 keeps the weight that it had before the last count."""
    before = Exact(Ring(), observations[:1], 1)
    states, weights = np.unique(
        before.split(before.draw(40_000, np.random.default_rng(0)))[0][:, 1], axis=0, return_counts=True
    )
    means = []
    for state in states:
        after = Exact(Restarted(begins=abm.Fixed(state)), [observations[1].shifted(-1)], 1)
        means.append(final_mean(after))
    return np.average(means, axis=0, weights=weights)


def test_resample_move_is_exact_where_fixed_lag_has_its_own_limit_and_a_known_error():
    """With no lag, the two differ only in whether the held states are weighed."""
    seen = [SEEN[0], Observation(2, 4, noise="poisson", background=0.2)]
    limit, exact = fixed_lag_limit(seen), final_mean(Exact(Ring(), seen, 2))
    assert np.abs(limit - exact).max() == pytest.approx(0.22, abs=0.01)
    unweighed = assimilate(Ring(), seen, 2, scheme="fixed-lag", warmup=2, **PARTICLES)
    assert unweighed.data.attrs["exactness"] == "approximate"
    assert agrees(unweighed, limit) and not agrees(unweighed, exact)
    weighed = assimilate(Ring(), seen, 2, scheme="resample-move", **PARTICLES)
    assert agrees(weighed, exact) and not agrees(weighed, limit)


@pytest.mark.parametrize(
    "options",
    [{"chains": 4, "draws": 300, "thin": 4, "warmup": 20}, {"scheme": "fixed-lag", "warmup": 4, **PARTICLES}],
)
def test_a_lag_that_reaches_the_start_is_exact(options):
    posterior = assimilate(Ring(), LATER, 3, window=2, lag=2, **options)
    assert posterior.data.attrs["exactness"] == "exact"
    assert agrees(posterior, final_mean(Exact(Ring(), LATER, 3)))


def test_a_lag_too_short_for_the_particles_is_reported():
    posterior = assimilate(
        Ring(), [Observation(2, at_least=1)], 2, scheme="fixed-lag", chains=2, particles=6, draws=12
    )
    assert "Use a longer lag" in posterior.verdict.problems[0]


def test_particles_that_still_drift_are_reported():
    crowd = [Observation(2, 60, noise="poisson", background=0.1)]
    options = {"chains": 2, "particles": 20, "draws": 80, "thin": 1, "warmup": 0}
    posterior = assimilate(Ring(sites=20, density=0.05), crowd, 2, scheme="fixed-lag", window=2, **options)
    assert "still drifting" in posterior.verdict.problems[0]


@pytest.mark.parametrize("model, people", [(Contagion(), 4), (Town(), 3)])
def test_a_fitted_start_keeps_what_the_model_conserves(model, people):
    seen = [Observation(t, 2, status="ill", detection=0.8) for t in (1, 2, 3)]
    posterior = assimilate(model, seen, 3, chains=4, draws=400, thin=4, warmup=10)
    assert (posterior.data["posterior/population"].sum("status") == people).all()
    found, limit = errors(posterior, final_mean(Exact(model, seen, 3)))
    assert np.all(found <= 0.05 + limit)  # the fit loses who is ill together


def test_a_parameter_is_carried_as_a_gaussian():
    """Totals of independent agents make the fitted start exact, so the Gaussian is the only approximation."""

    @dataclass(frozen=True)
    class Mortal(abm.Model):
        death: float = 0.5

        def states(self):
            return {"x": 1}

        def actions(self, agents):
            return {"die": [], "stay": agents}

        def rule(self, agents, sensed):
            return {"die": self.death, "stay": 1 - self.death}

        def start(self, agents):
            return abm.Fixed(40)

    seen = [Observation(t, n) for t, n in enumerate([40, 28, 23, 14])]
    options = {
        "priors": {"death": stats.beta(2, 2)},
        "chains": 2,
        "draws": 200,
        "thin": 1,
        "warmup": 20,
        "temper": False,
    }
    # A summary gives only the last window's Monte Carlo error, so take a stream's from their spread.
    streams = [assimilate(Mortal(), seen, 3, seed=seed, **options).parameters["death"] for seed in range(10)]
    found, exact = np.array([[each.mean(), each.std()] for each in streams]), stats.beta(2 + 26, 2 + 65)
    allowed = 0.003 + 4 * stats.sem(found)  # the Gaussian's own error is below 0.003
    assert np.all(np.abs(found.mean(axis=0) - [exact.mean(), exact.std()]) < allowed)
    assert abs(found[:, 0].mean() - stats.beta(2 + 9, 2 + 14).mean()) > 0.05  # the last window alone


@pytest.mark.parametrize("scheme", ["resample-move", "fixed-lag"])
def test_a_stream_keeps_the_quota_of_its_start(scheme):
    seen = [Observation(0, 1, plant=0, status="I", detection=0.8), Observation(1, 1, status="I")]
    posterior = assimilate(Pairs(), seen, 2, scheme=scheme, lag=2, warmup=4, **PARTICLES)
    assert np.all(posterior.data["posterior/population"].sel(time=0) == 2)
    assert agrees(posterior, final_mean(Exact(Pairs(), seen, 2)))
