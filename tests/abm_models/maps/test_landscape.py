"""A landscape's cells, points and moves, against values worked out by hand."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest

from abm_models import InputError, Model, ModelError, Poisson, Sensor, competing
from abm_models.language.compiled.rule import compiled_rule
from abm_models.language.landscape import Landscape
from abm_models.language.states import StateSpace, flat_states
from abm_models.language.structure import state_space
from abm_models.runtime.fingerprint import fingerprint

# 0 1 2 .
# 3 . 4 .
# 5 6 . 7
MASK = np.array([[1, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1]])
LAND = Landscape(MASK, origin=(1000, 5000), cell_size=100, layers={"food": np.arange(1, 9)})
AGENTS = StateSpace(LAND.coordinates).agents()


@dataclass(frozen=True)
class Voles(Model):
    land: Landscape = LAND
    liking: float = 0.3
    scale: float = 120.0

    def states(self):
        return {"age": ("young", "old"), **self.land.coordinates}

    def actions(self, agents):
        young = self.land.moves("birth", radius=200, stay=True).actions(agents.replace(age="young"), agents)
        return {"stay": agents, "die": [], **self.land.moves().actions(agents), **young}

    def kernel(self, distance):
        return np.exp(-distance / self.scale)

    def sensors(self, agents):
        return {"crowd": self.land.count_nearby(agents.age == "old", 150, self.kernel)}

    def rule(self, agents, sensed):
        liked = np.exp(self.liking * self.land.layers["food"])
        walks = self.land.moves().split(agents, 0.5, habitat=liked)
        births = self.land.moves("birth", radius=200, stay=True).split(agents, 0.2, kernel=self.kernel)
        return competing(die=0.1 * sensed.crowd, **walks, **births)

    def start(self, agents):
        return Poisson(0.2)


def arrivals(moves, cell, **options):
    """The chance of ending in each cell, and last of being lost."""
    found, shares = np.zeros(9), moves.split(AGENTS, **options)
    for name, result in moves.actions(AGENTS).items():
        found[flat_states(result)[0][cell]] += shares[name][cell]
    return found


def test_only_open_cells_are_states_and_the_space_knows_its_landscape():
    space = state_space(Voles())
    assert space.shape == (2, 8) and space.landscape is LAND
    assert StateSpace(space.coordinates).landscape is LAND and StateSpace(space.labels).landscape is None
    with pytest.raises(ModelError, match="coordinate='patch'"):
        StateSpace({"patch": LAND.coordinates["cell"]})


def test_points_fall_in_their_cells_with_north_first():
    assert (LAND.x[7], LAND.y[7], LAND.bounds) == (1350, 4750, (1000, 4700, 1400, 5000))
    assert LAND.cell_at(LAND.x, LAND.y).tolist() == list(range(8))
    assert LAND.locate([1150, 999, 1050, np.nan, np.inf], [4850, 4950, 5001, 0, 0]).tolist() == [
        -1,
        *[-2] * 4,
    ]
    assert LAND.locate([1100, 1100, 1400], [4950, 4850, 4700]).tolist() == [1, 3, 7]  # on sides
    assert LAND.distances([1050], [5350])[0, [0, 5]].tolist() == [400, 600]
    with pytest.raises(InputError, match=r"\(1150, 4850\) is in a masked cell.* 100 away"):
        LAND.cell_at([1050, 1150], [4950, 4850])
    with pytest.raises(InputError, match="off the map, which has eastings from 1000 to 1400"):
        LAND.cell_at(0, 0)
    grid = LAND.to_grid(LAND.layers["food"])
    assert grid[2, 3] == 8 and np.isnan(grid[1, 1]) and LAND.from_grid(grid).tolist() == list(range(1, 9))


def test_neighbours_and_single_moves_stop_at_the_coast():
    assert LAND.move(AGENTS, dy=1).cell.tolist() == [0, 1, 2, 0, 2, 3, 6, 7]
    assert LAND.move(AGENTS, dx=1).cell.tolist() == [1, 2, 2, 3, 4, 6, 6, 7]
    for options, expected in (
        ({}, [2]),
        ({"diagonal": True}, [1, 2, 6, 7]),
        ({"radius": 200}, [1, 2, 3, 6, 7]),
    ):
        sensor = Sensor.at(LAND.neighbours(AGENTS, **options))
        assert np.flatnonzero(sensor.forms.toarray()[sensor.form_of[4]]).tolist() == expected


def test_moves_follow_the_habitat_and_the_edge():
    assert arrivals(LAND.moves(), 0, habitat="food")[[1, 3]] == pytest.approx([2 / 6, 4 / 6])
    assert arrivals(LAND.moves(stay=True), 0, habitat="food")[[0, 1, 3]] == pytest.approx(np.r_[1, 2, 4] / 7)
    assert arrivals(LAND.moves(), 0, habitat=lambda there: there.cell == 3, total=0.4)[3] == 0.4
    assert arrivals(LAND.moves(edge="stay"), 4)[[2, 4]].tolist() == [0.25, 0.75]
    assert arrivals(LAND.moves(edge="lose"), 4)[[2, 8]].tolist() == [0.25, 0.75]
    assert arrivals(LAND.moves(), 7)[7] == arrivals(LAND.moves(), 0, habitat=np.zeros(8))[0] == 1


def test_dispersal_and_sensing_follow_the_distance_between_centres():
    apart = LAND.distances(LAND.x, LAND.y)
    weights = np.exp(-apart / 90) * (apart <= 230)
    moves = LAND.moves(radius=230, stay=True)
    found = [arrivals(moves, cell, kernel=lambda d: np.exp(-d / 90))[:8] for cell in range(8)]
    assert np.allclose(found, weights / weights.sum(axis=1, keepdims=True))
    entries = LAND.count_nearby(np.ones(8), 230, lambda d: np.exp(-d / 90)).entries(AGENTS.space)
    assert len(entries.rows) == np.count_nonzero(weights)
    assert np.allclose(entries.weights, weights[entries.rows, entries.states])


def test_a_rule_with_sampled_habitat_and_scale_compiles():
    rule = compiled_rule(Voles(), ["liking", "scale"], 2)
    assert (rule.reason, rule.obstacle, rule.symbolic) == (None, None, True)


def test_it_pickles_and_its_fingerprint_follows_its_content():
    LAND.locate(0, 0)  # fills a cache
    copies = pickle.loads(pickle.dumps(LAND)), Landscape(**LAND.plain())
    assert all(c == LAND and fingerprint({"m": c}) == fingerprint({"m": LAND}) for c in copies)
    for change in {"origin": (0, 1)}, {"cell_size": 99}, {"layers": {"food": np.ones(8)}}:
        other = Landscape(**LAND.plain() | change)
        assert other != LAND and fingerprint({"m": Voles(other)}) != fingerprint({"m": Voles()})
    with pytest.raises(ValueError, match="read-only"):
        LAND.layers["food"][0] = 2


def test_coarsening_keeps_the_corner_and_merges_open_cells_only():
    coarse = LAND.coarsen(2, "mean")
    assert coarse.mask.tolist() == [[True, True], [True, False]] and coarse.bounds == (1000, 4600, 1400, 5000)
    assert coarse.layers["food"] == pytest.approx([7 / 3, 4, 6.5])
    assert LAND.coarsen(2, "sum", open_share=0).layers["food"].tolist() == [7, 8, 13, 8]
    classes = Landscape(MASK, layers={"cover": [9, 2, 5, 9, 3, 4, 4, 1]})
    assert classes.coarsen(2, {"cover": "mode"}).layers["cover"].tolist() == [9, 3, 4]
    with pytest.warns(UserWarning, match="if they are classes"):
        classes.coarsen(2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Landscape(MASK * 0), "every cell is masked"),
        (lambda: Landscape(MASK * 2), "as in height > 0"),
        (lambda: Landscape("island.tif"), "use read_landscape"),
        (lambda: Landscape(MASK, layers={"a": MASK.T}), "the mask's shape"),
        (lambda: Landscape(MASK, layers={"a": np.where(MASK, np.nan, 1)}), "no value in 8 open cells"),
        (lambda: LAND.layers["fod"], "did you mean 'food'"),
        (lambda: LAND.moves(radius=2), "in the map's units"),
        (lambda: LAND.moves().split(AGENTS, habitat=-np.ones(8)), "the weight -1"),
        (lambda: LAND.moves().split(AGENTS, habitat=np.ones(3)), "each of the 8 cells"),
        (lambda: LAND.move(StateSpace({"cell": 3}).agents(), 1), "landscape.coordinates"),
        (lambda: LAND.project(1, 50), "no coordinate system"),
    ],
)
def test_slips_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
