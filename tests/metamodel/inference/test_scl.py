import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import metamodel
from metamodel import SCL
from tests.metamodel.problems import assert_rate


@pytest.mark.parametrize(
    ("value", "n_points", "n_terms", "probability"),
    [(-1, 10, 3, 0.810535), (-4, 50, 3, 0.103935), (-8, 400, 6, 0.026423), (-3, 20, 1, 0.057209)],
)
def test_known_values(value, n_points, n_terms, probability):
    law = SCL(n_points, n_terms)
    assert_allclose([law.cdf(value), law.sf(value)], [probability, 1 - probability], atol=1e-6)
    assert_allclose(law.ppf(law.cdf(value)), value, rtol=1e-8)


@pytest.mark.parametrize(("n_points", "n_terms"), [(2, 1), (7, 6), (30, 10)])
def test_against_its_definition(n_points, n_terms):
    rng = np.random.default_rng(1)
    first, second = rng.chisquare(n_terms, 100_000), rng.chisquare(n_points - n_terms, 100_000)
    draws = -(first + second - n_points - n_points * np.log(second / n_points)) / 2
    for probability in (0.01, 0.5, 0.9):
        assert_rate(draws <= SCL(n_points, n_terms).ppf(probability), probability)


def test_limits():
    values = np.array([-0.5, -3, -40])
    assert_allclose(SCL(10**7, 3).cdf(values), stats.chi2.sf(-2 * values, 4), rtol=1e-3)
    assert SCL(10, 3).cdf([-np.inf, -1e9, 0, 1]).tolist() == [0, 0, 1, 1]
    assert SCL(10, 3).ppf([0, 1]).tolist() == [-np.inf, 0]
    with pytest.raises(metamodel.FitError, match="at least 4"):
        SCL(3, 3)


def test_replicates_at_one_point():
    rng, weights = np.random.default_rng(2), np.array([1, 2, 5, 0.5, 1, 1])
    samples = -100 + 3 * rng.standard_normal((400, 6)) / np.sqrt(weights)
    for mean, sound in ((-100, True), (-98, False)):
        p_values = [metamodel.test_replicates(each, mean, 9, weights).p_value for each in samples]
        assert (stats.kstest(p_values, "uniform").pvalue > 1e-3) == sound
