"""Bounds under noise are bounds on the report."""

import io
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import pf
import polyabm
from abm_models import SIR, Model, Observation, Poisson, read_observations, write_observations
from abm_models.observations.noise import Noise

LAWS = [
    ({}, lambda n: stats.binom(n, 0.6)),
    ({"noise": "poisson"}, lambda n: stats.poisson(0.6 * n)),
    ({"noise": "poisson", "background": 2}, lambda n: stats.poisson(0.6 * n + 2)),
    ({"noise": "negative_binomial", "dispersion": 9}, lambda n: stats.nbinom(9, 9 / (9 + 0.6 * n))),
]


@dataclass(frozen=True)
class Roost(Model):
    def states(self):
        return {"site": 1}

    def actions(self, agents):
        return {"stay": agents}

    def rule(self, agents, sensed):
        return {"stay": 1.0}

    def start(self, agents):
        return Poisson(8.0)


@pytest.mark.parametrize(("options", "law"), LAWS)
@pytest.mark.parametrize(("least", "most"), [(None, 4), (3, None), (2, 60), (900, None), (0, None)])
def test_the_likelihood_sums_over_reports_even_in_far_tails(options, law, least, most):
    noise = Observation(0, at_least=least, at_most=most, detection="p", **options).noise
    true, reports = np.array([0, 1, 5, 70, 905, 4000]), np.arange(least or 0, (most or 40_000) + 1)
    expected = np.array([logsumexp(law(n).logpmf(reports)) for n in true])
    np.testing.assert_allclose(noise.log_likelihood(true, {"p": 0.6}), expected, rtol=1e-7, atol=1e-9)
    assert noise.log_likelihood(5, {"p": 0.6}) == pytest.approx(expected[2], abs=1e-7)
    np.testing.assert_array_equal(true >= noise.support({"p": 0.6})[0], expected > -np.inf)


def test_bounds_without_noise_stay_bounds_on_the_true_count():
    assert Observation(0, at_most=4, detection=1).noise == Noise("bounds", upper=4)


@pytest.mark.parametrize("method", ["bootstrap", "alive", "auxiliary", "controlled"])
def test_a_suppressed_cell_is_read_written_and_filtered(method, tmp_path):
    model = SIR(np.ones((30, 1)), [-1.0], [0.0], [-1.0])
    seen = read_observations(io.StringIO("time,infected\n0,<4\n"), model, detection="p")
    write_observations(seen, tmp_path / "seen.csv")
    assert read_observations(tmp_path / "seen.csv", model)[0].noise == seen[0].noise
    run = pf.filter(model, seen, method, 4000, seed=1, parameters={"p": 0.5})
    exact = stats.binom.cdf(3, 30, 0.5 / (1 + np.e))
    assert np.exp(run.log_likelihood) == pytest.approx(exact, abs=4 * 0.5 / np.sqrt(4000))


def test_the_sampler_and_the_checks_take_a_bound_on_a_report():
    seen = [Observation(0, at_most=2, detection=0.5)]
    posterior = polyabm.sample(Roost(), seen, 0, draws=500, seed=1, jobs=1)
    sizes = np.arange(60)
    law = stats.poisson.pmf(sizes, 8) * stats.binom.cdf(2, sizes, 0.5)
    law /= law.sum()
    row = posterior.summary().iloc[0]
    assert abs(row["mean"] - law @ sizes) < 4 * row["sd"] / np.sqrt(row["ess_bulk"])
    check = polyabm.check_predictions(posterior, Roost(), seen, seed=2, jobs=1)
    chance = law @ stats.binom.cdf(2, sizes, 0.5)
    assert np.exp(check.log_score) == pytest.approx(chance, abs=2 / np.sqrt(row["ess_bulk"]))
    assert check.p_value > 0.3  # the true count is seldom within the bound, but the report often is
