"""A fit warns of each thing that is wrong with it, and bad input gets a message that names the cause."""

import numpy as np
import pandas as pd
import pytest

import metamodel
from abm_models import InputError
from metamodel import FitError
from tests.metamodel.problems import assert_rate, codes

POINTS = np.linspace(-1, 1, 120)


def make(mean, slopes=None, noise=0.1, seed=1):
    """400 observations, whose total has this `mean` plus a random slope."""
    rng = np.random.default_rng(seed)
    slopes = 0.5 * rng.standard_normal(400) if slopes is None else slopes
    table = mean[:, None] / 400 + np.outer(POINTS, slopes - slopes.mean())
    return metamodel.fit(POINTS, table + np.reshape(noise, (-1, 1)) * rng.standard_normal((120, 400)))


BOWL = -50 * POINTS**2
WAVES = np.random.default_rng(2).standard_normal(400)


@pytest.mark.parametrize(
    ("code", "arguments"),
    [
        ("not_concave", (-BOWL,)),
        ("outside_design", (BOWL + 150 * POINTS,)),
        ("cubic_test", (BOWL + 20 * POINTS**3,)),
        ("correlated_blocks", (BOWL, np.sin(np.arange(400) / 30))),
        ("uneven_blocks", (BOWL, np.r_[np.zeros(389), np.ones(11)] + WAVES / 100)),
        ("uneven_noise", (BOWL, None, 0.3 * np.exp(POINTS / 2))),
        ("too_sharp", (BOWL, WAVES / 5)),
        ("unbounded", (0 * POINTS,)),
    ],
)
def test_each_warning(code, arguments):
    summary = make(*arguments).summary()
    assert code in codes(summary)
    assert str(summary).count("Warning:") == len(summary.warnings)


def test_sound_fits_are_seldom_warned_of():
    """The warnings that rest on a test have sizes of 1% (cubic), 2% (sharpness) and up to 5% (blocks)."""
    found = [codes(make(BOWL, seed=seed).interval()) for seed in range(200)]
    assert set().union(*found) <= {"cubic_test", "too_sharp", "correlated_blocks"}
    assert_rate([bool(each) for each in found], 0.07)


def test_uneven_noise_is_sized_rightly():
    """Variance 36 e^θ takes 18 e^θ off the log-likelihood, whose peak is then 0.18 or so to the right."""
    fit = make(BOWL, noise=0.3 * np.exp(POINTS / 2))
    shift, error = fit._noise_shift[:, 0] * POINTS.std(ddof=1)
    slope = np.polyfit(POINTS, 18 * np.exp(POINTS), 2)[1]
    assert abs(shift - slope / 100) < 4 * error + 0.01


def test_negative_k1_is_clipped_and_reported():
    noise = np.random.default_rng(3).standard_normal(120)
    fit = metamodel.fit(POINTS, np.tile((BOWL + noise)[:, None] / 40, 40))
    assert fit.slope_variance().matrix == 0
    proxy, mesle = fit.interval(), fit.interval(target="mesle")
    assert "clipped_k1" in codes(proxy)
    assert (proxy.lower, proxy.upper) == pytest.approx((mesle.lower, mesle.upper))


def test_few_blocks_and_an_untestable_design():
    assert "few_blocks" in codes(make(BOWL).interval(block_size=80))
    assert "few_blocks" not in codes(make(BOWL).interval(block_size=50, corrected=True))
    assert "cubic_untested" in codes(metamodel.fit([0, 1, 2] * 4, [0, 1, 0, 0, 2, 0] * 2))


def test_outside_a_slanted_design():
    rng = np.random.default_rng(4)
    points = rng.uniform(-1, 1, (60, 1)) + rng.uniform(-0.1, 0.1, (60, 2))
    assert "outside_design" in codes(metamodel.fit(points, -((points - [0.5, -0.5]) ** 2).sum(axis=1)))


def test_a_flat_function_has_no_estimate():
    fit = metamodel.fit(np.random.default_rng(5).random((30, 2)), np.zeros((30, 9)))
    assert np.isnan(fit.estimate).all()
    assert {"not_concave", "unbounded"} <= codes(fit.summary())
    assert fit.interval(parameter=0).shape == "whole_line"


def test_names_and_display():
    fit = make(BOWL)
    named = metamodel.fit(pd.DataFrame({"<b>é": POINTS}), pd.DataFrame(fit.log_likelihoods))
    assert named.summary().table.loc["<b>é", "upper"] == pytest.approx(fit.interval().upper)
    assert "&lt;b&gt;é" in named._repr_html_() and "<b>" not in named._repr_html_()
    assert "<b>é" in repr(named)
    assert "MESLE" in repr(metamodel.fit(POINTS, fit.log_likelihoods.sum(axis=1)))


def spoilt(value):
    table = np.zeros((120, 5))
    table[[3, 7], 2] = value
    return table


CIRCLE = np.c_[np.cos(np.arange(20)), np.sin(np.arange(20))]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((POINTS, spoilt(-np.inf)), r"minus infinity, but 2 of 120 rows fail \(3, 7"),
        ((POINTS, spoilt(np.nan)), "NaN"),
        ((POINTS, spoilt(0).T), "one row for each of the 120 points"),
        ((POINTS[:3], np.zeros(3)), "at least 4 points"),
        ((np.eye(6, 2), np.zeros(6)), "at least 7 points"),
        (([], []), "at least 4 points"),
        ((np.c_[POINTS, 2 * POINTS], POINTS), "collinear.* 6 distinct points"),
        ((np.c_[POINTS, np.full(120, 0.1)], POINTS), "collinear"),
        ((CIRCLE, np.zeros(20)), "collinear"),
        (([0, 1] * 5, np.zeros(10)), "3 distinct points"),
        ((POINTS, POINTS, POINTS), "weights must be positive"),
        ((POINTS, POINTS, [1, 2]), "weights must have shape"),
        ((["a"] * 9, np.zeros(9)), "array of numbers"),
        ((POINTS, POINTS, None, ["a", "b"]), "1 different names"),
    ],
)
def test_bad_simulations(arguments, message):
    assert issubclass(FitError, InputError)
    with pytest.raises(FitError, match=message):
        metamodel.fit(*arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.interval(95), "between 0 and 1"),
        (lambda fit: fit.interval(target="mle"), "'proxy', 'mesle'"),
        (lambda fit: fit.interval(blocksize=3), "'block_size'"),
        (lambda fit: fit.interval(block_size=400), "from 1 to 399"),
        (lambda fit: fit.interval(method="independent", block_size=3), "only with"),
        (lambda fit: fit.interval(method="simulation"), "with_replicates"),
        (lambda fit: fit.interval(max_lag=300, corrected=True), "degree"),
        (lambda fit: fit.interval(parameter="rate"), "no parameter 'rate'"),
        (lambda fit: fit.test(np.nan), "finite"),
        (lambda fit: fit.test([[1, 2]]), "1 finite number"),
        (lambda fit: fit.region(), "two parameters"),
        (lambda fit: fit.with_replicates([fit]), "at least 3 data sets"),
        (lambda fit: fit.next_point(bounds=(5, 6)), "overlap"),
        (lambda fit: metamodel.fit(POINTS, BOWL).interval(), "target='mesle'"),
    ],
)
def test_bad_questions(call, message):
    with pytest.raises(FitError, match=message):
        call(make(BOWL))
