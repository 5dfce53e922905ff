"""The model interface: faulty models are refused by name, and tables say what the rule says."""

from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
import pytest

import abm_models as abm
from abm_models import InputError, LimitError, ModelError, Sensor
from abm_models.language.states import StateSpace
from abm_models.language.structure import action_probabilities, structure_of
from abm_models.language.tables import tabulate
from tests.polyabm.sampler.problems import Contagion, Fractions, Parity, Ring


@dataclass(frozen=True)
class Made(abm.Model):
    """A model whose parts are its fields."""

    acts: Any = lambda a: {"stay": a, "die": []}
    chances: Any = lambda a, sensed: {"stay": 0.9, "die": 0.1}
    senses: Any = lambda a: {}
    begins: Any = lambda a: abm.Fixed(1)
    coordinates: Any = (("species", ("fox", "hare")), ("x", 3))

    def states(self):
        return dict(self.coordinates)

    def actions(self, agents):
        return self.acts(agents)

    def sensors(self, agents):
        return self.senses(agents)

    def rule(self, agents, sensed):
        return self.chances(agents, sensed)

    def start(self, agents):
        return self.begins(agents)


def dying(value):
    return lambda a, sensed: {"stay": 0.9, "die": np.where((a.species == "hare") & (a.x == 1), value, 0.1)}


def ahead(agents):
    return agents.replace(x=agents.x + 1)


HARE = r"\(species=hare, x=1\)"
FAULTS = [
    (Made(chances=dying(0.2)), rf"sum to 1.1 for the state {HARE} \(stay=0.9, die=0.2\)"),
    (Made(chances=dying(np.nan)), f"'die' probability nan for the state {HARE}"),
    (Made(chances=dying(-0.1)), f"'die' probability -0.1 for the state {HARE}"),
    (Made(acts=lambda a: {"stay": ahead(a), "die": []}), r"'stay' has an outcome outside.*species=fox, x=2"),
    (
        Made(acts=lambda a: {"stay": a.replace(species="hair"), "die": []}),
        "unknown species 'hair'; did you mean",
    ),
    (Made(chances=lambda a, sensed: {"stay": 1, "die": a.species == "Fox"}), "'Fox'; did you mean 'fox'"),
    (Made(chances=lambda a, sensed: {"stay": a.species != "hares"}), "'hares'; did you mean 'hare'"),
    (Made(begins=lambda a: abm.Fixed(a.species == 1)), "unknown species 1; choose from 'fox', 'hare'"),
    (Made(senses=lambda a: {"n": Sensor.total(np.isin(a.species, ["fox", "hair"]))}), "species 'hair'"),
    (Made(acts=lambda a: {"stay": a.x}), "the action 'stay' must result in agents"),
    (Made(acts=lambda a: [a]), r"actions\(\) must map names"),
    (Made(acts=lambda a: {"stay": a.replace(specie="fox")}), "did you mean 'species'"),
    (Made(chances=lambda a, sensed: {"stya": 1}), "unknown action 'stya'; did you mean 'stay'"),
    (Made(chances=lambda a, sensed: {"stay": [0.5, 0.5]}), "must give 'stay' one number, or one for each"),
    (Made(chances=lambda a, sensed: [1, 0]), r"rule\(\) must map actions"),
    (Made(senses=lambda a: {"near": Sensor.at(ahead(a))}), r"\(species=fox, x=2\) looks outside"),
    (Made(senses=lambda a: {"near": Sensor.at(a, weights=[0.5])}), "weights must be whole numbers"),
    (Made(senses=lambda a: {"near": a}), "the sensor 'near' must be a Sensor"),
    (Made(begins=lambda a: abm.Bernoulli(a.x)), r"probability is 2 for \(species=fox, x=2\)"),
    (Made(begins=lambda a: abm.Fixed(0.5)), "must be a whole number"),
    (Made(begins=lambda a: abm.Poisson([1, 2])), r"in start\(\), the Poisson mean must be one number"),
    (Made(begins=lambda a: abm.OneOf(0.5, by="species")), "sum to 1.5"),
    (Made(begins=lambda a: abm.Fixed(1) + abm.Poisson(a.x)), r"both place agents in \(species=fox, x=1\)"),
    (Made(begins=lambda a: 0.5), r"start\(\) must return Bernoulli"),
    (Made(coordinates=[("time", 3)]), "'time' has another use"),
    (Made(coordinates=[("x", [1, 1])]), "repeats a label"),
    (Made(coordinates=[("x", 0)]), "x is empty"),
]


@pytest.mark.parametrize(("model", "message"), FAULTS)
def test_a_faulty_model_is_refused_with_the_place_named(model, message):
    with pytest.raises(ModelError, match=message):
        abm.simulate(model, 1, seed=0)


def test_labels_compare_as_plain_arrays_do():
    species = StateSpace({"species": {"vole", "fox", "hare"}}).agents().species
    assert species.tolist() == ["fox", "hare", "vole"]
    assert type(species == "fox") is np.ndarray and (species != "fox").tolist() == [False, True, True]
    assert (species == species[::-1]).tolist() == [False, True, False]
    assert np.isin(species, {"fox", "vole"}).tolist() == [True, False, True]
    assert (np.char.upper(species) == "FOX").tolist() == [True, False, False]
    assert not (np.asarray(species) == "stoat").any()


def dying_by(chance):
    return lambda a, sensed: {"die": (p := chance(a, sensed)), "stay": 1 - p}


NOISE = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"chances": dying_by(lambda a, sensed: NOISE.random())}, "two answers"),
        ({"chances": dying_by(lambda a, sensed: 0.5 * (a.species == "fox").any())}, "two answers"),
        ({"chances": dying_by(lambda a, sensed: 1 / len(a))}, "two answers"),
        ({"chances": dying_by(lambda a, sensed: sensed.near / (1 + sensed.near.max()))}, "two answers"),
        ({"begins": lambda a: abm.Fixed(NOISE.poisson(50, len(a)))}, r"start\(\) gives another answer"),
    ],
)
def test_code_that_is_random_or_looks_across_agents_is_refused(parts, message):
    class Unchecked(Made):
        pass

    model = Unchecked(senses=lambda a: {"near": Sensor.total(a.species == "hare")}, **parts)
    with pytest.raises(ModelError, match=message):
        abm.simulate(model, 1, seed=0)


def test_a_misspelt_method_and_an_ignored_default_are_refused():
    class Misspelt(Made):
        def arrival(self, agents, time):
            return abm.Poisson(1)

    class Undecorated(abm.PredatorPrey):
        prey_death: float = 0.3

    @dataclass(frozen=True)
    class Untyped(abm.PredatorPrey):
        prey_death = 0.3

    @dataclass(frozen=True, slots=True)
    class Right(abm.PredatorPrey):
        prey_death: float = 0.3

    with pytest.raises(ModelError, match=r"arrival\(\) but no arrivals\(\)"):
        abm.simulate(Misspelt(), 1)
    for wrong in (Undecorated, Untyped):
        with pytest.raises(ModelError, match="sets prey_death, but the inherited default"):
            abm.simulate(wrong(size=3), 1)
    assert structure_of(Right(size=3)).space.size == 18


def test_pythons_own_errors_in_a_rule_come_with_advice():
    with pytest.raises(ValueError, match="where for 'if'"):
        abm.simulate(Made(chances=lambda a, sensed: {"stay": 1 if a.x > 0 else 0}), 1)
    with pytest.raises(AttributeError, match="no sensor 'neer'; did you mean 'near'"):
        abm.simulate(Made(senses=lambda a: {"near": Sensor.at(a)}, chances=lambda a, sensed: sensed.neer), 1)


def test_a_table_bars_just_the_readings_at_which_the_rule_is_invalid():
    model = Made(
        senses=lambda a: {"near": Sensor.at(a)},
        chances=lambda a, sensed: {"die": 0.3 * sensed.near, "stay": 1 - 0.3 * sensed.near},
    )
    assert tabulate(model, 9).probabilities.sum(axis=1) == pytest.approx([1] * 4 + [0] * 6)


def test_a_table_too_large_to_build_is_refused():
    model = Made(senses=lambda a: {name: Sensor.at(a) for name in "abcd"})
    with pytest.raises(LimitError, match=r"largest for the state \(species=fox, x=0\), sensing a up to 500"):
        tabulate(model, 500)


def test_a_class_is_not_a_model():
    with pytest.raises(InputError, match="call it to make one"):
        abm.simulate(Ring, 1)


@pytest.mark.parametrize("model", [Ring(cap=None), Parity(), Contagion(), Fractions(), abm.PredatorPrey(4)])
def test_the_table_gives_each_agent_the_rules_own_probabilities(model):
    structure, table = structure_of(model), tabulate(model, 12)
    occupancy = np.random.default_rng(0).poisson(0.7, (50, structure.space.size))
    batch, states = np.nonzero(occupancy)
    expected = action_probabilities(model, structure, states, structure.sense(occupancy, batch, states))
    assert np.array_equal(table.probabilities[table.rows(occupancy)[batch, states]], expected)
    assert np.array_equal(table.revalued(model).probabilities, table.probabilities)


def test_states_that_behave_alike_share_their_rows():
    assert len(tabulate(abm.PredatorPrey(), 5).probabilities) == 4


def readings(sensor):
    return np.where(sensor.form_of[:, None] >= 0, sensor.forms.toarray()[sensor.form_of], 0).tolist()


def test_sensors_count_what_they_say():
    line, agents = abm.Grid(3, 1, wrap=False), StateSpace({"y": 1, "x": 3}).agents()
    assert readings(Sensor.at(line.neighbours(agents))) == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    weighted = Sensor.at([agents, line.move(agents, dx=1)], weights=np.array([1, 2]))
    assert readings(weighted.where(agents.x > 0)) == [[0, 0, 0], [0, 1, 2], [0, 0, 3]]
    assert readings(Sensor.total([1, 2, 1], by=["a", "b", "a"])) == [[1, 0, 1], [0, 2, 0], [1, 0, 1]]


def test_a_directed_network_is_followed_and_sensed_along_its_edges():
    network = abm.Network(nx.DiGraph([("a", "b"), ("a", "c"), ("c", "a")]))
    agents = StateSpace(network.coordinates).agents()
    assert network.degree(agents).tolist() == [2, 0, 1]
    assert [network.move(agents, edge).node.tolist() for edge in (0, 1)] == [list("bba"), list("cbc")]
    assert readings(network.count_neighbours(agents)) == [[0, 1, 1], [0, 0, 0], [1, 0, 0]]
