"""What a user's simulator may hold, return and be given."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pf
from abm_models import ModelError, Simulator

DATA, ALIVE = [2, 3, 6, 6], object()


def grow(sizes, time, rng):
    return sizes + rng.poisson(1.5, len(sizes))


def density(sizes, seen, time):
    return stats.binom.logpmf(seen, sizes, 0.7)


def counting(**changes):
    functions = {"start": lambda n, rng: np.full(n, 3), "step": grow, "log_density": density}
    return Simulator.from_functions(**functions | changes)


def in_record(flocks):
    records = np.zeros(len(flocks), [("age", int), ("flock", object)])
    records["flock"] = flocks
    return records


HOLDERS = {
    "plain": (lambda flocks: flocks, lambda states: states),
    "nested": (lambda flocks: {"a": (flocks[:, None],)}, lambda states: states["a"][0][:, 0]),
    "structured": (in_record, lambda states: states["flock"]),
}


def flocking(pack, unpack):
    """The same model as `counting`, with every particle starting as one and the same object."""
    template = {"birds": [ALIVE] * 3}

    def sizes(states, *_):
        return np.array([flock["birds"].count(ALIVE) for flock in unpack(states)])

    def step(states, time, rng):
        for flock, born in zip(unpack(states), rng.poisson(1.5, len(unpack(states))), strict=True):
            flock["birds"] += [ALIVE] * born
        return states

    return Simulator.from_functions(
        lambda n, rng: pack(np.full(n, template)), step, lambda s, *seen: density(sizes(s), *seen), sizes
    )


@pytest.mark.parametrize("method", ["bootstrap", "alive"])
@pytest.mark.parametrize("holder", HOLDERS)
def test_objects_give_the_run_that_numbers_give(holder, method):
    run, plain = (pf.filter(m, DATA, method, 60, seed=1) for m in (flocking(*HOLDERS[holder]), counting()))
    assert run.log_likelihood == plain.log_likelihood > -np.inf


def test_a_step_changes_neither_the_past_nor_a_template():
    model = flocking(*HOLDERS["plain"])
    paths, plain = (pf.filter(m, DATA, "bootstrap", 60, seed=1).trajectories(5) for m in (model, counting()))
    np.testing.assert_array_equal([[len(flock["birds"]) for flock in path] for path in paths], plain)
    np.testing.assert_array_equal(model.simulate(4, seed=1), model.simulate(4, seed=1))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"start": lambda n, rng: [[0] * (k + 1) for k in range(n)]}, "start gave rows of unequal"),
        ({"step": lambda s, t, rng: None}, "step from time 0 .* gave None"),
        ({"step": lambda s, t, rng: s + np.ones((len(s), 1), int)}, "step from time 0 .* grows with"),
        ({"step": lambda s, t, rng: {"size": s}}, "step from time 0 changed the structure"),
        ({"log_density": lambda s, y, t: density(s, y, t).sum()}, "one number for all 50"),
        ({"log_density": lambda s, y, t: s >= y}, "log_density gave array.*real number"),
    ],
)
def test_what_is_wrongly_returned_is_named(changes, words):
    with pytest.raises(ModelError, match=words):
        pf.filter(counting(**changes), DATA, "bootstrap", 50, seed=1)


def test_a_constant_density_and_growing_states_are_legal():
    model = counting(
        step=lambda s, t, rng: np.column_stack([s, np.ones(len(s))]), log_density=lambda s, y, t: -1.0
    )
    run = pf.filter(model, DATA, "bootstrap", 4, seed=1)
    assert run.log_likelihood == pytest.approx(-4)
    with pytest.raises(ModelError, match="change their shape"):
        run.smoothed()


def test_observe_must_give_a_row_for_each_particle():
    with pytest.raises(ModelError, match="observe gave"):
        counting(observe=lambda s, t, rng: (s, s)).simulate(2)


DAYS = pd.Timestamp("2023-03-01") + pd.to_timedelta([0, 1, 2, 9], "D")


@pytest.mark.parametrize(
    ("data", "gaps"),
    [
        (pd.Series(DATA, [0, 1, 2, 9]), True),
        (pd.Series(DATA, DAYS), True),
        (pd.Series(DATA, DAYS.to_period("D")), True),
        (pd.DataFrame({"Date": DAYS.astype(str), "y": DATA}), True),
        (pd.DataFrame({"week": [4, 3, 2, 1], "y": DATA}), True),
        (pd.Series(DATA, range(1990, 1994)), False),
        (pd.Series(DATA, list("abcd")), False),
        (pd.Series(DATA, pd.date_range("2023-01-01", periods=4, freq="MS")), False),
        (pd.Series(DATA, pd.date_range("2023-03-25", periods=4, tz="Europe/London")), False),
        (pd.DataFrame({"day": [0, 7, 14, 21], "y": DATA}, [0, 3, 4, 8]), False),
    ],
)
def test_gaps_that_would_be_closed_are_warned_of(data, gaps):
    with warnings.catch_warnings(record=True, action="always") as caught:
        pf.filter(counting(log_density=lambda s, y, t: np.zeros(len(s))), data, "bootstrap", 5, seed=1)
    assert any("have gaps" in str(each.message) for each in caught) == gaps
