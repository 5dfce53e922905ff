"""Forecasts and predictive checks, against closed forms and enumeration."""

import dataclasses
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import polyabm
from abm_models import CatMouse, InputError, Observation, Observations, PredatorPrey, simulate
from abm_models.runtime.convergence import measure
from polyabm.results import AgentDraws
from tests.polyabm.made_posteriors import Ward, plain_posterior, prior_posterior

SHAPE = (4, 1000)
N = SHAPE[0] * SHAPE[1]


def ward_posterior(final, time=0, **record):
    """A ward's posterior with these (chain, draw) counts at its only time."""
    final = np.asarray(final)[..., None]
    return plain_posterior(agents=AgentDraws({"bed": [0]}, None, final, final, first_time=time), **record)


def population(posterior, time):
    return posterior.data["posterior/population"].sel(time=time).to_numpy()


def follows(draws, pmf):
    """A chi-squared test of independent counts, which a right law fails one time in 10,000."""
    draws = np.ravel(draws)
    seen, expected = np.bincount(draws, minlength=200), len(draws) * pmf(np.arange(200))
    big = expected >= 10
    excess = (seen[~big].sum() - expected[~big].sum()) ** 2 / max(expected[~big].sum(), 1)
    return stats.chi2.sf(((seen[big] - expected[big]) ** 2 / expected[big]).sum() + excess, big.sum()) > 1e-4


@pytest.fixture(scope="module")
def coupled():
    """Either 10 agents that die at 0.5, or 2 that die at 0.1. Runs of equal draws keep the tests quick."""
    crowded = np.arange(N).reshape(SHAPE) // 10 % 2 == 0
    parameters = {"death": np.where(crowded, 0.5, 0.1), "rho": np.where(crowded, 0.9, 0.4)}
    return ward_posterior(np.where(crowded, 10, 2), parameters=parameters)


def mixture(crowded, sparse):
    return lambda k: (stats.binom.pmf(k, 10, crowded) + stats.binom.pmf(k, 2, sparse)) / 2


def test_each_draw_carries_its_own_parameters(coupled):
    future = polyabm.forecast(coupled, Ward(), 2, seed=1)
    assert follows(population(future, 2), mixture(0.25, 0.81))
    assert not follows(population(future, 2), mixture(0.49, 0.49))  # the mean parameter
    assert not follows(population(future, 2), mixture(0.81, 0.25))  # the wrong draw's
    np.testing.assert_array_equal(population(future, 0), population(coupled, 0))
    np.testing.assert_array_equal(future.data["posterior/final_occupancy"][..., 0], population(future, 2))
    assert "no parameter rho" in str(future.verdict)


def test_changed_parameters(coupled):
    halved = polyabm.forecast(coupled, Ward(), 1, parameters={"death": lambda d: d / 2}, seed=2)
    assert follows(population(halved, 1), mixture(0.75, 0.95))
    assert set(halved.parameters["death"].ravel()) == {0.25, 0.05}
    level = polyabm.forecast(coupled, Ward(), 1, parameters={"death": 0.2}, seed=3)
    assert follows(population(level, 1), mixture(0.8, 0.8))
    # A forecast of a forecast keeps the change.
    later = polyabm.forecast(level, Ward(), 1, seed=4)
    assert follows(population(later, 2), mixture(0.64, 0.64))
    assert later.summary().at["death", "status"] == "fixed" and later.data.attrs["forecast_from"] == 0


def test_arrivals_follow_the_posteriors_clock(tmp_path):
    saved = ward_posterior(np.zeros(SHAPE, dtype=int), time=3).save(tmp_path / "ward.nc")
    future = polyabm.forecast(polyabm.load(saved), Ward(death=0.5, rate=0.5), 2, seed=5)
    assert follows(population(future, 4), stats.poisson(2).pmf)
    assert follows(population(future, 5), stats.poisson(1 + 2.5).pmf)
    assert not follows(population(future, 5), stats.poisson(0.75 + 2).pmf)  # one step early


def test_interacting_agents_against_enumeration():
    # One cat and one mouse: carry the law of their positions forward by hand.
    law, move = np.zeros((2, 2)), 0.3
    law[0, 0] = 1
    exact = []
    for _ in range(3):
        fled = np.diag(np.diag(law))[:, ::-1] + law - np.diag(np.diag(law))
        law = (1 - move) * fled + move * fled[::-1]
        exact.append([law.sum(axis=1), law.sum(axis=0)])
    start = np.broadcast_to([1, 0, 1, 0], (*SHAPE, 4))
    agents = AgentDraws(CatMouse().states(), "species", start, np.ones((*SHAPE, 1, 2), dtype=int))
    future = polyabm.forecast(plain_posterior(agents=agents), CatMouse(cat_move=move), 3, seed=6)
    mean, sd = (future.data[f"occupancy/{name}"].to_numpy()[1:] for name in ("mean", "sd"))
    exact = np.array(exact)
    assert (np.abs(mean - exact) <= 4 * np.sqrt(exact * (1 - exact) / N) + 1e-7).all()
    np.testing.assert_allclose(sd, np.sqrt(mean * (1 - mean)), atol=1e-7)


def test_a_forecast_is_a_posterior(tmp_path):
    model = PredatorPrey(size=4, start_density=0.2)
    past = prior_posterior(model, 2, attributes={"fermionic": True})
    future = polyabm.forecast(past, model, 3, seed=7)
    assert future.converged and "Fermionic" in str(future.verdict)
    assert future.bands().index.levels[0].tolist() == list(range(6))
    np.testing.assert_allclose(
        future.data["occupancy/mean"].sum(["y", "x"]),
        future.data["posterior/population"].mean(["chain", "draw"]),
    )
    loaded = polyabm.load(future.save(tmp_path / "forecast.nc"))
    assert "Forecast for PredatorPrey" in loaded.report(tmp_path / "forecast.html").read_text(
        encoding="utf-8"
    )


def test_a_forecast_does_not_launder_an_unconverged_posterior():
    stuck = ward_posterior(np.full(SHAPE, 9))
    assert "starts from has not converged" in polyabm.forecast(stuck, Ward(), 1, seed=8).verdict.problems[0]
    assert "not converged" in repr(polyabm.check_predictions(stuck, Ward(), [Observation(1, 6)], seed=8))


def test_a_model_other_than_the_fitted_one_is_pointed_out(tmp_path):
    past = polyabm.load(prior_posterior(Ward(death=0.2), 1).save(tmp_path / "ward.nc"))
    assert "death is 0.3, not 0.2" in str(polyabm.forecast(past, Ward(), 1).verdict)
    assert "fitted" not in str(polyabm.forecast(past, Ward(death=0.2), 1).verdict)


def test_fewer_or_more_draws():
    past = ward_posterior(np.arange(20).reshape(2, 10))
    assert population(polyabm.forecast(past, Ward(), 1, draws=2), 0).tolist() == [[2, 7], [12, 17]]
    assert (
        np.bincount(population(polyabm.forecast(past, Ward(), 1, draws=30), 0).ravel()).tolist() == [3] * 20
    )


def test_the_same_seed_gives_the_same_forecast_anywhere(coupled):
    def run(**options):
        return polyabm.forecast(coupled, Ward(), 1, draws=40, **{"seed": 9, **options}).data

    serial = run(jobs=1)
    xr.testing.assert_identical(serial, run(jobs=2))
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        xr.testing.assert_identical(serial, run(executor=pool))
    assert not serial.equals(run(seed=10))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": 0}, "steps must be"),
        ({"draws": 0}, "draws must be"),
        ({"model": CatMouse()}, "the model that was fitted"),
        ({"posterior": "ward.nc"}, r"polyabm\.load"),
        ({"posterior": plain_posterior(parameters={"death": np.zeros(SHAPE)})}, "holds none"),
        ({"parameters": {"daeth": 0.1}}, "did you mean 'death'"),
        ({"parameters": {"death": np.nan}}, "finite number"),
        ({"parameters": {"death": 1.5}}, "between 0 and 1"),
        ({"parameters": 0.1}, "must map names"),
        ({"draws": 10**5, "steps": 10**6}, "fewer steps or draws"),
    ],
)
def test_bad_forecasts_are_refused(coupled, arguments, message):
    with pytest.raises(InputError, match=message):
        polyabm.forecast(**{"posterior": coupled, "model": Ward(), "steps": 1, **arguments})


def test_predictions_of_every_form_of_observation(coupled):
    held_back = [
        Observation(2, 2),
        Observation(0, 2),
        Observation(1, 3, detection="rho"),
        Observation(1, 1, action="die"),
        Observation(0, 4, action="die"),
        Observation(0, 5, noise="poisson", detection=0.5, background=1),
        Observation(1, at_least=3),
        Observation(1, log_likelihood=lambda n: -n),
    ]
    check = polyabm.check_predictions(coupled, Ward(), held_back, seed=11)
    laws = [
        mixture(0.25, 0.81),
        mixture(1, 1),
        mixture(0.5 * 0.9, 0.9 * 0.4),
        mixture(0.25, 0.09),
        mixture(0.5, 0.1),
        lambda k: (stats.poisson.pmf(k, 6) + stats.poisson.pmf(k, 2)) / 2,
    ]
    assert all(follows(check.replicates[:, index], law) for index, law in enumerate(laws))
    counts, at_1 = np.arange(11), mixture(0.5, 0.9)(np.arange(11))
    exact = [law(item.noise.count) for law, item in zip(laws, held_back, strict=False)]
    exact = np.array([*exact, at_1[3:].sum(), at_1 @ np.exp(-counts)])
    # A mean of likelihoods in [0, 1] varies no more than a share of draws would.
    assert (np.abs(np.exp(check.table["log_score"]) - exact) < 4 * np.sqrt(exact * (1 - exact) / N)).all()
    assert check.table.at[0, "p_at_most"] == pytest.approx(
        laws[0](counts[:3]).sum(), abs=4 * 0.5 / np.sqrt(N)
    )


def test_earlier_times_come_from_populations_or_kept_trajectories():
    model = PredatorPrey(size=3, start_density=0.3)
    totals = [Observation(1, 3, species="prey"), Observation(0, 3, weights=2)]
    details = [Observation(1, 1, species="prey", x=[0, 1]), Observation(0, 1, action=["die", "birth"], y=2)]
    kept = prior_posterior(model, 2, draws=20, keep=True)
    replicates = polyabm.check_predictions(kept, model, totals + details, seed=12).replicates.reshape(
        4, 20, 4
    )
    for chain, draw in [(0, 0), (1, 7), (3, 19)]:
        table = kept.trajectory(chain, draw)
        queries = [
            "time == 1 and species == 'prey'",
            "time == 0",
            "time == 1 and species == 'prey' and x < 2",
        ]
        queries.append("time == 0 and action in ['die', 'birth'] and y == 2")
        expected = np.array([table.query(query)["count"].sum() for query in queries]) * [1, 2, 1, 1]
        np.testing.assert_array_equal(replicates[chain, draw], expected)
    plain = prior_posterior(model, 2, draws=20)
    np.testing.assert_array_equal(
        polyabm.check_predictions(plain, model, totals).replicates, replicates[..., :2].reshape(80, 2)
    )
    with pytest.raises(InputError, match=r"observation 2: .*needs whole trajectories"):
        polyabm.check_predictions(plain, model, totals + details)


def test_p_values_are_uniform_for_the_right_model_and_small_for_a_wrong_one():
    model, rng = Ward(first=40, death=0.1), np.random.default_rng(13)
    start = ward_posterior(np.full((2, 100), 40))
    survey = Observations(model, [Observation(time, 0, detection=0.9) for time in range(1, 7)])

    def p_value(source):
        data = survey.redrawn(simulate(source, 6, rng), rng)
        return polyabm.check_predictions(start, model, data, seed=rng).p_value

    assert stats.kstest([p_value(model) for _ in range(100)], "uniform").pvalue > 1e-3
    assert max(p_value(dataclasses.replace(model, death=0.4)) for _ in range(5)) < 0.02


def test_the_check_speaks_plainly(tmp_path):
    past = prior_posterior(Ward(), 1)
    good = polyabm.check_predictions(past, Ward(), [Observation(2, 3), Observation(3, at_most=4)], seed=14)
    assert "no clear misfit" in repr(good) and good.coverage == 1 and 0.9 <= good.expected_coverage < 1
    bad = polyabm.check_predictions(past, Ward(), [Observation(2, 7)], seed=14)
    assert bad.log_score == -np.inf and bad.coverage == 0
    page = bad.report(tmp_path / "check.html").read_text(encoding="utf-8")
    assert "do not fit" in page and "none of the 1,000 draws" in page and "do not fit" in bad._repr_html_()
    own = polyabm.check_predictions(past, Ward(), [Observation(2, log_likelihood=lambda n: -1.0)])
    assert np.isnan(own.p_value) and own.log_score == pytest.approx(-1) and "not tested" in own._repr_html_()


@pytest.mark.parametrize(
    ("held_back", "options", "message"),
    [
        ([], {}, "no observations"),
        ([Observation(1, 1)], {}, "before the posterior's first time"),
        ([Observation(4, 1, detection="rho")], {}, "parameter 'rho'"),
        ([Observation(4, 1)], {"level": 95}, "level"),
    ],
)
def test_bad_checks_are_refused(held_back, options, message):
    with pytest.raises(InputError, match=message):
        polyabm.check_predictions(ward_posterior(np.ones(SHAPE, dtype=int), 3), Ward(), held_back, **options)


def test_from_the_sampler_through_a_file_to_the_closed_form(tmp_path):
    # 4 of 6 survive the first step, so under a flat prior the death rate is Beta(3, 5).
    priors = {"death": stats.uniform(0, 1)}
    options = {"draws": 500, "warmup": 50, "thin": 1, "jobs": 1, "keep_trajectories": True, "seed": 15}
    fitted = polyabm.sample(Ward(), [Observation(1, 4)], 1, priors=priors, **options)
    loaded = polyabm.load(fitted.save(tmp_path / "ward.nc"))
    future = polyabm.forecast(loaded, Ward(), 1, seed=16)
    assert future.summary().loc[["population[0]", "population[1]"], "status"].eq("fixed").all()
    found, values = measure(population(future, 2)[..., None] == np.arange(5)), np.arange(5)
    assert (np.abs(found["mean"] - stats.betabinom.pmf(values, 4, 5, 3)) < 4 * found["mcse_mean"]).all()
    assert (np.abs(found["mean"] - stats.binom.pmf(values, 4, 5 / 8)) > 4 * found["mcse_mean"]).any()
    assert polyabm.check_predictions(
        loaded, Ward(), [Observation(0, 2, action="die")]
    ).log_score == pytest.approx(0)
