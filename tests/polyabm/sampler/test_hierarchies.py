"""Hierarchical priors under the samplers that move parameters given a trajectory, and under `fit`."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from scipy import stats

import abm_models as abm
import polyabm
from abm_models import InputError, Observation
from abm_models.runtime.convergence import measure
from abm_models.runtime.priors import Priors, Varying, weaving
from abm_models.runtime.proposals import Walk
from polyabm.sampler.moves.protocol import Move, Position
from polyabm.sampler.parameters import ParameterUpdate, Updater
from polyabm.sampler.scouts import simulated
from polyabm.sampler.target import Target

N = 6
MU, SIGMA = stats.norm(2, 1.5), stats.halfnorm(0, 0.7)


@dataclass(frozen=True)
class Sites(abm.Model):
    intercept: float = 0.0
    effect: tuple = (0.0,) * N
    rate: tuple = (1.0,) * N

    def states(self):
        return {"site": N}

    def actions(self, agents):
        return {"stay": agents}

    def rule(self, agents, sensed):
        return {"stay": 1.0}

    def start(self, agents):
        return abm.Poisson(np.exp(self.intercept + np.asarray(self.effect)) * np.asarray(self.rate))


# Three spellings of one model.
SPELLINGS = {
    "about a mean": {"mu": MU, "sigma": SIGMA, "effect": Varying("mu", "sigma")},
    "beside an intercept": {"intercept": MU, "sigma": SIGMA, "effect": Varying(0, "sigma")},
    "on the log scale": {"mu": MU, "sigma": SIGMA, "rate": Varying("mu", "sigma", scale="log")},
}
COUNTS = {"weak": (1, 0, 2, 1, 1, 0), "strong": (60, 140, 85, 210, 45, 120)}


@cache
def quadrature(counts):
    """The means of mu, sigma and its logarithm. Each site's effect is integrated out on a grid."""
    mu, sigma = np.linspace(-4, 8, 121)[:, None], np.exp(np.linspace(-9, 1.3, 104))
    z = np.linspace(-6, 6, 241)
    logs = mu[..., None] + sigma[:, None] * z
    weights = MU.pdf(mu) * SIGMA.pdf(sigma) * sigma
    for count in counts:
        weights = weights * (
            np.exp(count * (logs - np.log(count or 1)) - np.exp(logs) + count) @ stats.norm.pdf(z)
        )
    return np.array([np.sum(weights * each) for each in (mu, sigma, np.log(sigma))]) / weights.sum()


def errors(mu, sigma, counts, least_ess):
    found = measure(np.stack([mu, sigma, np.log(sigma)], axis=2))
    assert found["ess_bulk"].min() > least_ess
    return np.abs(found["mean"] - quadrature(counts)) / found["mcse_mean"]


def sampled(spelling, counts, draws=400, **options):
    seen = [Observation(0, count, site=site) for site, count in enumerate(counts)]
    options = {"chains": 2, "warmup": 60, "thin": 1, "seed": 1, "jobs": 1, "temper": False} | options
    posterior = polyabm.sample(
        Sites(), seen, 0, priors=SPELLINGS[spelling], moves="lineages", draws=draws, **options
    )
    return [posterior.parameters[name] for name in list(SPELLINGS[spelling])[:2]]


@pytest.mark.parametrize(
    ("spelling", "data"),
    [("about a mean", "weak"), ("on the log scale", "strong"), *(("beside an intercept", d) for d in COUNTS)],
)
def test_weak_and_strong_data_both_mix(spelling, data):
    assert errors(*sampled(spelling, COUNTS[data]), COUNTS[data], least_ess=100).max() < 4


def test_a_model_that_cannot_be_traced_has_the_same_posterior(monkeypatch):
    monkeypatch.setattr(Target, "why_interpreted", "as asked")
    draws = sampled("beside an intercept", COUNTS["strong"], draws=80, warmup=30)
    assert errors(*draws, COUNTS["strong"], least_ess=25).max() < 4


def test_leaving_out_a_jacobian_is_noticed(monkeypatch):
    slide = weaving.slide
    monkeypatch.setattr(weaving, "slide", lambda curve, *rest: slide(lambda d: (curve(d)[0], 0.0), *rest))
    assert errors(*sampled("about a mean", COUNTS["weak"], draws=150), COUNTS["weak"], least_ess=0).max() > 4


@dataclass(frozen=True)
class Herds(abm.Model):
    """Survival varies by herd, and by year around a trend."""

    herd: np.ndarray
    year: np.ndarray
    trend: float = 0.0

    def states(self):
        return {"herd": 4}

    def actions(self, agents):
        return {"stay": agents, "die": []}

    def rule(self, agents, sensed, time):
        stay = 1 / (1 + np.exp(-self.herd[agents.herd] - self.year[time] - self.trend * time))
        return {"stay": stay, "die": 1 - stay}

    def start(self, agents):
        return abm.Fixed(15)


def test_crossed_and_nested_effects_are_calibrated():
    """Simulation-based calibration, given each trajectory. Chains start at another draw from the priors."""
    priors = {
        "herd": Varying("mu", "between"),
        "year": Varying(0, "within"),
        "trend": Varying(0, 0.3),
        "mu": stats.norm(1, 0.7),
        "between": Varying(-0.7, "loose", scale="log"),
        "loose": stats.uniform(0.2, 0.5),
        "within": stats.triang(0.3),
    }
    model = Herds(np.zeros(4), np.zeros(3))
    target, rng = Target(model, abm.Observations(model), 3, priors), np.random.default_rng(1)
    assert target.is_compiled
    updater, n, ranks = Updater(ParameterUpdate(target, [Move]), {}), len(target.unknowns), []
    for truth, first in target.unknowns.draws(rng, 100).reshape(50, 2, n):
        position = Position(target, first, target.layout.rows(simulated(target, truth, 1, rng)[0]))
        walk, draws = Walk(first, 0.6 * np.eye(n), 0), []
        for _ in range(22):
            updater(walk, position, rng, False, None)
            draws.append(walk.free)
        ranks.append(np.sum(np.array(draws[9::4]) < truth, axis=0))
    for own in np.transpose(ranks):
        assert stats.chisquare(np.bincount(own, minlength=5)).pvalue > 0.01 / n


def test_a_stream_refuses_to_learn_a_hyperparameter():
    with pytest.raises(InputError, match="cannot learn mu, sigma from effects"):
        polyabm.Assimilation(Sites(), priors=SPELLINGS["about a mean"])


@pytest.mark.parametrize("error", [2.0, 0.05], ids=["weak", "strong"])
def test_single_moves_hold_for_a_noisy_likelihood(error):
    """These are the moves that `fit` adds. Normal measurements of the effects give a closed form."""
    priors, rng = Priors(Sites(), SPELLINGS["about a mean"]), np.random.default_rng(1)
    seen, weave = (
        np.array([1.2, 2.5, 1.9, 2.2, 3.0, 1.6]),
        weaving.Weave(priors, {"mu", "sigma"}, range(2, 8) if error < 1 else ()),
    )
    spread = np.array([0.5, 0.8, *[min(error, 0.7)] * N])

    def estimate(free):
        return -np.sum((free[2:] - seen) ** 2) / (2 * error**2) + 0.5 * rng.standard_normal()

    def rises(trial, needed):
        nonlocal level
        found = estimate(trial)
        if accepted := priors.log_prior(trial) + found > priors.log_prior(free) + level + needed:
            level = found
        return accepted

    free, draws = np.array([2.0, 0.0, *seen]), []
    level = estimate(free)
    for _ in range(8000):
        free = weave.recentred(free, spread, rng)
        draws.append(free := weave.tried(free, rises, spread, rng))
    logs = np.linspace(-10, 1.5, 300)
    laws = (
        stats.multivariate_normal(np.full(N, 2), 1.5**2 + (np.exp(2 * u) + error**2) * np.eye(N))
        for u in logs
    )
    weights = np.array([law.pdf(seen) for law in laws]) * SIGMA.pdf(np.exp(logs)) * np.exp(logs)
    found = measure(np.array(draws)[None, :, 1])
    assert abs(found["mean"] - logs @ weights / weights.sum()) < 4 * found["mcse_mean"] < 0.4


def test_fit_explores_the_funnel():
    """Given sigma, three noisy measurements of the effects are independent and normal."""
    prior, seen = stats.lognorm(1.5, scale=0.3), np.array([0.5, -1.0, 2.0])
    options = {
        "n_particles": 30,
        "chains": 2,
        "warmup": 300,
        "thin": 1,
        "temper": False,
        "seed": 1,
        "jobs": 1,
    }
    priors = {"mean": Varying(0, "sigma"), "sigma": prior}
    fitted = polyabm.fit(abm.NormalMean((0.0, 0.0, 0.0), 0.5), seen[None], priors, draws=800, **options)
    sigma = prior.ppf((np.arange(2000) + 0.5) / 2000)
    weights = stats.norm.pdf(seen[:, None], 0, np.sqrt(sigma**2 + 1.25)).prod(axis=0)
    exact = np.array([np.log(sigma), np.log(sigma) ** 2]) @ weights / weights.sum()
    logs = np.log(fitted.parameters["sigma"])
    found = measure(np.stack([logs, logs**2], axis=2))
    assert np.all(np.abs(found["mean"] - exact) < 4 * found["mcse_mean"]) and found["ess_bulk"].min() > 50
