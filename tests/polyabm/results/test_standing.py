"""Presence, totals and the chance that none is left, against closed forms; and the draws behind them."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import polyabm
from abm_models import InputError, PredatorPrey
from polyabm.results import record
from polyabm.results.answers.regions import states_in
from polyabm.results.reading import agents
from tests.polyabm.islands import BLANK, LAND, Drifters, close, means, sampled, share_error
from tests.polyabm.made_posteriors import plain_posterior, prior_posterior, simulated_agents

EFFECTIVE = 1000  # of the 2,000 draws


@pytest.fixture(scope="module")
def posterior(tmp_path_factory):
    assert sampled().summary()["ess_bulk"].min() > EFFECTIVE
    return polyabm.load(sampled().save(tmp_path_factory.mktemp("island") / "posterior.nc"))


def test_presence_counts_a_cell_once_whatever_it_holds(posterior):
    expected, found = -np.expm1(-means(2)), posterior.presence()
    assert found.dims == ("time", "cell") and (found["northing"] == LAND.y).all()
    assert close(found, expected, share_error(expected, EFFECTIVE))
    assert not close(found, means(2), share_error(expected, EFFECTIVE))
    last = (posterior.data["posterior/final_occupancy"].sum("age") > 0).mean(["chain", "draw"])
    np.testing.assert_allclose(posterior.presence(2), last)


def test_totals_in_a_region_at_every_time(posterior):
    expected, table = means(2)[:, [2, 3]].sum(axis=1), posterior.total({"zone": 2}, level=0.96)
    assert close(table["mean"], expected, table["error"]) and (table["draws"] == 2000).all()
    assert close(table["gone"], np.exp(-expected), share_error(np.exp(-expected), EFFECTIVE))
    assert (table["upper"] == stats.poisson.ppf(0.98, expected)).all() and (table["lower"] == 0).all()
    assert not close(table["mean"], [0.5, 0.36, 0.256], table["error"])  # the prior's


def test_the_probability_that_none_is_left(posterior):
    gone, error = posterior.probability_gone()
    assert close(gone, np.exp(-means(2)[2].sum()), error) and 0.005 < error < 0.02
    gone, error = posterior.probability_gone(region="east", time=1)
    assert close(gone, np.exp(-means(2)[1, [1, 4]].sum()), error)
    with pytest.warns(UserWarning, match="cannot be trusted"):
        prior_posterior(PredatorPrey(size=2), 1, draws=5).probability_gone("prey")


def test_a_forecast_keeps_the_past_and_adds_the_future(posterior):
    future = polyabm.forecast(polyabm.forecast(posterior, Drifters(), 1, seed=1), Drifters(), 2, seed=2)
    expected, table = means(5), future.total("east")
    assert close(future.presence(), -np.expm1(-expected), share_error(-np.expm1(-expected), EFFECTIVE))
    assert close(table["mean"], expected[:, [1, 4]].sum(axis=1), table["error"])


@pytest.mark.parametrize("draws", [None, 7, 45])
def test_a_thinned_history_belongs_to_its_draws(monkeypatch, draws):
    monkeypatch.setattr(record, "_HISTORY_COUNTS", 10)
    monkeypatch.setattr(record, "_HISTORY_DRAWS", 10)
    options = {"draws": 30, "moves": "lineages", "warmup": 0, "thin": 5, "seed": 1, "jobs": 1, "chains": 2}
    short = polyabm.sample(Drifters(scale=9), [BLANK], 2, **options)
    assert short.data["history/draw"].to_numpy().tolist() == [0, 8, 16, 24]
    assert short.total("east")["draws"].tolist() == [8, 8, 60]
    for each in (short, polyabm.forecast(short, Drifters(scale=9), 2, draws=draws, seed=1)):
        kept = each.data["history/count"].sum(["age", "cell"])
        np.testing.assert_array_equal(
            kept, each.data["posterior/population"].sel(draw=kept.draw, time=kept.time)
        )


def test_whole_trajectories_serve_as_well():
    model, corner = PredatorPrey(size=3, start_density=0.3), {"x": [0, 1], "y": 2}
    posterior = prior_posterior(model, 2, draws=30, keep=True)
    mean = posterior.data["occupancy/mean"].sel(corner).sum("x")
    np.testing.assert_allclose(posterior.total(corner)["mean"], mean.to_numpy().ravel())
    np.testing.assert_allclose(
        posterior.total(corner, kind=["prey", "predator"])["mean"], mean.sum("species")
    )
    assert (posterior.presence() <= posterior.data["occupancy/mean"] + 1e-12).all()


def test_an_old_file_answers_what_it_can(tmp_path):
    old = polyabm.load(Path(__file__).parents[2] / "fixtures" / "posterior_v1.nc")
    view = agents(old.data, "")
    without = plain_posterior(agents=dataclasses.replace(view.draws, trajectories=None))
    place, last = view.space.names[-1], view.times[-1]
    region = {place: view.space.labels[place][:1]}
    assert len(without.total()) == len(without.bands()) and len(without.total(region, time=last))
    assert without.presence(last).max() > 0 and without.cell_table()["presence"].isna().any()
    for question in (
        without.presence,
        lambda: without.total(region),
        lambda: without.plot_map(None, 0, "presence"),
    ):
        with pytest.raises(
            InputError, match=f"at time 0 needs draws .* only at time {last}.*run sample again"
        ):
            question()


def square(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def test_every_form_of_a_region(tmp_path):
    space = agents(sampled().data, "").space
    holed = [square(414_100, 619_000, 418_000, 623_000), square(414_500, 619_500, 415_500, 620_500)]
    (tmp_path / "east.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": holed}))
    forms = [
        "east",
        {"cell": [1, 4]},
        {"easting": (416_000, 420_000)},
        LAND.x > 416_000,
        tmp_path / "east.geojson",
    ]
    for region in [*forms, np.array([[False, True, True], [False, False, True]])]:
        assert np.flatnonzero(states_in(space, region)).tolist() == [1, 4, 6, 9]
    assert np.flatnonzero(states_in(space, {"age": "old", "zone": [1, 3]})).tolist() == [5, 6, 9]
    pytest.importorskip("pyproj")
    ring = np.transpose(LAND.unproject(*np.transpose(square(416_000, 619_000, 418_000, 623_000)))).tolist()
    feature = {"type": "Feature", "geometry": {"type": "MultiPolygon", "coordinates": [[ring]]}}
    assert np.flatnonzero(states_in(space, feature)).tolist() == [1, 4, 6, 9]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": "eest"}, "did you mean 'east'"),
        ({"region": "zone"}, "more than 0 and 1"),
        ({"region": [0, 1, 0, 0, 1]}, "mask of True and False"),
        ({"region": {"easting": (0, 1)}}, "holds no cell"),
        ({"region": {"type": "Point", "coordinates": [0, 0]}}, "polygons"),
        ({"region": "absent.geojson"}, "cannot read"),
        ({"kind": "fox"}, "one kind"),
        ({"time": 3}, "choose from 0 to 2"),
        ({"level": 90}, "level"),
    ],
)
def test_a_bad_question_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        sampled().total(**options)


def test_kinds_are_checked():
    posterior = plain_posterior(agents=simulated_agents(PredatorPrey(size=2), 0, draws=5))
    with pytest.raises(InputError, match="did you mean 'prey'"):
        posterior.total(kind="pray")
