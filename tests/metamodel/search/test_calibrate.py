"""`calibrate` finds the window, agrees with exact answers, and says so when it cannot."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

import metamodel
from abm_models import (
    Autoregression,
    GammaPoisson,
    InputError,
    NormalMean,
    Observation,
    Observations,
    Static,
)
from tests.metamodel.problems import assert_rate, codes, gamma_poisson, normal_mean

DATA = np.random.default_rng(0).normal(3, 1, 200)


def noisy(values, rng, sd=2.0):
    return values + sd * rng.standard_normal(len(values)) / np.sqrt(len(values))


def bowl(parameters, data, rng):
    return noisy(-((data - parameters["mean"]) ** 2) / 2, rng)


def calibrate(model, data, ranges, **options):
    return metamodel.calibrate(model, data, ranges, **{"seed": 1, "jobs": 1} | options)


def test_gamma_poisson_intervals_cover_and_are_bounded():
    rng, intervals = np.random.default_rng(1), []
    for _ in range(60):
        data = GammaPoisson().simulate(999, rng)
        result = calibrate(gamma_poisson, data, {"rate": (0.1, 10)}, seed=rng)
        intervals.append([result.interval(level, n_draws=2000) for level in (0.5, 0.95)])
    half, most = zip(*intervals, strict=True)
    assert_rate([1 in each for each in half], 0.5)
    assert_rate([1 in each for each in most], 0.95)
    assert all(each.shape == "bounded" for each in most)
    assert np.mean([1.3 in each for each in most]) < 0.1


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_correlated_parameters_agree_with_the_exact_likelihood(noise):
    rng = np.random.default_rng(2)
    x = 0.95 * rng.standard_normal((2000, 1)) + 0.3 * rng.standard_normal((2000, 3))
    y = rng.random(2000) < expit(x @ [-1, 0.3, 1.5])

    def exact(beta):
        return y * (x @ beta) - np.logaddexp(0, x @ beta)

    mle = optimize.minimize(lambda beta: -exact(beta).sum(), np.zeros(3)).x
    chances = expit(x @ mle)
    bread = np.linalg.inv((x.T * chances * (1 - chances)) @ x)
    errors = np.sqrt(np.diag(bread @ (x.T * (y - chances) ** 2) @ x @ bread))
    result = calibrate(
        lambda parameters, _, rng: noisy(exact(np.array(list(parameters.values()))), rng, noise),
        None,
        dict.fromkeys("abc", (-10, 10)),
        sampling="independent",
    )
    table = result.summary().table
    assert result.converged
    assert (np.abs(table.estimate - mle) < 0.25 * errors).all()  # the bias that the search tolerates
    assert_allclose((table.upper - table.lower) / 2, 1.96 * errors, rtol=0.2)
    assert result.test(dict(zip("abc", mle, strict=True))).p_value > 0.9
    assert result.test({"b": mle[1] + 4 * errors[1]}).p_value < 0.01


def test_a_narrow_peak_in_wide_ranges_on_three_scales():
    rng = np.random.default_rng(3)
    data = rng.normal(3, 0.1, 200), rng.random(200) < 0.1

    def model(parameters, data, rng):
        mean, sd, chance = parameters.values()
        values = -(((data[0] - mean) / sd) ** 2) / 2 - np.log(sd / np.where(data[1], chance, 1 - chance))
        return noisy(values, rng, 1.0)

    result = calibrate(model, data, {"mean": (-20, 20), "sd": (0, 50), "chance": (0, 1)})
    assert result.converged
    assert result.scales == {"mean": "linear", "sd": "log", "chance": "logit"}
    mle = [data[0].mean(), data[0].std(), data[1].mean()]
    assert (
        np.abs(list(result.estimate.values()) - np.array(mle)) < 0.25 * np.array([0.007, 0.005, 0.021])
    ).all()
    region = result.region(parameters=("sd", "chance"), size=9)
    assert region.x[0] < mle[1] < region.x[-1] and region.y[0] < mle[2] < region.y[-1]
    assert result.simulations["chance"].between(0, 1, inclusive="neither").all()


@pytest.mark.parametrize("penalty", [np.inf, 1e307, 1e10])
def test_impossible_values_far_away_are_left_behind(penalty):
    def walled(parameters, data, rng):
        return bowl(parameters, data, rng) - (abs(parameters["mean"] - 3) > 1 and penalty)

    result = calibrate(walled, DATA, {"mean": (-20, 20)})
    assert result.converged and DATA.mean() in result.interval(0.999, "mesle")
    assert (result.simulations["log_likelihood"] < -1e10).sum() > 20


def test_minus_infinity_in_the_window_is_reported():
    result = calibrate(
        lambda p, y, rng: bowl(p, y, rng) - (rng.random() < 0.05 and np.inf), DATA, {"mean": (-9, 9)}
    )
    assert not result.converged and "minus_infinity" in codes(result.interval())
    assert "NOT CONVERGED" in repr(result)
    with pytest.raises(InputError, match="gave minus infinity"):
        calibrate(lambda p, y, rng: y - np.inf, DATA, {"mean": (-9, 9)})


@pytest.mark.parametrize(
    ("model", "ranges", "options", "code"),
    [
        (bowl, {"mean": (-5, 2)}, {}, "edge_of_range"),
        (lambda p, y, rng: noisy(p["x"] + 0 * y, rng), {"x": (-5, 2)}, {}, "edge_of_range"),
        (lambda p, y, rng: -y, {"x": (-5, 2)}, {}, "unresolved"),
        (lambda p, y, rng: 0 * y, {"x": (-5, 2), "y": (0, 1)}, {}, "unresolved"),
        (bowl, {"mean": (-5, 9), "idle": (-1, 1)}, {}, "unresolved"),
        (normal_mean, {"mean": (2.9, 3.1)}, {"n_points": 40, "max_points": 40}, "unresolved"),
        (gamma_poisson, {"rate": (0.03, 3)}, {"n_points": 40, "max_points": 40}, "inadequate"),
        # One hidden path makes the proxy for the noise's variance Ψ + 2Σ, far from the truth.
        (normal_mean, {"noise_sd": (0.2, 20)}, {}, "uneven_noise"),
    ],
)
def test_what_cannot_be_trusted_is_not_converged(model, ranges, options, code):
    data = DATA - 3 if "noise_sd" in ranges else np.rint(np.abs(DATA)) if "rate" in ranges else DATA
    result = calibrate(model, data, ranges, **options)
    assert not result.converged and code in codes(result)
    for name, (low, high) in ranges.items():
        assert result.simulations[name].between(low, high).all()
    assert len(result.simulations) <= options.get("max_points", 3200)


def test_a_lopsided_likelihood_is_reported_and_another_scale_mends_it():
    """Twenty Poisson events: the log-likelihood is far more nearly quadratic in the log of the rate."""
    counts = np.random.default_rng(5).permutation(np.arange(200) < 20)

    def model(parameters, data, rng):
        return noisy(data * np.log(parameters["rate"]) - parameters["rate"], rng, 0.1)

    linear, log = (
        calibrate(model, counts, {"rate": (0, 1)}, scales={"rate": each}) for each in ("linear", "log")
    )
    assert "lopsided" in codes(linear) and "rate (upper)" in repr(linear)
    assert "lopsided" not in codes(log)


def test_totals_need_simulated_data_for_the_proxy():
    def total(parameters, data, rng):
        return bowl(parameters, data, rng).sum()

    alone = calibrate(total, DATA, {"mean": (-9, 9)})
    assert alone.interval().target == "mesle" and "no_proxy" in codes(alone)
    result = calibrate(
        total, DATA, {"mean": (-9, 9)}, simulate=lambda p, rng: rng.normal(p["mean"], 1, 200), n_data_sets=400
    )
    assert result.converged and result.interval().target == "proxy"
    assert_allclose(result.fit.slope_variance().matrix, 200, rtol=4 * 1.5 * np.sqrt(2 / 400))


def test_a_simulator_through_the_filter_agrees_with_kalman():
    model = Autoregression(dimension=1, diagonal=0.5, coupling=0)
    data = model.simulate(59, seed=4)
    data[[7, 30]] = np.nan
    grid = np.linspace(-0.5, 1, 76)
    exact = [Autoregression(1, value, 0).log_likelihoods(data).sum() for value in grid]
    result = calibrate(
        model, data, {"diagonal": (-0.9, 1.2)}, n_points=60, n_particles=300, sampling="independent"
    )
    assert result.converged and result.fit.log_likelihoods.shape[1] == 58
    error = np.sqrt(result.fit.covariance(method="independent")[0, 0])
    assert abs(result.estimate["diagonal"] - grid[np.argmax(exact)]) < 0.5 * error


@pytest.mark.parametrize(("dimension", "weak"), [(2, False), (10, True)])
def test_a_filter_that_few_particles_survive_is_reported(dimension, weak):
    """With 50 particles the variance for each observation is near 0.05 in two dimensions, and 1.5 in ten."""
    model = Autoregression(dimension=dimension)
    options = {"n_points": 30, "max_points": 60, "n_particles": 50, "sampling": "blocks"}
    result = calibrate(model, model.simulate(39, seed=1), {"diagonal": (-0.9, 0.5)}, **options)
    assert ("weak_filter" in codes(result)) == weak
    assert "weak_filter" not in codes(result.summary(target="mesle"))


def test_a_short_series_gets_new_data_sets_with_the_same_gaps():
    data = pd.DataFrame({"time": [0, 1, 3, 4], "a": [0.5, np.nan, 1.2, -0.3], "b": [2.0, 1.0, 0.0, 1.5]})

    class Rows(NormalMean):
        def log_density(self, states, observation, time):
            assert np.isnan(observation["a"]) == (time == 1) and time != 2
            return super().log_density(states, observation.to_numpy(), time)

    result = calibrate(Rows(np.ones(2), 0.3), data, {"mean[0]": (-9, 9)}, n_points=40, n_data_sets=60)
    k1 = result.fit.slope_variance()
    assert k1.method == "simulation"
    assert_allclose(4 * k1.matrix, 3 / 1.09, rtol=4 * np.sqrt(2 / 60))


def test_an_agent_based_model_and_a_parameter_of_its_observations():
    """The reported count is Binomial(300, ρ/2), so the estimate and its interval are known."""
    model = Static(np.ones(300), beta=[0.0])
    reports = Observations(model, [Observation(0, 60, status="infected", detection="rho")])
    result = calibrate(model, reports, {"rho": (0, 1)}, n_points=40, n_particles=4, n_data_sets=100)
    interval, exact = result.interval(), stats.binomtest(60, 300).proportion_ci(0.95, "wilson")
    assert result.converged and interval.estimate == pytest.approx(0.4, abs=0.25 * 0.046)
    width = 2 * (exact.high - exact.low)
    assert interval.upper - interval.lower == pytest.approx(width, rel=4 * np.sqrt(1 / 200))


@pytest.mark.parametrize(
    ("model", "ranges", "options", "message"),
    [
        (bowl, {}, {}, "at least one name"),
        (bowl, {f"x{index}": (-1, 1) for index in range(90)}, {}, "fix some of the parameters"),
        (bowl, {"mean": (2, 1)}, {}, "low then high"),
        (bowl, {"mean": (0, np.inf)}, {}, "finite"),
        (bowl, {"mean": (-1, 1)}, {"scales": {"mean": "log"}}, "does not fit the log"),
        (bowl, {"mean": (-1, 1)}, {"scales": {"man": "log"}}, "did you mean 'mean'"),
        (bowl, {"mean": (-1, 1)}, {"n_points": 5}, "at least 20"),
        (bowl, {"mean": (-1, 1)}, {"n_particles": 5}, "not a function"),
        (bowl, {"mean": (-1, 1)}, {"sampling": "simulation"}, "pass simulate="),
        (bowl, {"mean": (-1, 1)}, {"sampling": "block"}, "did you mean 'blocks'"),
        (bowl, {"mean": (-1, 1)}, {"block_size": 200}, "less than the number of observations"),
        (lambda p: 0, {"mean": (-1, 1)}, {}, r"\(parameters, observations, rng\)"),
        (lambda p, y, rng: None, {"mean": (-1, 1)}, {}, "must return a log-likelihood"),
        (lambda p, y, rng: y * np.nan, {"mean": (-1, 1)}, {}, r"NaN or \+inf at mean = "),
        (lambda p, y, rng: y[: 5 + (p["mean"] > 0)], {"mean": (-1, 1)}, {}, "one for each observation"),
        (NormalMean, {"mean": (-1, 1)}, {}, "call it"),
        (NormalMean(), {"maen": (-1, 1)}, {}, "did you mean 'mean'"),
        (NormalMean(), {"noise_sd": (-1, 2)}, {"n_particles": 2}, "valid throughout the ranges"),
    ],
)
def test_bad_arguments(model, ranges, options, message):
    with pytest.raises(InputError, match=message):
        calibrate(model, DATA, ranges, **options)
