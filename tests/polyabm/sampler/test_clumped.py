"""Negative binomial and zero-inflated starts and arrivals, under every method."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pytest
from scipy import stats

import abm_models as abm
import pf
import polyabm
from abm_models import InputError, ModelError, Observation, Poisson
from abm_models.language.families import INFLATED_NEGATIVE_BINOMIAL, NEGATIVE_BINOMIAL, log_count
from abm_models.language.starts import NegativeBinomial, ZeroInflated
from abm_models.runtime.convergence import measure
from polyabm.sampler.target import Target
from tests.polyabm.sampler.enumeration import discrepancies
from tests.polyabm.sampler.harness import _Bench, check_chain, check_move
from tests.polyabm.sampler.problems import Case


@dataclass(frozen=True)
class Shoals(abm.Model):
    """Fish breed and drift between two pools, and more arrive at time 1."""

    clumped: bool = True

    def states(self):
        return {"pool": 2}

    def actions(self, agents):
        return {"die": [], "drift": agents.replace(pool=1 - agents.pool), "breed": [agents, agents]}

    def rule(self, agents, sensed):
        return {"die": 0.5, "drift": 0.4, "breed": 0.1}

    def start(self, agents):
        if not self.clumped:
            return Poisson(0.6)
        return NegativeBinomial(0.6 * (agents.pool == 0), 0.8) + ZeroInflated(Poisson(1.5 * agents.pool), 0.6)

    def arrivals(self, agents, time):
        counts = NegativeBinomial(0.6 * agents.pool, 2.0)
        return ZeroInflated(counts, zero=0.5) if self.clumped else Poisson(0.3 * agents.pool)


SEEN = [Observation(0, 1, detection=0.6), Observation(1, 1, pool=1, detection=0.7)]
CLUMPED, EVEN = Case(Shoals(), SEEN, 1), Case(Shoals(clumped=False), SEEN, 1)


@dataclass(frozen=True)
class Plots(abm.Model):
    mean: float = 3.0
    size: float = 1.0
    zero: float = 0.3
    n: int = 12
    begins: Any = None

    def states(self):
        return {"plot": self.n}

    def actions(self, agents):
        return {"stay": agents}

    def rule(self, agents, sensed):
        return {"stay": 1.0}

    def start(self, agents):
        return self.begins or ZeroInflated(NegativeBinomial(self.mean, self.size), self.zero)


def chance(k, mean, size, zero):
    return (1 - zero) * stats.nbinom.pmf(k, size, size / (size + mean)) + zero * (k == 0)


def test_the_formula_is_scipys_and_tends_to_poisson():
    k = np.arange(30)
    for size in (0.05, 3.0, 2e4):
        found = log_count(INFLATED_NEGATIVE_BINOMIAL, k, 4.0, size, 0.2)
        assert found == pytest.approx(np.log(chance(k, 4.0, size, 0.2)), abs=1e-8)
    assert log_count(NEGATIVE_BINOMIAL, k, 4.0, 1e17) == pytest.approx(stats.poisson.logpmf(k, 4.0))


def test_simulations_follow_the_probabilities():
    model = Plots(n=5000)
    run = abm.simulate(model, 0, seed=1)
    counts, expected = run.occupancy[0], 5000 * chance(np.arange(10), 3.0, 1.0, 0.3)
    seen = np.bincount(np.minimum(counts, 10))
    assert stats.chisquare(seen, [*expected, 5000 - expected.sum()]).pvalue > 0.001
    assert abm.log_probability(model, run) == pytest.approx(np.log(chance(counts, 3.0, 1.0, 0.3)).sum())


@pytest.mark.parametrize(
    ("begins", "message"),
    [
        (NegativeBinomial(1, 0), "size is 0 for"),
        (NegativeBinomial(-1, 1), "mean is -1 for"),
        (ZeroInflated(Poisson(1), 1.2), "`zero` of ZeroInflated is 1.2"),
        (ZeroInflated(abm.Bernoulli(0.5), 0.5), "takes a Poisson or a NegativeBinomial"),
    ],
)
def test_bad_arguments_are_named(begins, message):
    with pytest.raises(ModelError, match=message):
        abm.simulate(Plots(begins=begins), 0)


@pytest.mark.parametrize(("move", "units"), [("lineages", 4), ("flips", 40)])
def test_each_move_keeps_the_enumerated_posterior(move, units):
    assert not check_move(CLUMPED, [move], units)
    assert not check_chain(CLUMPED, [move], units)


def test_poisson_counts_of_the_same_means_are_a_wrong_target():
    bench = _Bench(EVEN, ["lineages"], 4)
    draws = bench.chain(bench.mixture.position.counts.copy(), 1500)
    assert discrepancies(CLUMPED.exact, draws[None], least_ess=50)


def test_paths_decline_them():
    with pytest.raises(InputError, match="cannot handle negative binomial or zero-inflated counts"):
        Case(Plots(), [], 1).sample(moves="paths")


def test_chains_cross_between_an_empty_plot_and_a_full_one():
    """One agent at a time would have to pass through counts with a chance of 1e-9."""
    case = Case(
        Plots(n=2, begins=ZeroInflated(Poisson(25.0), 0.3)), [Observation(0, 0, plot=0, detection=0.05)], 0
    )
    empty = case.sample(draws=400, warmup=20, thin=4).data["posterior/final_occupancy"].values == 0
    found, unseen = measure(1.0 * empty), np.exp(-25 * 0.05)
    assert np.all(np.abs(found["mean"] - [0.3 / (0.3 + 0.7 * unseen), 0.3]) < 4 * found["mcse_mean"])
    assert found["ess_bulk"].min() > 100


COUNTS = np.array([0, 0, 0, 0, 0, 1, 1, 2, 3, 3, 6, 9])
PRIORS = {"mean": stats.gamma(4, scale=1), "size": stats.gamma(4, scale=0.5), "zero": stats.beta(2, 3)}


@cache
def quadrature():
    """Thinning a negative binomial only scales its mean."""
    grid = np.meshgrid(*(prior.ppf((np.arange(40) + 0.5) / 40) for prior in PRIORS.values()))
    mean, size, zero = points = np.reshape(grid, (3, -1))
    weights = chance(COUNTS[:, None], 0.7 * mean, size, zero).prod(axis=0)
    return points @ weights / weights.sum()


@pytest.mark.parametrize(
    ("moves", "thin", "draws"), [("lineages", 4, 500), ("flips", 200, 500), ("python", 2, 150)]
)
def test_all_three_arguments_can_be_sampled(moves, thin, draws, monkeypatch):
    if moves == "python":
        monkeypatch.setattr(Target, "why_interpreted", "as asked")
    case = Case(Plots(), [Observation(0, n, plot=i, detection=0.7) for i, n in enumerate(COUNTS)], 0)
    posterior = case.sample(
        priors=PRIORS,
        moves=moves.replace("python", "lineages"),
        draws=draws,
        warmup=40,
        thin=thin,
        temper=False,
    )
    found = measure(np.stack([posterior.parameters[name] for name in PRIORS], axis=2))
    assert np.all(np.abs(found["mean"] - quadrature()) < 4 * found["mcse_mean"])
    assert found["ess_bulk"].min() > 25
    assert ("Python" in posterior.data.attrs["why_moves"]) == (moves == "python")


def test_a_filter_is_unbiased():
    runs = [pf.filter(Shoals(), SEEN, method="bootstrap", n_particles=500, seed=seed) for seed in range(30)]
    ratios = np.exp([run.log_likelihood for run in runs]) / CLUMPED.exact.evidence
    error = 4 * ratios.std() / np.sqrt(len(ratios))
    assert abs(ratios.mean() - 1) < error < abs(EVEN.exact.evidence / CLUMPED.exact.evidence - 1)


def test_a_stream_and_its_forecast_take_them():
    stream = polyabm.Assimilation(Shoals(), window=1, chains=2, draws=400, warmup=20, thin=4, seed=1, jobs=1)
    posterior = stream.update(SEEN)
    found = measure(posterior.data["posterior/final_occupancy"].values.astype(float))
    assert np.all(np.abs(found["mean"] - CLUMPED.exact.mean[2:4]) < 4 * found["mcse_mean"])
    ahead = polyabm.forecast(posterior, Shoals(), steps=1, seed=2).data["posterior/final_occupancy"].values
    now = CLUMPED.exact.mean[2:4]
    found = measure(ahead.astype(float))
    assert np.all(np.abs(found["mean"] - (0.4 * now[::-1] + 0.2 * now + [0, 0.3])) < 4 * found["mcse_mean"])
