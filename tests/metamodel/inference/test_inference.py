"""The inference against independent truths: dense equations, closed forms, brute force and coverage."""

import tracemalloc
from itertools import combinations_with_replacement

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import metamodel
from abm_models import GammaPoisson
from metamodel.inference.confidence import solve_inequality
from tests.metamodel.problems import assert_rate, codes, normal_fit

MIXING = np.array([[1.0, 0.7, 0.2], [0.0, 0.8, -0.5], [0.3, 0.0, 1.2]])


@pytest.fixture(scope="module")
def three():
    rng = np.random.default_rng(1)
    return normal_fit(rng, rng.uniform(-2, 2.5, (70, 3)), 83, MIXING, rng.uniform(0.5, 3, 70))[0]


def monomials(points, degree):
    terms = combinations_with_replacement(range(points.shape[1]), degree)
    return np.column_stack([points[:, term].prod(axis=1) for term in terms])


def dense_residual(regressors, totals, precision):
    coefficients = np.linalg.solve(regressors.T @ precision @ regressors, regressors.T @ precision @ totals)
    residuals = totals - regressors @ coefficients
    return residuals @ precision @ residuals, coefficients


def test_three_parameters_against_the_papers_dense_equations(three):
    """Unstandardised points, M × M matrices, and F as a ratio of residual sums, as the paper has them."""
    (size, n), table, totals = (
        three.log_likelihoods.shape,
        three.log_likelihoods,
        three.log_likelihoods.sum(1),
    )
    points, w, ones = three.points - three.points.mean(axis=0), np.diag(three.weights), np.ones(size)
    full = np.c_[ones, points, monomials(points, 2)]
    rss = dense_residual(full, totals, w)[0]
    blocks = [table[:, start : start + 6] for start in range(0, n, 6)]
    means = np.array([dense_residual(full, block.mean(axis=1), w)[1][1:4] for block in blocks])
    sizes = np.array([block.shape[1] for block in blocks])
    deviations = means - sizes @ means / n
    noise = rss / size * np.linalg.inv(full.T @ w @ full)[1:4, 1:4]
    k1 = (deviations.T * sizes) @ deviations / (len(blocks) - 1) - noise / n
    assert_allclose(three.slope_variance().matrix, k1, rtol=1e-8)

    centred = w - np.outer(three.weights, three.weights) / three.weights.sum()
    inner = rss / size * np.linalg.inv(n * k1) + points.T @ centred @ points
    reml = centred - centred @ points @ np.linalg.solve(inner, points.T @ centred)
    for null in ([0.0, 0.0, 0.0], [0.3, -0.2, 0.1], [-1.0, 2.0, 0.5]):
        around = monomials(three.points - null, 2)
        ratios = {
            "mesle": dense_residual(np.c_[ones, around], totals, w)[0] / rss,
            "proxy": dense_residual(around, totals, reml)[0] / dense_residual(full[:, 1:], totals, reml)[0],
        }
        for target, ratio in ratios.items():
            expected = stats.f.sf((size - 10) / 3 * (ratio - 1), 3, size - 10)
            assert_allclose(three.test(null, target).p_value, expected, rtol=1e-7)

    cubic = dense_residual(np.c_[full, monomials(points, 3)], totals, w)[0]
    assert_allclose(three.cubic_p_value, stats.f.sf((rss / cubic - 1) * (size - 20) / 10, 10, size - 20))


@pytest.mark.parametrize("options", [{"target": "mesle"}, {}, {"max_lag": 2}, {"corrected": True}])
def test_shifting_and_rescaling_change_nothing(three, options):
    scale, shift = np.array([1e-4, 1.0, 3e5]), np.array([100.0, -7.0, 1e9])
    moved = metamodel.fit(three.points * scale + shift, three.log_likelihoods - 1e4, 7 * three.weights)
    null = np.array([0.3, -0.2, 0.1])
    assert_allclose((moved.estimate - shift) / scale, three.estimate, rtol=1e-6)
    assert_allclose(moved.curvature * np.outer(scale, scale), three.curvature, rtol=1e-6)
    assert_allclose(
        moved.test(null * scale + shift, **options).p_value, three.test(null, **options).p_value, 1e-6
    )
    for index in range(3):
        one, other = (each.interval(parameter=index, **options) for each in (moved, three))
        ends = (np.array([one.lower, one.upper]) - shift[index]) / scale[index]
        assert_allclose(ends, [other.lower, other.upper], rtol=1e-6)


def assert_mean(samples, expected):
    errors = np.std(samples, axis=0) / np.sqrt(len(samples))
    assert (np.abs(np.mean(samples, axis=0) - expected) < 4 * errors).all()


def test_gamma_poisson_closed_forms():
    """The MESLE is γ/ȳ; at γ = λ = 1, K1 is 2 and K2 is 1, and neither is the Fisher information of 1/2."""
    rng, rates, found = np.random.default_rng(2), np.linspace(0.85, 1.15, 201), []
    for _ in range(40):
        data = GammaPoisson().simulate(499, rng)
        hidden = rng.standard_exponential((201, 500))
        # Scaling the noise down keeps the mean, -ȳ log λ - 1/λ, and makes the comparison sharp.
        noise = data * (np.log(hidden) + np.euler_gamma) - (hidden - 1) / rates[:, None]
        fit = metamodel.fit(rates, -data * np.log(rates)[:, None] - 1 / rates[:, None] + 0.1 * noise)
        k1 = fit.slope_variance(method="independent").matrix
        found.append([k1[0, 0], fit.curvature[0, 0], fit.estimate[0] - 1 / data.mean()])
    assert_mean(np.array(found)[:, :2], [2, 1])
    assert np.median(np.abs(np.array(found)[:, 2])) < 0.02  # the estimate itself varies by 0.063


def test_normal_closed_forms_and_coverage():
    rng, points = np.random.default_rng(3), stats.qmc.Sobol(2, scramble=False).random(64) * 3 - 1.5
    mixing, k1, k2, errors, p_values = MIXING[:2, :2], [], [], [], []
    for _ in range(500):
        fit, mesle = normal_fit(rng, points, 100, mixing)
        k1.append(fit.slope_variance(method="independent").matrix)
        k2.append(fit.curvature)
        errors.append(fit.estimate - mesle)
        tests = [
            fit.test(mesle, "mesle"),
            fit.test([0, 0], method="independent"),
            fit.test({"theta1": 0.0}, method="independent"),
            fit.test([0, 0], "mesle"),
        ]
        p_values.append([test.p_value for test in tests])
    assert_mean(k1, 2 * mixing.T @ mixing)
    assert_mean(k2, mixing.T @ mixing)
    assert_mean(errors, 0)
    mesle, proxy, alone, wrong = np.array(p_values).T
    for sound in (proxy, alone):
        assert_rate(sound < 0.05, 0.05)
        assert_rate(sound < 0.5, 0.5)
    assert np.mean(mesle < 0.05) < 0.05 + 4 * 0.01  # the noise is least at the peak, so this one is cautious
    assert np.mean(wrong < 0.05) > 0.5  # the MESLE's test must not be taken for the parameter's


def test_mesle_tests_are_exact_under_the_model():
    rng, p_values = np.random.default_rng(4), []
    points, weights = rng.uniform(-1, 1, (14, 2)), rng.uniform(0.2, 5, 14)
    c, peak = -np.array([[3.0, 1.0], [1.0, 2.0]]), np.array([0.2, -0.1])
    mean = 5 - 2 * points @ c @ peak + np.einsum("mi,ij,mj->m", points, c, points)
    for _ in range(600):
        fit = metamodel.fit(points, mean + 2 * rng.standard_normal(14) / np.sqrt(weights), weights)
        whole = [fit.test_coefficients(5, -2 * c @ peak, c, variance).p_value for variance in (4, 40)]
        p_values.append([fit.test(peak, "mesle").p_value, fit.cubic_p_value, *whole])
    *sound, wrong = np.array(p_values).T
    assert all(stats.kstest(each, "uniform").pvalue > 1e-3 for each in sound)
    assert stats.kstest(wrong, "uniform").pvalue < 1e-10


def test_joint_test_of_the_proxy():
    rng, points, p_values = np.random.default_rng(5), np.linspace(-1, 1, 30), []
    for _ in range(400):
        table = np.outer(points, rng.standard_normal(200)) - (points[:, None] - 0.1) ** 2 / 2
        fit = metamodel.fit(points, table + 0.3 * rng.standard_normal(table.shape))
        p_values.append(
            [fit.test_proxy_jointly(z, -100, 18, method="independent").p_value for z in (0.1, 0.4)]
        )
    sound, wrong = np.array(p_values).T
    assert stats.kstest(sound, "uniform").pvalue > 1e-3
    assert np.mean(wrong < 0.05) > 0.8


def test_correction_restores_the_size_with_five_blocks():
    rng, points, rejected = np.random.default_rng(6), np.linspace(-2, 2, 30)[:, None], []
    for _ in range(800):
        fit = normal_fit(rng, points, 50)[0]
        tests = (fit.test(0, block_size=10, corrected=each, n_draws=1000, seed=rng) for each in (False, True))
        rejected.append([test.p_value < 0.05 for test in tests])
    plain, corrected = np.array(rejected).T
    assert_rate(corrected, 0.05)
    # Uncorrected, a statistic that is nearly Student's t on 4 degrees of freedom is referred to F(1, 27).
    assert_rate(plain, 2 * stats.t.sf(stats.t.ppf(0.975, 27) * np.sqrt(30 / 27), 4))
    assert plain.sum() - corrected.sum() > 4 * np.sqrt(np.sum(plain != corrected))


@pytest.mark.parametrize("width", [2.0, 0.7, 0.4])
def test_one_parameter_of_several_against_brute_force(width):
    """The statistic is the joint one, minimised over the other parameters, however weak the signal is."""
    rng = np.random.default_rng(7)
    fit = normal_fit(rng, rng.uniform(-width, width, (60, 2)), 100, MIXING[:2, :2])[0]
    angles = np.linspace(-np.pi / 2, np.pi / 2, 4001)
    for value in (-30.0, -1.0, 0.0, 0.2, 0.5, 3.0):
        best = angles[fit.test({"theta1": value, "theta2": np.tan(angles)}).statistic.argmin()]
        least = 2 * fit.test({"theta1": value, "theta2": np.tan(best + angles / 1000)}).statistic.min()
        assert_allclose(fit.test({"theta1": value}).statistic, least, rtol=1e-6, atol=1e-8)
    values = np.tan(np.linspace(-1.56, 1.56, 101))
    p_values = fit.test({"theta1": values}).p_value
    for level in (0.5, 0.8, 0.95, 0.999):
        interval = fit.interval(level, parameter="theta1")
        assert [value in interval for value in values] == list(p_values > 1 - level)


def test_interval_ends_and_regions_in_three_dimensions(three):
    for corrected in (False, True):
        interval = three.interval(0.9, parameter=1, corrected=corrected)
        ends = three.test({"theta2": [interval.lower, interval.upper]}, corrected=corrected)
        assert_allclose(ends.p_value, 0.1, atol=1e-4 if corrected else 1e-9)
    least = optimize.minimize(lambda x: 3 * three.test([x[0], 0.4, x[1]]).statistic, [0, 0]).fun
    assert_allclose(three.test({"theta2": 0.4}).statistic, least, rtol=1e-6)

    region = three.region(parameters=("theta3", "theta1"), size=15)
    assert region.bounded and region.inside.any()
    assert region.inside.sum() == region.inside[1:-1, 1:-1].sum()
    assert_allclose(region.p_values[3, 9], three.test({"theta3": region.x[9], "theta1": region.y[3]}).p_value)


def test_an_unidentified_pair_is_unbounded():
    rng = np.random.default_rng(8)
    points = rng.uniform(-1, 1, (80, 2))
    fit = metamodel.fit(points, -50 * points.sum(axis=1) ** 2 + rng.standard_normal(80))
    assert not fit.region(0.999, "mesle", size=5).bounded
    assert {each.shape for each in fit.intervals(0.999, "mesle").values()} <= {"two_rays", "whole_line"}
    assert "unbounded" in codes(fit.summary(0.999))


@pytest.mark.parametrize(
    ("coefficients", "expected"),
    [
        ((1, -1, -2), ("bounded", -1, 2)),
        ((-1, 1, 2), ("two_rays", -1, 2)),
        ((-1, 0, -1), ("whole_line", -np.inf, np.inf)),
        ((0, 2, -1), ("ray", -np.inf, 0.5)),
        ((0, -2, -1), ("ray", -0.5, np.inf)),
    ],
)
def test_every_shape(coefficients, expected):
    assert solve_inequality(*coefficients) == expected
    interval = metamodel.Interval("x", 0.0, *expected, 0.95, "proxy")
    for value in (-5, -0.7, 0, 0.7, 5):
        assert (value in interval) == (np.polyval(coefficients, value) < 0)
    assert ("below" in str(interval)) == (interval.shape == "two_rays")


@pytest.mark.parametrize("dimension", [1, 3])
def test_without_noise_the_proxy_interval_is_the_sandwich_one(dimension):
    rng = np.random.default_rng(9)
    data, points = rng.normal(1, 2, (300, dimension)), rng.uniform(0, 2, (40, dimension))
    fit = metamodel.fit(points, -((data - points[:, None]) ** 2).sum(axis=2) / 2)
    spare = 40 - (dimension + 1) * (dimension + 2) // 2
    half = stats.t.ppf(0.975, spare) * data[:, 0].std(ddof=1) * np.sqrt(40 / spare / 300)
    proxy, mesle = fit.interval(parameter=0, method="independent"), fit.interval(0.95, "mesle", 0)
    assert_allclose([proxy.lower, proxy.upper], data[:, 0].mean() + np.array([-half, half]), rtol=1e-8)
    assert_allclose([mesle.lower, mesle.upper], data[:, 0].mean(), rtol=1e-9)
    assert not proxy.warnings


def test_cost_is_linear():
    """An M × M matrix would take 20 GB here."""
    rng = np.random.default_rng(10)
    points = rng.uniform(-1, 1, 50_000)
    table = rng.standard_normal((50_000, 8)) - (points[:, None] - rng.standard_normal(8) / 9) ** 2
    tracemalloc.start()
    try:
        fit = metamodel.fit(points, table)
        fit.interval(corrected=True), fit.down_weight(), fit.test_proxy_jointly(0, -8, 8)
        assert tracemalloc.get_traced_memory()[1] < 10 * table.nbytes
    finally:
        tracemalloc.stop()


def test_k1_from_simulated_data_sets():
    rng, points = np.random.default_rng(11), np.random.default_rng(0).uniform(-1.5, 1.5, (30, 2))
    real = normal_fit(rng, np.tile(points, (5, 1)), 50, MIXING[:2, :2])[0]
    totals_only = metamodel.fit(real.points, real.log_likelihoods.sum(axis=1))
    replicates = [normal_fit(rng, points + 0.3, 50, MIXING[:2, :2])[0] for _ in range(600)]
    k1 = totals_only.with_replicates(replicates).slope_variance()
    expected = 50 * 2 * MIXING[:2, :2].T @ MIXING[:2, :2]
    assert k1.method == "simulation"
    # A variance from 600 draws is good to 6%, and the noise that is taken off adds half as much again.
    assert_allclose(k1.matrix, expected, atol=4 * 0.09 * expected.max())


def test_outbreaks_that_die_out_do_not_narrow_the_interval():
    """Three in four simulated data sets say nothing. K1 must still be that of one like the real one."""
    rng, points = np.random.default_rng(12), np.linspace(-1, 1, 9)

    def data_set(information):
        slope = np.sqrt(information) * rng.standard_normal()
        return metamodel.fit(points, slope * points - information * points**2 / 2 + rng.normal(0, 0.01, 9))

    real = data_set(400)
    k1 = real.with_replicates([data_set(400 * (index % 4 == 0)) for index in range(800)]).slope_variance()
    assert_allclose(k1.matrix, 400, rtol=4 * np.sqrt(2 / 200))
    assert k1.degrees_of_freedom < 300
    flat = [metamodel.fit(points, points**2 + rng.normal(0, 0.01, 9)) for _ in range(20)]
    assert "unlike_data" in codes(real.with_replicates(flat).slope_variance())
