import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

from abm_models import InputError
from pf.distributions import ConditionalBernoulli, PoissonBinomial, SumOfBinomials, TranslatedPoisson
from pf.kernels.stream import new_stream
from pf.kernels.weights import SCHEMES, resample, reweigh
from tests.pf.exact import fit_p_value


def by_recursion(p):
    """Equation (10), in log space."""
    logs = np.zeros(1)
    with np.errstate(divide="ignore"):
        for yes, no in zip(np.log(p), np.log1p(-np.asarray(p)), strict=True):
            logs = np.logaddexp(np.append(logs + no, -np.inf), np.append(-np.inf, logs + yes))
    return logs


@pytest.mark.parametrize(
    ("size", "spread"), [(0, 1), (1, 1), (7, 1), (100, 3), (130, 12), (2000, 1), (2000, 8)]
)
def test_poisson_binomial_is_accurate_in_both_far_tails(size, spread):
    p = expit(np.random.default_rng(size).normal(-1, spread, size))
    p[3:5], p[5:6] = 0, 1
    counts, truth = np.arange(size + 1), by_recursion(p)
    np.testing.assert_allclose(PoissonBinomial(p).logpmf(counts), truth, rtol=1e-12, atol=1e-10)
    assert PoissonBinomial(p).logpmf(size // 2) == pytest.approx(truth[size // 2], abs=1e-9)
    assert np.all(PoissonBinomial(p).pmf([-1, 0.5, size + 1]) == 0)


def test_a_large_sum_and_tiny_probabilities():
    counts = np.array([0, 3, 28_000, 30_000, 60_000, 100_000])
    truth = stats.binom.logpmf(counts, 100_000, 0.3)
    np.testing.assert_allclose(PoissonBinomial(np.full(100_000, 0.3)).logpmf(counts), truth, atol=1e-8)
    p = [1e-250, 1e-200, 0.5, 1 - 1e-16]
    np.testing.assert_allclose(PoissonBinomial(p).logpmf(range(5)), by_recursion(p))


def test_sum_of_binomials():
    first, second = stats.binom.logpmf(range(301), 300, 0.01), stats.binom.logpmf(range(41), 40, 0.9)
    totals = np.add.outer(range(301), range(41))
    truth = np.array([logsumexp(np.add.outer(first, second)[totals == k]) for k in range(341)])
    law = SumOfBinomials(300, 0.01, 40, 0.9)
    np.testing.assert_allclose(law.logpmf(range(341)), truth, atol=1e-9)
    assert fit_p_value(law.rvs(20_000, seed=1), np.exp(truth)) > 1e-4


def test_translated_poisson_matches_the_mean_and_nears_the_poisson_binomial():
    exact = PoissonBinomial(np.random.default_rng(0).random(2000))
    law, counts = TranslatedPoisson(exact.mean(), exact.var()), np.arange(2001)
    np.testing.assert_allclose(law.pmf(counts), stats.poisson.pmf(counts, law.rate, law.shift), atol=1e-13)
    assert law.mean() == pytest.approx(exact.mean()) and 0 <= law.var() - exact.var() < 1
    assert np.abs(law.pmf(counts) - exact.pmf(counts)).sum() / 2 < 1 / np.sqrt(exact.var())
    assert fit_p_value(law.rvs(20_000, seed=1), law.pmf(counts)) > 1e-4


@pytest.mark.parametrize("method", ["exact", "swap"])
@pytest.mark.parametrize("count", [1, 2, 4, 6])
def test_conditional_bernoulli_by_enumeration(method, count):
    p = np.array([0.02, 0.3, 0.0, 0.5, 1.0, 0.8, 0.1])
    x = np.array(list(itertools.product((0, 1), repeat=7)))
    truth = np.where(x, p, 1 - p).prod(axis=1) * (x.sum(axis=1) == count)
    truth, law = truth / truth.sum(), ConditionalBernoulli(p, count)
    np.testing.assert_allclose(np.exp(law.logpmf(x)), truth, atol=1e-13)
    drawn = law.rvs(8000, seed=2, method=method) @ 2 ** np.arange(7)[::-1]
    assert fit_p_value(drawn, truth) > 1e-4
    if count in (2, 4):
        assert fit_p_value(drawn, (truth > 0) / (truth > 0).sum()) < 1e-10


@pytest.mark.parametrize("count", [700, 1500])
def test_a_large_conditional_draw_splits_its_count_by_fishers_law(count):
    p = np.repeat([0.1, 0.4], [900, 1100])
    drawn = ConditionalBernoulli(p, count).rvs(3000, seed=3)
    truth = stats.nchypergeom_fisher.pmf(range(901), 2000, 900, count, (0.1 / 0.9) / (0.4 / 0.6))
    assert np.all(drawn.sum(axis=1) == count)
    assert fit_p_value(drawn[:, :900].sum(axis=1, dtype=int), truth) > 1e-4


def test_bad_input():
    with pytest.raises(InputError, match="between 0 and 1"):
        PoissonBinomial([0.5, np.nan])
    with pytest.raises(InputError, match="cannot sum to 2; their sum runs from 0 to 1"):
        ConditionalBernoulli([0.5, 0], 2)
    with pytest.raises(InputError, match="variance"):
        TranslatedPoisson(1, -1)


@pytest.mark.parametrize("scheme", range(3), ids=SCHEMES)
def test_resampling_is_unbiased_and_skips_zero_weights(scheme):
    weights, stream = np.array([0, 0.05, 0.4, 0, 0.3, 0.25 - 1e-9, 0]), new_stream(np.random.default_rng(0))
    copies = np.array([np.bincount(resample(weights, 6, scheme, stream), minlength=7) for _ in range(8000)])
    assert np.all(np.abs(copies.mean(axis=0) - 6 * weights) <= 4 * copies.std(axis=0) / np.sqrt(8000))
    if SCHEMES[scheme] == "multinomial":
        assert fit_p_value(copies[:, 2], stats.binom.pmf(range(7), 6, 0.4)) > 1e-4
    else:
        assert np.abs(copies - 6 * weights).max() < (1 if SCHEMES[scheme] == "systematic" else 2)


def test_weights_are_accurate_over_the_range_of_exp():
    factors = np.append(np.linspace(-699, 0, 5001), [-800, -np.inf])
    logs, weights = np.zeros(len(factors)), np.empty(len(factors))
    log_total, ess = reweigh(logs, factors, weights)
    np.testing.assert_allclose(weights * np.exp(factors).sum(), np.exp(factors), rtol=1e-14)
    assert log_total == pytest.approx(logsumexp(factors)) and ess == pytest.approx(1 / (weights @ weights))


def test_weights_do_not_depend_on_where_their_arrays_lie():
    for seed in range(20):
        factors, results = np.random.default_rng(seed).normal(size=16), set()
        for gap in (0, 2, 1000):
            memory = np.zeros(32 + gap)
            results.add(reweigh(memory[:16], factors, memory[16 + gap :]))
        assert len(results) == 1
