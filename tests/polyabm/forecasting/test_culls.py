"""Forecasts under a cull or changed parameters, against closed forms."""

import numpy as np
import pytest

import polyabm
from abm_models import InputError
from polyabm.forecasting import Cull, compare_forecasts
from tests.polyabm.islands import FIRST, STEP, SURVIVAL, Drifters, close, holding, poisson, share_error
from tests.polyabm.made_posteriors import Ward, prior_posterior

STEPS = np.arange(1, 4)


def test_a_share_is_taken_in_every_step(tmp_path):
    found = compare_forecasts(poisson(), Drifters(), 3, cull=Cull(0.4), seed=1)
    table, free, culled = found.table, FIRST.sum() * SURVIVAL**STEPS, FIRST.sum() * (0.6 * SURVIVAL) ** STEPS
    assert close(table["difference"], culled - free, table["error"])
    assert not close(table["difference"], culled / 0.6 - free, table["error"])
    for side, mean in (("baseline", free), ("scenario", culled)):
        assert close(table[f"{side}_gone"], np.exp(-mean), share_error(np.exp(-mean), 8000))
    taken = 0.4 * (FIRST.sum() + culled[:2].sum())
    assert close(found.scenario.statistics["culled"].mean(), taken, np.sqrt(taken / 8000))
    assert found.baseline.data.identical(polyabm.forecast(poisson(), Drifters(), 3, seed=1).data)
    assert "removes 40% of the agents in every step" in found.report(tmp_path / "cull.html").read_text()


def test_a_cull_keeps_to_its_region_and_times():
    future = polyabm.forecast(poisson(), Drifters(), 3, cull=Cull(1.0, region="east", times=1), seed=1)
    before = FIRST @ STEP
    after = before * [1, 0, 1, 1, 0] @ STEP
    expected = np.array([FIRST, before, after, after @ STEP])
    assert close(future.data["occupancy/mean"].sum("age"), expected, np.sqrt(expected / 8000) + 1e-12)


def test_a_count_is_taken_at_random_and_never_more_than_there_are():
    posterior = holding(np.tile([[6, 3, 0, 0, 0], [1, 0, 0, 0, 0]], (1000, 1)))
    future = polyabm.forecast(posterior, Drifters(), 1, cull=Cull(count=3), seed=1)
    assert (future.statistics["culled"].reshape(-1, 2) == [3, 1]).all()
    left = future.data["posterior/final_occupancy"].sum("age").to_numpy().reshape(-1, 2, 5)[:, 0, :2]
    assert close(left.mean(axis=0), SURVIVAL * np.array([4, 2]), left.std(axis=0) / np.sqrt(1000))


@pytest.mark.parametrize(
    "scenario", [{"parameters": {"death": lambda p: 2 * p}}, {"changed_model": Ward(0.6)}]
)
def test_a_scenario_may_change_the_model(scenario):
    table = compare_forecasts(prior_posterior(Ward(), 0), Ward(), 3, seed=2, **scenario).table
    assert close(table["difference"], 6 * (0.4**STEPS - 0.7**STEPS), table["error"])


@pytest.mark.parametrize(
    ("cull", "message"),
    [
        (lambda: Cull(), "just one"),
        (lambda: Cull(50), "between 0 and 1"),
        (lambda: Cull(count=2.5), "whole number"),
        (lambda: Cull(0.5, times=3), "times 0 to 2"),
        (lambda: 0.5, "polyabm.Cull"),
        (lambda: None, "no scenario"),
    ],
)
def test_a_bad_cull_is_refused(cull, message):
    with pytest.raises(InputError, match=message):
        compare_forecasts(poisson(), Drifters(), 3, cull=cull())
