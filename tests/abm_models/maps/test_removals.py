"""Removals against sums written out by hand, over the numbers of rats on two cells."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pf
import polyabm
from abm_models import Fixed, InputError, Model, Observation, Poisson, simulate
from abm_models.language.compiled.rule import compiled_rule
from abm_models.language.landscape import Landscape
from abm_models.language.removals import Removals, check_removals
from abm_models.reading.removals import read_removals
from abm_models.runtime.convergence import measure

LAND = Landscape([[1, 0, 1]], cell_size=10)
MOST = 30


@dataclass(frozen=True)
class Rats(Model):
    trapping: Removals = Removals()  # noqa: RUF009
    catchability: float = 0.3
    birth: float = 0.25

    def states(self):
        return LAND.coordinates

    def actions(self, agents):
        return {"stay": agents, "breed": [agents, agents], "removed": []}

    def rule(self, agents, sensed, time):
        usual = {"breed": self.birth, "stay": 1 - self.birth}
        return self.trapping.before(usual, agents, time, self.catchability)

    def start(self, agents):
        return Poisson(2.0)


class Few(Rats):
    def start(self, agents):
        return Fixed(2)


def one_cell(catches, first, last_seen=None, catchability=0.3):
    """The weight of each final number. Each step has (count, effort), and either may be None."""
    weights = first
    for count, effort in catches:
        following = np.zeros(MOST)
        for n, taken in itertools.product(range(MOST), repeat=2):
            if taken <= n and count in (None, taken):
                chance = 1 if effort is None else stats.binom.pmf(taken, n, -np.expm1(-catchability * effort))
                following += weights[n] * chance * BRED[n - taken]
        weights = following
    return weights * (1 if last_seen is None else stats.binom.pmf(last_seen, np.arange(MOST), 0.5))


BRED = [stats.binom.pmf(np.arange(MOST) - n, n, 0.25) for n in range(MOST)]
POISSON, FEW = stats.poisson.pmf(np.arange(MOST), 2), np.eye(MOST)[2]
DATED = {"start": "2024-03-01", "step": "1 week"}
TABLE = pd.DataFrame(
    [
        ("2024-03-02", "A", 1, 1.0),
        ("2024-03-06", "A", 0, 1.5),
        ("2024-03-09", "A", 0, 2.0),
        ("2024-03-10", "B", 1, None),
        ("2024-03-14", "B", 1, None),
        ("2024-03-20", "B", None, 3.0),
    ],
    columns=["date", "trap", "count", "effort"],
)
TRAPS = pd.DataFrame({"trap": ["A", "B"], "x": [2, 27], "y": [5, 5]})
WEST, EAST = [(1, 2.5), (0, 2.0)], [(0, None), (2, None)]
SEEN = [Observation(2, 1, cell=1, detection=0.5)]


def mean(weights):
    return np.arange(MOST) @ weights / weights.sum()


def assert_means(posterior, expected):
    found = measure(posterior.data["posterior/final_occupancy"].to_numpy().astype(float))
    assert np.all(np.abs(found["mean"] - expected) < 4 * found["mcse_mean"])
    assert np.all(found["mcse_mean"] < 0.07)


def test_sampling_and_forecasting_match_the_sums():
    model, catches = read_removals(TABLE, Rats(), sites=TRAPS, **DATED)
    posterior = polyabm.sample(
        model,
        catches + SEEN,
        moves=["lineages", "flips"],
        chains=2,
        draws=700,
        warmup=40,
        thin=5,
        seed=1,
        jobs=1,
    )
    west, east = one_cell(WEST, POISSON), one_cell(EAST, POISSON, 1)
    assert_means(posterior, [mean(west), mean(east)])
    future = polyabm.forecast(posterior, model, steps=1, seed=2, jobs=1)
    assert_means(future, [1.25 * mean(west), mean(one_cell([(None, 3.0)], east))])


@pytest.mark.parametrize("method", ["auto", "alive", "bootstrap"])
def test_filters_give_the_likelihood_of_the_sums(method):
    model, catches = read_removals(TABLE, Few(), sites=TRAPS, **DATED)
    expected = one_cell(WEST, FEW).sum() * one_cell(EAST, FEW, 1).sum()
    runs = [pf.filter(model, catches + SEEN, method=method, n_particles=2000, seed=s) for s in range(12)]
    found = np.exp([run.log_likelihood for run in runs])
    error = found.std() / np.sqrt(len(found))
    assert abs(found.mean() - expected) < 4 * error + 1e-9 * expected and error < 0.05 * expected


def test_a_row_for_each_animal_is_a_count_and_the_catchability_compiles():
    _, catches = read_removals({"time": [1, 1, 0], "easting": [21, 29, 3], "northing": [1, 2, 3]}, Rats())
    assert [(o.time, o.coordinates, o.noise.count) for o in catches if o.noise.count] == [
        (0, {"cell": 0}, 1),
        (1, {"cell": 1}, 2),
    ]
    assert catches[0].site == ("", 3, 3)
    rule = compiled_rule(read_removals(TABLE, Rats(), sites=TRAPS, **DATED)[0], ["catchability"], 3)
    assert rule.symbolic and rule.reason is None


def test_a_plan_removes_only_where_and_when_it_says():
    model, catches = read_removals({"time": [1], "cell": [0], "effort": [1e3]}, Few())
    assert len(catches) == 0
    run = simulate(model, 3, seed=1)
    assert run.occupancy[1, 0] == run.actions[1, 0, 2] == run.actions[..., 2].sum() > 0


def test_a_catch_with_no_effort_must_be_observed_once():
    model, catches = read_removals(TABLE, Rats(), sites=TRAPS, **DATED)
    check_removals(model, catches, 0, 5)
    check_removals(model, [], 2, 5)
    with pytest.raises(InputError, match="step 1 can only be conditioned on"):
        check_removals(model, SEEN, 0, 2)
    with pytest.raises(InputError, match="a catch twice"):
        check_removals(model, catches + catches, 0, 2)


class Forgetful(Rats):
    def rule(self, agents, sensed, time):
        return {"stay": 0.9, "removed": 0.1}


@pytest.mark.parametrize(
    ("table", "model", "message"),
    [
        ({"count": [1], "effort": [0]}, Rats(), "with an effort of 0"),
        ({"count": [1], "effort": [-1]}, Rats(), "cannot be negative"),
        ({"count": [None], "effort": [None]}, Rats(), "neither a count nor an effort"),
        ({"count": [1], "nights": [3]}, Rats(), "'nights' is unknown"),
        ({"count": [1, 1], "cell": ["*", 0]}, Rats(), "some of the same agents"),
        ({"count": [1, 1], "effort": [1, None]}, Rats(), "some of the same agents"),
        ({"trap": ["C"], "x": [15], "y": [5]}, Rats(), "the site 'C' at .* is in a masked cell"),
        ({"count": [1]}, Forgetful(), r"self.trapping.before\(usual"),
        ({"count": [1]}, replace(Rats(), trapping=Removals("shot")), "no action 'shot'"),
    ],
)
def test_slips_are_named(table, model, message):
    with pytest.raises(InputError, match=message):
        read_removals(pd.DataFrame(table).assign(time=0), model)
