"""Blank surveys against closed forms, and rankings of sites against enumeration."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

import polyabm
from abm_models import InputError, LimitError, Observation
from polyabm.forecasting import blank_surveys, rank_sites
from tests.polyabm.islands import FIRST, LAND, SEEN, SURVIVAL, Drifters, close, holding, poisson

EVERYWHERE = [Observation(0, 1, cell=cell, noise="presence", detection="seen") for cell in range(5)]


def agrees(found, expected):
    table = found.table
    return close(table["probability"], expected(table.index.to_numpy()), table["error"])


@pytest.mark.parametrize("given", [{"detection": SEEN}, {"model": Drifters(), "survey": EVERYWHERE}])
def test_repeated_blanks_thin_the_survivors(given):
    found = blank_surveys(poisson(), **given)
    assert agrees(found, lambda k: np.exp(-FIRST.sum() * (1 - SEEN) ** k)) and found.needed == 4
    assert not agrees(found, lambda k: np.exp(-FIRST.sum() * SEEN**k))
    assert abs(found.table["chance"][1] - np.exp(-FIRST.sum() * SEEN)) < 0.015
    assert "4 blank surveys would make it 95%" in repr(found)
    assert blank_surveys(poisson(), level=0.3, **given).needed == 0


@pytest.mark.parametrize("given", [{"detection": SEEN}, {"survey": EVERYWHERE}])
def test_between_surveys_the_model_runs(given):
    found = blank_surveys(poisson(), Drifters(), every=2, seed=1, **given)
    assert (
        agrees(found, lambda k: np.exp(-FIRST.sum() * (SURVIVAL**2 * (1 - SEEN)) ** k)) and found.needed == 3
    )


def test_cells_that_are_never_searched_set_a_limit():
    found = blank_surveys(poisson(), Drifters(), EVERYWHERE[:3], most=50)
    assert agrees(found, lambda k: np.exp(-FIRST[3:].sum() - FIRST[:3].sum() * (1 - SEEN) ** k))
    assert found.needed is None and "survey more places" in repr(found)
    assert blank_surveys(poisson(), Drifters(), EVERYWHERE[:3], region={"cell": range(3)}).needed == 4


def test_each_draw_has_its_own_detection():
    counts, seen = np.zeros((400, 5), dtype=int), np.tile([0.2, 0.2, 0.8, 0.8], 100)
    counts[::2, 0] = 1
    posterior = holding(counts, parameters={"seen": seen.reshape(4, -1)})
    number = np.arange(12)
    for given in ({"detection": "seen"}, {"model": Drifters(), "survey": EVERYWHERE}):
        found = blank_surveys(posterior, **given).table["probability"]
        np.testing.assert_allclose(found, 2 / (2 + 0.8**number + 0.2**number))


def test_a_detector_hears_every_cell():
    place = {"easting": LAND.x[0], "northing": LAND.y[0]}
    listening = [Observation(0, 2, weights="hearing", noise="poisson", covariates=place)]
    rates = SEEN * np.exp(-LAND.distances(LAND.x[0], LAND.y[0]) / 2000)
    found = blank_surveys(poisson(), Drifters(), listening, most=5)
    assert agrees(found, lambda k: np.exp(-np.exp(-np.outer(k, rates)) @ FIRST))
    check = polyabm.check_predictions(poisson(), Drifters(), listening, seed=1)
    assert close(check.table["mean"], rates @ FIRST, check.replicates.std() / math.sqrt(8000))


def test_a_species_that_no_draw_lacks():
    found = blank_surveys(holding(np.ones((40, 5), dtype=int)), detection=1.0)
    assert found.needed is None and "none of the draws" in repr(found)


# Each world, and its number of draws. Cells 0 and 1 always agree, so one of them is enough.
WORLDS = {
    (0, 0, 0, 0, 0): 40,
    (2, 2, 0, 0, 0): 25,
    (0, 0, 1, 0, 0): 20,
    (0, 0, 1, 3, 0): 10,
    (1, 1, 0, 1, 0): 5,
}
MADE = holding(np.repeat(list(WORLDS), [20 * n for n in WORLDS.values()], axis=0))
ANSWERS = {"presence": any, "total": sum, "map": tuple}


def information(cells, answer, law):
    """Between some cells' reports and the answer, in bits. `law` gives a count's chance of each report."""
    joint = {}
    for world, weight in WORLDS.items():
        chances = [math.prod(each) for each in itertools.product(*(law(world[cell]) for cell in cells))]
        joint[answer(world)] = joint.get(answer(world), 0) + weight / 100 * np.array(chances)
    table = np.array(list(joint.values()))
    return sum(
        sign * stats.entropy(p, base=2)
        for sign, p in ((1, table.sum(0)), (1, table.sum(1)), (-1, table.ravel()))
    )


def assert_greedy(ranking, answer, law):
    chosen = []
    for row in ranking.table.itertuples():
        gains = {c: information([*chosen, c], answer, law) for c in range(5) if c not in chosen}
        assert gains[row.cell] == pytest.approx(max(gains.values()))
        assert row.added == pytest.approx(gains[row.cell] - information(chosen, answer, law), abs=1e-9)
        assert row.alone == pytest.approx(information([row.cell], answer, law), abs=1e-9)
        chosen.append(row.cell)


@pytest.mark.parametrize("about", ANSWERS)
def test_each_site_adds_the_most_to_those_before_it(about):
    for given in ({"detection": SEEN}, {"model": Drifters(), "candidates": EVERYWHERE}):
        ranking = rank_sites(MADE, about=about, **given)
        assert_greedy(ranking, ANSWERS[about], lambda n: [(1 - SEEN) ** n, 1 - (1 - SEEN) ** n])
        assert (ranking.table["easting"] == LAND.x[ranking.table["cell"]]).all()


def test_counts_tell_more_than_presence_and_a_twin_adds_little():
    counts = [Observation(0, 0, cell=cell, detection=0.9) for cell in range(5)]
    ranking = rank_sites(MADE, Drifters(), counts, about="total", seed=1)
    assert_greedy(ranking, sum, lambda n: stats.binom.pmf(range(4), n, 0.9))
    assert set(ranking.table.nlargest(2, "alone")["cell"]) == {0, 1} != set(ranking.table["cell"][:2])


def test_sites_may_be_ranked_about_a_parameter():
    counts = np.random.default_rng(0).poisson(1, (2000, 5))
    posterior = holding(counts, parameters={"scale": (counts[:, 3] + np.linspace(0, 1, 2000)).reshape(4, -1)})
    table = rank_sites(posterior, detection=0.9, about="scale").table
    assert table["cell"].iloc[0] == 3 and table["alone"].iloc[0] > 20 * table["alone"].iloc[1:].max()


def test_a_later_candidate_is_forecast():
    table = rank_sites(poisson(), Drifters(), [EVERYWHERE[0].shifted(2)], seed=1).table
    assert table["time"][0] == 2 and close(table["chance"], -np.expm1(-SEEN * FIRST[0] * SURVIVAL**2), 0.004)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (blank_surveys, {}, "in one way"),
        (blank_surveys, {"survey": EVERYWHERE}, "needs the model"),
        (blank_surveys, {"detection": 0.5, "every": 1}, "need the model"),
        (blank_surveys, {"detection": 30}, "at most 1"),
        (blank_surveys, {"detection": "sen"}, "no parameter 'sen'"),
        (blank_surveys, {"model": Drifters(), "survey": []}, "no observations"),
        (
            rank_sites,
            {"model": Drifters(), "candidates": [Observation(0, 1.5, noise="normal", sd=1)]},
            "index",
        ),
        (rank_sites, {"detection": 0.5, "about": "totals"}, "did you mean 'total'"),
        (rank_sites, {"detection": 0.5, "about": "presence", "region": {"cell": 4}}, "all the draws agree"),
    ],
)
def test_a_bad_survey_is_refused(function, options, message):
    with pytest.raises(InputError, match=message):
        function(MADE, **options)


def test_a_far_future_is_refused_at_once():
    for ask in (
        lambda: polyabm.forecast(MADE, Drifters(), 10**9),
        lambda: polyabm.check_predictions(MADE, Drifters(), [Observation(10**9, 0)]),
        lambda: blank_surveys(MADE, Drifters(), detection=0.5, every=10**8),
    ):
        with pytest.raises(LimitError, match="steps"):
            ask()
