"""The outputs of Park's R package: every sound one is matched, and none of its defects."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import metamodel
from metamodel.inference import weighting

METHODS = {"iid": "independent", "blocks": "blocks", "autocov": "autocovariance"}


def load(shared_data, name):
    table = pd.read_csv(shared_data / "metamodel" / f"{name}.csv")
    fit = metamodel.fit(table.filter(like="theta"), table.filter(like="ll"), table["weight"])
    return fit, json.loads((shared_data / "metamodel" / f"{name}.json").read_text())


@pytest.fixture(scope="module", params=["gamma_poisson_d1", "volatility_d2_weighted", "weak_signal_d1"])
def case(request, shared_data):
    return load(shared_data, request.param)


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-7, atol=0)


def check_fit(fit, expected):
    for name, value in fit.coefficients._asdict().items():
        close(value, expected[name])
    close(fit.variance, expected["sigma_sq"])
    close(fit.cubic_p_value, expected["p_cubic"])


def check_target(fit, nulls, expected, target, **options):
    close(fit.estimate, expected["estimate"])
    close(fit.test(nulls, target, **options).p_value, expected["p_values"])
    for wanted in expected.get("intervals", []):
        interval = fit.interval(wanted["level"], target, **options)
        assert interval.shape == wanted["shape"]
        if interval.shape == "whole_line":
            assert (interval.lower, interval.upper) == (-np.inf, np.inf)
        else:
            close([interval.lower, interval.upper], [wanted["lower"], wanted["upper"]])


def test_fit_and_mesle(case):
    fit, reference = case
    check_fit(fit, reference["fit"])
    check_target(fit, reference["nulls"], reference["mesle"], "mesle")


def test_proxy(case):
    fit, reference = case
    for expected in reference["proxy"]:
        options = {key: expected.get(key) for key in ("block_size", "max_lag")}
        options["method"] = METHODS[expected["method"]]
        check_target(fit, reference["nulls"], expected, "proxy", **options)
        k1 = fit.slope_variance(**options)
        close(k1.matrix, expected["K1"])
        close(fit.curvature, expected["K2"])
        close(fit.variance * reference["M"] / (reference["M"] - 1), expected["sigma_sq_second"])
        assert k1.max_lag == expected.get("max_lag_used")
        codes = {caution.code for caution in k1.warnings}
        assert ("correlated_blocks" in codes) == ("batch_correlation" in expected["warnings"])
        assert "clipped_k1" not in codes


def test_all_parameters(case):
    fit, reference = case
    for null in reference["all_parameters_test"]:
        p_value = fit.test_coefficients(null["a"], null["b"], null["c"], null["sigma_sq"]).p_value
        assert abs(p_value - null["p_value"]) < 4 * null["p_value_standard_error"]


def test_down_weighting(case):
    fit, reference = case
    expected, lighter = reference["down_weighting"], fit.down_weight()
    close(lighter.weights, expected["weights"])
    close(lighter.estimate, expected["mesle"]["estimate"])
    plain = metamodel.fit(fit.points, fit.log_likelihoods, lighter.weights)
    check_fit(plain, expected["fit"])
    check_target(plain, reference["nulls"], expected["mesle"], "mesle")


def package_objective(fit, expected):
    """Our design criterion at the package's point, and our own choice, under the package's settings."""
    start = expected["g_start"] or np.inf
    chosen = fit.next_point(weight=1, bandwidth=start, tune=expected["tune"])
    close(chosen.bandwidth, expected["g"] or np.inf)
    surface = fit._surface
    surface = (
        weighting.tuned(surface, start, True)[0] if expected["tune"] else weighting.discounted(surface, start)
    )
    z = surface.standardise(np.array([expected["point"]]))
    close(np.exp(-surface.gap(z) / chosen.bandwidth), expected["discount_at_point"])
    return weighting.variation(surface, chosen.bandwidth, 1.0)(z)[0], chosen


@pytest.mark.parametrize("name", ["gamma_poisson_d1", "weak_signal_d1"])
def test_next_point(shared_data, name):
    fit, reference = load(shared_data, name)
    for expected in reference["next_point"]:
        value, chosen = package_objective(fit, expected)
        close(value, expected["log_stv"])
        assert chosen.log_variation <= value + 1e-9


def test_defective_next_point_is_not_matched(shared_data):
    fit, reference = load(shared_data, "volatility_d2_weighted")
    for defect in reference["package_defects"]["next_point"]:
        assert abs(package_objective(fit, defect)[0] - defect["log_stv"]) > 1e-3


@pytest.mark.parametrize("name", ["gamma_poisson_d1", "volatility_d2_weighted"])
def test_defective_down_weighted_test_is_not_matched(shared_data, name):
    fit, reference = load(shared_data, name)
    lighter = fit.down_weight()
    defect = reference["package_defects"]["mesle_test_with_down_weighting"]["p_values"]
    assert not np.isclose(lighter.test(reference["nulls"], "mesle").p_value, defect, rtol=1e-3, atol=0).any()
    assert lighter.test(lighter.estimate, "mesle").p_value == pytest.approx(1)


def test_defective_short_block_interval_is_not_matched(shared_data):
    fit, reference = load(shared_data, "gamma_poisson_d1")
    for defect in reference["package_defects"]["interval_with_short_last_block_size_9"]["intervals"]:
        interval = fit.interval(defect["level"], block_size=9)
        assert abs(interval.lower - defect["lower"]) > 1e-4
        close(fit.test([interval.lower, interval.upper], block_size=9).p_value, 1 - defect["level"])


def test_monte_carlo_correction(shared_data):
    fit, _ = load(shared_data, "gamma_poisson_d1")
    nulls = [1.1, 1.0, 1.45, 1.6]
    assert_allclose(fit.test(nulls, block_size=40).p_value, [0.381, 0.133, 0.151, 0.019], atol=5e-4)
    corrected = fit.test(nulls, block_size=40, corrected=True, n_draws=400_000).p_value
    # Both sides have 400,000 draws, and the reference is rounded to three places.
    assert_allclose(corrected, [0.415, 0.187, 0.204, 0.061], atol=4 * np.sqrt(2 * 0.25 / 400_000) + 5e-4)
    interval = fit.interval(0.9, block_size=40, corrected=True)
    ends = fit.test([interval.lower, interval.upper], block_size=40, corrected=True).p_value
    assert_allclose(ends, 0.1, atol=1e-4)
