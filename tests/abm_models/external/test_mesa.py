"""The adapter, on Mesa itself: its own examples, and small models with exact answers."""

import copyreg
import gc
import random
import threading
import weakref

import cloudpickle
import mesa
import numpy as np
import pytest
from mesa import examples
from mesa.discrete_space import CellAgent, OrthogonalMooreGrid
from scipy import stats

import pf
from abm_models import InputError, ModelError, Observation
from abm_models.external import from_mesa
from abm_models.external.copying import Snapshot


class Flock(mesa.Model):
    """Each bird survives a step with a chance, and then one may arrive. It uses three generators."""

    def __init__(self, size=5, survival=0.7, seed=None):
        super().__init__(seed=seed)
        self.survival, self.own = survival, np.random.default_rng(seed)
        self.grid = OrthogonalMooreGrid((2, 2), random=self.random)
        for _ in range(size):
            self.arrive()
        self.datacollector = mesa.DataCollector({"birds": lambda _: len(self.agents)})  # a closure

    def arrive(self):
        CellAgent(self).cell = self.grid.all_cells.select_random_cell()

    def step(self):
        for bird in list(self.agents):
            if (self.random, self.rng)[bird.unique_id % 2].random() > self.survival:
                bird.remove()
        if self.own.random() < 0.5:
            self.arrive()


COUNTS = {1: 3, 2: 1, 4: 2}
SEEN = [Observation(time, count, series="birds", detection=0.8) for time, count in COUNTS.items()]


def exact_likelihood(survival):
    sizes, chances = np.arange(11), np.eye(11)[5]
    for time in range(1, 5):
        chances = chances @ stats.binom.pmf(sizes, sizes[:, None], survival)
        chances = (chances + np.roll(chances, 1)) / 2
        chances *= stats.binom.pmf(COUNTS[time], sizes, 0.8) if time in COUNTS else 1
    return chances.sum()


@pytest.mark.parametrize("method", ["bootstrap", "alive"])
def test_the_filter_is_unbiased(method):
    flock = from_mesa(Flock, "birds")
    runs = pf.replicate(flock, SEEN, 24, method=method, n_particles=12, ess_threshold=1, seed=1, jobs=1)
    values = np.exp(runs.log_likelihoods)
    error = values.std() / np.sqrt(len(values))
    assert (
        abs(values.mean() - exact_likelihood(0.7)) < 3.5 * error < abs(values.mean() - exact_likelihood(0.3))
    )


def test_only_duplicates_are_copied_and_each_has_a_future_of_its_own():
    flock, rng = from_mesa(Flock, "birds", size=40), np.random.default_rng(0)
    states = flock.start(3, rng)
    first, _, last = originals = list(states["models"])
    children = flock._branched(states, np.array([0, 2, 2, 2]), rng, spend=True)["models"]
    assert children[0] is first and sum(child is last for child in children) == 1
    assert sum(not any(child is each for each in originals) for child in children) == 2
    for name in ("random", "rng", "own"):
        assert len({getattr(child.model, name).random() for child in children}) == 4
    for child in children:
        assert child.model.grid.random is child.model.agents.random is child.model.random
        for _ in range(8):
            child.advance()
        numbers = [bird.unique_id for bird in child.model.agents]
        assert len(set(numbers)) == len(numbers) and child.next_id > 41


def test_a_copy_keeps_its_own_layers_and_its_cells_attributes():
    model = Flock(seed=1)
    model.grid.create_property_layer("food", 1.0)
    model.grid[1, 1].name = "pond"
    model.grid[0, 0].disconnect(model.grid[1, 1])
    other = Snapshot(model).copy(None)
    other.grid[1, 1].food = 7
    assert other.grid.food.data[1, 1] == 7 and model.grid[1, 1].food == 1
    assert other.grid[1, 1].name == "pond" and len(other.grid[0, 0].neighborhood) == 2


SMALL = {"width": 6, "height": 6}
EXAMPLES = [
    (examples.VirusOnNetwork, "Infected", {"num_nodes": 20, "initial_outbreak_size": 5}),
    (examples.WolfSheep, ["Wolves", "Grass"], SMALL | {"initial_sheep": 20, "grass_regrowth_time": 3}),
    (examples.Schelling, "happy", SMALL),
    (examples.BoltzmannWealth, "Gini", SMALL | {"n": 20}),
    (examples.EpsteinCivilViolence, "quiet", SMALL | {"citizen_vision": 2, "cop_vision": 2}),
    (examples.PdGrid, "Cooperating_Agents", SMALL),
    (examples.ConwaysGameOfLife, {"alive": lambda model: sum(model.agents.get("state"))}, SMALL),
    (examples.BoidFlockers, "average_heading", {"population_size": 10}),
]


@pytest.mark.parametrize(
    ("kind", "reporters", "settings"), EXAMPLES, ids=[row[0].__name__ for row in EXAMPLES]
)
@pytest.mark.filterwarnings("ignore:Random number generator not specified")
def test_mesas_examples_repeat_from_a_seed_and_can_be_copied(kind, reporters, settings):
    model, before = from_mesa(kind, reporters, **settings), random.getstate()
    run = model.simulate(3, seed=1)
    assert np.array_equal(run, cloudpickle.loads(cloudpickle.dumps(model)).simulate(3, seed=1))
    assert not np.array_equal(run, model.simulate(3, seed=2)) and random.getstate() == before
    assert model._check_copies() > 0


def test_events_are_run_as_mesa_would_run_them():
    from mesa.experimental.devs import ABMSimulator

    made = []

    def build(seed, simulator):
        made.append(seed)
        return examples.WolfSheep(8, 8, 30, 3, grass_regrowth_time=3, seed=seed, simulator=simulator)

    run = from_mesa(build, ["Wolves", "Sheep", "Grass"]).simulate(8, seed=1)
    by_hand = build(made[0], simulator := ABMSimulator())
    simulator.run_for(8)
    assert np.array_equal(run, by_hand.datacollector.get_model_vars_dataframe())


def test_no_model_outlives_its_run():
    alive = weakref.WeakSet()

    class Watched(Flock):
        def step(self):
            alive.add(self)
            self.grid[0, 0].get_neighborhood(2)
            super().step()

    flock, classes = from_mesa(Watched, "birds"), len(copyreg.dispatch_table)
    for _ in range(3):
        pf.filter(flock, SEEN, "bootstrap", 10, seed=1)
    for seed in range(30):
        flock.simulate(2, seed)
    gc.collect()
    assert not alive and len(copyreg.dispatch_table) == classes


class Locked(Flock):
    def arrive(self):
        self.lock = threading.Lock()
        super().arrive()


class Tallied(Flock):
    def __init__(self, seed=None):
        Tallied.deaths = 0
        super().__init__(seed=seed)

    def step(self):
        Tallied.deaths += 1
        super().step()


@pytest.mark.parametrize(
    ("kind", "reason"), [(Locked, "cannot be copied .*lock"), (Tallied, "shares something with it")]
)
def test_a_model_that_cannot_be_copied_is_sent_to_whole_runs(kind, reason):
    model = from_mesa(kind, ["birds", "deaths"] if kind is Tallied else "birds")
    with pytest.raises(ModelError, match=f"{reason}.*method='synthetic'"):
        pf.filter(model, SEEN)
    assert model.simulate(2, seed=1)[0, 0] == 5


def test_mistakes_are_named():
    for call, words in [
        (lambda: from_mesa(Flock(), "birds"), "leave out the brackets"),
        (lambda: from_mesa(Flock, "birds", survivl=0.5), "did you mean 'survival'"),
        (lambda: from_mesa(Flock, "birds", seed=1), "a seed of its own"),
        (lambda: from_mesa(Flock, "bird").simulate(1), "did you mean 'birds'"),
        (lambda: from_mesa(Flock, "grid").simulate(1), "must give one number"),
        (
            lambda: pf.filter(from_mesa(Flock, "birds"), SEEN, parameters={"size": 4.5}),
            "whole number for size",
        ),
    ]:
        with pytest.raises(InputError, match=words):
            call()
    assert (
        pf.filter(from_mesa(Flock, "birds"), SEEN, n_particles=8, parameters={"size": 6}, seed=1).ess[0] == 8
    )
