"""The convergence statistics, against ArviZ, the paper's formulas and series with known answers."""

import warnings

import numpy as np
import pytest

from abm_models import InputError
from abm_models.runtime.convergence import autocorrelation, measure
from abm_models.runtime.convergence.estimators import STATISTICS
from tests.polyabm.made_posteriors import autoregression


@pytest.fixture(scope="module")
def arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        module = pytest.importorskip("arviz")
    if hasattr(module, "Numba"):
        module.Numba.disable_numba()  # in 0.x, its compiled path for mcse fails under recent NumPy
    return module


def varied_series(chains, draws):
    rng = np.random.default_rng([chains, draws])
    shape = (chains, draws)
    slow = autoregression(rng, 0.95, shape)
    series = [
        rng.normal(size=shape),
        slow,
        autoregression(rng, -0.7, shape),
        rng.standard_cauchy(shape),
        np.round(3 * slow),
        rng.poisson(0.4, shape),
        slow > 0.3,
        rng.normal(size=shape) + np.arange(chains)[:, None],
        rng.normal(size=shape) * (1 + np.arange(chains)[:, None]),
        rng.normal(size=shape) + np.linspace(0, 3, draws),
        1e6 * rng.integers(0, 4, shape),
    ]
    return np.stack([each for each in series if np.ptp(each.astype(float)) > 0], axis=-1)


@pytest.mark.parametrize(("chains", "draws"), [(4, 1000), (2, 333), (3, 51), (4, 12), (4, 9), (5, 4)])
def test_matches_arviz(arviz, chains, draws):
    series = varied_series(chains, draws)
    ours = measure(series)
    for index in range(series.shape[-1]):
        one = series[..., index]
        with np.errstate(all="ignore"):
            theirs = {
                "r_hat": arviz.rhat(one),
                "gelman_rubin": arviz.rhat(one, method="split"),
                "ess_bulk": arviz.ess(one, method="bulk"),
                "ess_tail": arviz.ess(one, method="tail", prob=(0.05, 0.95)),
                "mcse_mean": arviz.mcse(one, method="mean"),
                "mcse_sd": arviz.mcse(one, method="sd"),
            }
        for name, value in theirs.items():
            assert ours[name][index] == pytest.approx(np.asarray(value).item(), rel=1e-7), (name, index)
    pooled = series.reshape(chains * draws, -1)
    np.testing.assert_allclose(
        [ours["q5"], ours["median"], ours["q95"]], np.quantile(pooled, [0.05, 0.5, 0.95], 0)
    )
    np.testing.assert_allclose(
        [ours["mean"], ours["sd"]], [pooled.mean(0), pooled.std(0, ddof=1)], atol=1e-12
    )


def test_matches_the_papers_appendix_written_out():
    chains = autoregression(np.random.default_rng(1), 0.8, (4, 200)) + 5
    x = chains.reshape(8, 100)
    m, n = x.shape
    within, between = x.var(axis=1, ddof=1).mean(), n * x.mean(axis=1).var(ddof=1)
    pooled = (n - 1) / n * within + between / n
    rho = np.array([1 - np.mean((x[:, t:] - x[:, : n - t]) ** 2) / (2 * pooled) for t in range(n)])
    ours = measure(chains)
    assert ours["gelman_rubin"] == pytest.approx(np.sqrt(pooled / within))
    assert ours["ess_variogram"] == pytest.approx(m * n / (1 + 2 * rho[1 : np.argmax(rho <= 0)].sum()))
    np.testing.assert_allclose(autocorrelation(chains), rho, atol=1e-10)


def test_errors_are_calibrated_on_an_autoregression():
    replicates, correlation = 200, 0.7
    series = autoregression(np.random.default_rng(2), correlation, (4, 1500, replicates))
    found = measure(series)
    exact_ess = 6000 * (1 - correlation) / (1 + correlation)
    for name in ("ess_bulk", "ess_variogram"):
        # Stopping at the first noisy autocorrelation biases both by a few per cent.
        assert found[name].mean() == pytest.approx(exact_ess, rel=0.05)
    for error, size in ((found["mean"], found["mcse_mean"]), (found["sd"] - 1, found["mcse_sd"])):
        assert np.mean((error / size) ** 2) == pytest.approx(1, abs=4 * np.sqrt(2 / replicates))
    # The test has power: errors that ignore the autocorrelation fail it.
    assert np.mean((found["mean"] * np.sqrt(6000) / found["sd"]) ** 2) > 1 + 4 * np.sqrt(2 / replicates)


def test_each_quantity_is_independent_of_its_neighbours():
    series = np.random.default_rng(3).normal(size=(4, 3000, 5, 5))  # more than one block
    series[..., 0, 1], series[0, 5, 2, 2], series[1, 1, 4, 4] = 0.1, np.nan, np.inf
    together = measure(series)
    for place in [(0, 0), (0, 1), (2, 2), (2, 3), (4, 3), (4, 4)]:
        for name, value in measure(series[:, :, *place]).items():
            np.testing.assert_allclose(together[name][place], value)
    assert (together["mean"][0, 1], together["sd"][0, 1]) == (0.1, 0)
    assert all(np.isnan(together[name][[0, 2, 4], [1, 2, 4]]).all() for name in STATISTICS)


def test_units_do_not_matter():
    series = autoregression(np.random.default_rng(4), 0.5, (4, 300))
    plain, tiny, offset = measure(series), measure(1e-30 * series), measure(series + 1e8)
    for name in ("r_hat", "ess_bulk", "ess_variogram", "gelman_rubin"):
        assert [tiny[name], offset[name]] == pytest.approx([plain[name]] * 2, rel=1e-4)


def test_chains_stuck_apart_have_infinite_r_hat_and_no_effective_draws():
    found = measure(np.repeat([[0.1], [0.2], [0.3], [0.7]], 1000, axis=1))
    assert found["r_hat"] == found["gelman_rubin"] == np.inf
    assert max(found["ess_bulk"], found["ess_tail"], found["ess_variogram"]) < 5


@pytest.mark.parametrize("draws", [np.zeros(10), np.zeros((2, 0)), np.full((2, 5), "a")])
def test_refuses_what_is_not_draws(draws):
    with pytest.raises(InputError, match="chain, draw"):
        measure(draws)
