"""The models of Park's paper, each against an exact likelihood or a published one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pf
from abm_models import Autoregression, GammaPoisson, InputError, Measles, NormalMean, StochasticVolatility

DAY = 1 / 365.25


def is_unbiased(estimates, exact):
    ratios = np.exp(np.array(estimates) - exact)
    return abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios))


def filtered(model, data, repeats=150):
    return [pf.filter(model, data, "bootstrap", 200, seed).log_likelihood for seed in range(repeats)]


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (GammaPoisson(2.5, 0.7), lambda y: stats.nbinom.logpmf(y, 2.5, 0.7 / 1.7)),
        (NormalMean(1.0, 3.0, 4.0), lambda y: stats.norm.logpdf(y, 1, 5)),
        (NormalMean((1, -1)), lambda y: stats.multivariate_normal.logpdf(y, [1, -1], 2)),
    ],
)
def test_independent_models(model, exact):
    data, rng = model.simulate(5, seed=1), np.random.default_rng(1)
    assert_allclose(model.log_likelihoods(data), exact(data))
    assert is_unbiased(filtered(model, data), exact(data).sum())
    at_once = [model.simulate_log_likelihoods(data, rng, 200).sum() for _ in range(150)]
    assert is_unbiased(at_once, exact(data).sum())
    assert not is_unbiased(at_once, exact(data).sum() + 0.2)


def test_independent_models_simulate_their_laws():
    counts = GammaPoisson(2.5, 0.7).simulate(19_999, seed=1)
    expected = 20_000 * np.diff(stats.nbinom.cdf([-1, *range(10), np.inf], 2.5, 0.7 / 1.7))
    assert stats.chisquare(np.bincount(np.minimum(counts, 10)), expected).pvalue > 1e-3
    assert (
        stats.kstest(NormalMean(1.0, 3.0, 4.0).simulate(19_999, seed=1), stats.norm(1, 5).cdf).pvalue > 1e-3
    )


def test_kalman_against_the_joint_normal():
    model = Autoregression(coupling=0.08)
    data = model.simulate(5, seed=2)
    data[2], data[4, :3] = np.nan, np.nan
    phi = np.where(np.eye(10), -0.3, 0.08)
    lags = [[np.linalg.matrix_power(phi, abs(t - s)) * (t >= s) for s in range(6)] for t in range(6)]
    seen = ~np.isnan(data.ravel())
    covariance = (np.block(lags) @ np.block(lags).T + np.eye(60))[np.ix_(seen, seen)]
    assert_allclose(
        model.log_likelihoods(data).sum(),
        stats.multivariate_normal.logpdf(data.ravel()[seen], cov=covariance),
    )

    small = Autoregression(2, -0.3, 0.5)
    data = small.simulate(7, seed=3)
    estimates = filtered(small, data)
    assert is_unbiased(estimates, small.log_likelihoods(data).sum())
    assert not is_unbiased(estimates, Autoregression(2, -0.3, -0.5).log_likelihoods(data).sum())


def test_volatility_against_a_grid():
    model, grid = StochasticVolatility(0.7, 1.3), np.linspace(-9, 9, 401)
    data, step = model.simulate(7, seed=4), grid[1] - grid[0]
    moves = stats.norm.pdf(grid, 0.7 * grid[:, None], 1.3 * np.sqrt(1 - 0.49)) * step
    forward = stats.norm.pdf(grid, 0, 1.3) * step
    for value in data:
        forward = (forward * stats.t.pdf(value, 5, scale=np.exp(grid))) @ moves
    assert is_unbiased(filtered(model, data), np.log(forward.sum()))
    assert (
        stats.kstest(model.observe(np.ones(9999), 0, np.random.default_rng(4)) / np.e, stats.t(5).cdf).pvalue
        > 1e-3
    )


def test_a_week_of_measles_follows_its_mean_field():
    """In a huge population without transmission noise, the week that holds the first day of school."""
    model = Measles(sigmaSE=0, population=3e9, births=5e7, first_report=1950 + 247.5 * DAY)
    state = np.array([9e7, 2e6, 1e6, 123.0])
    found = model.step(np.tile(state.astype(np.int64), (400, 1)), 0, np.random.default_rng(5))
    cases = 0.0
    for day in 247.5 + np.arange(7):
        season = 1 + 0.554 * 0.2411 / 0.7589 if day >= 252 else 1 - 0.554
        force = 56.8 * season * (1 - np.exp(-30.42 * DAY)) / DAY * (state[2] + 2.9) ** 0.976 / 3e9
        rates = np.array([force, 28.9, 30.4])
        leaving = state[:3] * (1 - np.exp(-(rates + 0.02) * DAY))
        onward = leaving * rates / (rates + 0.02)
        recruits = 5e7 * (0.443 * DAY + 0.557 * (day == 251.5))
        state[:3] += np.r_[recruits, onward[:2]] - leaving
        cases += onward[2]
    assert (np.abs(found.mean(axis=0) - np.r_[state[:3], cases]) < 4 * found.std(axis=0) / 20).all()


@pytest.mark.parametrize("cases", [0, 1, 40])
def test_measles_reports_are_drawn_as_they_are_weighed(cases):
    model, states = Measles(), np.tile([0, 0, 0, cases], (20_000, 1))
    chances = np.exp([model.log_density(states[:1], report, 0)[0] for report in range(60)])
    shares = np.bincount(model.observe(states, 0, np.random.default_rng(6)), minlength=60) / 20_000
    assert chances.sum() == pytest.approx(1)
    assert (np.abs(shares - chances) < 4 * np.sqrt(chances / 20_000) + 1 / 20_000).all()


def test_london_measles(shared_data):
    """About -3802. With 1,000 particles a run has a standard deviation near 3, so falls 4 or 5 short."""
    folder = shared_data / "epidemics"
    weeks, published = (
        pd.read_csv(folder / "london_measles_weekly.csv"),
        pd.read_csv(folder / "london_measles_mle.csv"),
    )
    model = Measles(covariates=pd.read_csv(folder / "london_covariates.csv"))
    for name in published.columns.difference(["town", "loglik", "loglik_sd", "delay"]):
        assert getattr(model, name) == pytest.approx(published[name][0])
    assert model.first_report == pytest.approx(weeks["time"][0], abs=1e-8)
    assert abs(pf.filter(model, weeks["cases"], "bootstrap", 1000, seed=1).log_likelihood + 3806.5) < 12


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GammaPoisson(rate=0), "positive"),
        (lambda: NormalMean(noise_sd=0), "positive"),
        (lambda: StochasticVolatility(persistence=2), "-1 to 1"),
        (lambda: Autoregression().log_likelihoods(np.zeros((3, 2))), "10 columns"),
        (lambda: Measles(R_0=30), "the reproduction number is R0"),
        (lambda: Measles(covariates={"time": [1950]}), "population and births"),
        (
            lambda: Measles(covariates={"time": [1940, 1951], "pop": 1e6, "births": 1e4}).simulate(99),
            "extend",
        ),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(InputError, match=message):
        make()
