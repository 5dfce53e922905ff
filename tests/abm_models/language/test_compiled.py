"""The compiled rule and the sensors' weights equal NumPy's, however the model is written."""

import math
import subprocess
import sys
from dataclasses import dataclass, replace

import cloudpickle
import numpy as np
import pytest
from scipy import sparse, special

from abm_models import SIS, CatMouse, ModelError, PredatorPrey, Sensor, competing
from abm_models.language.compiled.rule import compiled_rule
from abm_models.language.compiled.sensing import sensing_of
from abm_models.language.structure import action_probabilities, structure_at, structure_of
from abm_models.support.errors import ChangesShape
from abm_models.support.parameters import get_parameter, with_parameters
from tests.abm_models.language.plots import DISTANCE, Rota, Row, with_rule, with_sensor

NAMES, STEPS = ["alpha", "of_the_noise", "slopes[1]", "slopes[3]"], 8
COVARIATES = np.arange(16).reshape(4, 4) / 16
CLOSED = np.array([0, 0, 1, 1, 0, 0.5, 0, 1])


def changed(model, names):
    own = [name for name in names if name != "of_the_noise"]
    return with_parameters(model, {name: 0.37 * get_parameter(model, name) for name in own})


def assert_equals_numpy(rule, model):
    structure, rng = structure_of(model), np.random.default_rng(5)
    states, times = rng.integers(structure.space.size, size=200), rng.integers(STEPS, size=200)
    sensed = rng.integers(9, size=(200, len(structure.sensors))) * np.where(structure.real, 0.25, 1)
    sensed = np.minimum(sensed, np.append(structure.caps, 0)[structure.form_of[states]])
    expected, rule = action_probabilities(model, structure, states, sensed, times), rule.at(model)
    for logs in (False, True):
        found = rule.probabilities(rule.values(model), states, sensed, times, logs)
        np.testing.assert_allclose(np.exp(found) if logs else found, expected, rtol=1e-12, atol=1e-15)


def in_place(m, a, x, t):
    total = np.zeros(len(a))
    total += m.alpha * x
    total /= 1 + total
    return total


def aliased(m, a, x, t):
    first = second = x * 0.1
    first += 0.1 * (x == 0.75)
    return np.minimum(second, 1)


TRACED = {
    "saturating": lambda m, a, x, t: 1 - (1 - m.alpha) ** x,
    "clipped": lambda m, a, x, t: np.clip(m.alpha * x - 0.1, 0, 0.8) * x.clip(max=1),
    "selected": lambda m, a, x, t: np.select([x > 1, (x > 0.5) & ~(a.plant == 2)], [m.alpha, 0.3], 0.1),
    "logistic": lambda m, a, x, t: special.expit(np.log1p(x) - m.alpha) * special.ndtr(x - 1),
    "seasonal": lambda m, a, x, t: (1 + np.cos(2 * np.pi * t / 7)) * np.tanh(x**2) / 2,
    "weekly": lambda m, a, x, t: ((t - 3) % 3 + (t - 9) // 4 + 3 + x % 0.75) / 9,
    "booleans": lambda m, a, x, t: ((x > 1) + (x > 0.5)) * 0.3 + np.isin(t, [1, 4]).astype(float) / 2,
    "tiny hazards": lambda m, a, x, t: -np.expm1(-m.alpha * x * 0.1**t),
    "interpolated": lambda m, a, x, t: np.interp(x, [0.25, 1, 1.5], [0.1, m.alpha, 0.2]),
    "entries": lambda m, a, x, t: np.minimum(m.slopes[1] * x + m.slopes[0], 1),
    "in place": in_place,
    "a change point": lambda m, a, x, t: m.alpha * np.tanh(x) if t < 3 else 0.1 * (x > 0),
    "a schedule": lambda m, a, x, t: CLOSED[t] * m.alpha * np.tanh(x) * (a.plant != t),
    "a rate for each period": lambda m, a, x, t: m.slopes[t // 2] * np.tanh(x),
    "math on the time": lambda m, a, x, t: math.exp(-t) * m.alpha * np.tanh(x),
}
VECTORS = {
    "by state": lambda m, a, x, t: m.slopes[a.plant] * np.tanh(x),
    "covariates": lambda m, a, x, t: special.expit(COVARIATES @ m.slopes)[a.plant] * np.tanh(x),
}
NOT_SYMBOLIC = {
    "math": lambda m, a, x, t: math.exp(-m.alpha) * np.tanh(x),
    "a branch": lambda m, a, x, t: np.tanh(x) if m.alpha > 0.5 else 0.2 * (x > 1),
    "a test of type": lambda m, a, x, t: np.tanh(x) * (m.alpha if isinstance(m.alpha, float) else 0.9),
}
NOT_TRACED = {
    "a look-up": lambda m, a, x, t: m.alpha * CLOSED[np.minimum(x, 7).astype(int)],
    "a special function": lambda m, a, x, t: special.gammainc(2, m.alpha * x),
    "an alias": aliased,
}


@pytest.mark.parametrize("name", [*TRACED, *VECTORS, *NOT_SYMBOLIC, *NOT_TRACED])
def test_a_rule_equals_numpy_at_other_values_however_it_is_written(name):
    model = replace(
        with_rule((TRACED | VECTORS | NOT_SYMBOLIC | NOT_TRACED)[name]), slopes=np.arange(1, 5) / 9
    )
    rule = compiled_rule(model, NAMES, STEPS)
    assert (rule.reason is not None, not rule.symbolic) == (name in NOT_TRACED, name in NOT_SYMBOLIC), (
        rule.obstacle
    )
    assert_equals_numpy(rule, model)
    assert_equals_numpy(rule, changed(model, NAMES))


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (CatMouse(), ["cat_move"]),
        (PredatorPrey(4), ["prey_eaten", "predator_birth"]),
        (SIS(COVARIATES, *COVARIATES[:3] - 0.5), ["beta_infection[1]"]),
        (Row(), ["alpha", "recovery"]),
    ],
)
def test_whole_models_are_compiled(model, names):
    rule = compiled_rule(model, names, STEPS)
    assert rule.reason is None
    assert_equals_numpy(rule, changed(model, names))


def test_a_rule_knows_what_each_state_uses():
    rule = compiled_rule(Row(), ["recovery", "power", "alpha"], STEPS)
    assert rule.classes.tolist() == rule.classes[:2].tolist() * 4 and rule.classes[0] != rule.classes[1]
    assert rule.reads[:2, 0].tolist() == rule.timed[:2].tolist() == [True, False]
    assert rule.depends[:2].tolist() == [[False, False, True], [True, False, False]]
    assert rule.address == compiled_rule(Row(0.3, 1.1, 0.4), rule.names, 3).address


def test_staying_keeps_its_precision_under_a_great_hazard():
    rule, sensed = compiled_rule(Row(), [], 1), np.array([[100.0], [1e4]])
    situation = np.zeros(0), np.zeros(2, dtype=int), sensed
    assert rule.probabilities(*situation)[0, 0] == pytest.approx(math.exp(-90), rel=1e-12, abs=0)
    assert rule.probabilities(*situation, logs=True)[:, 0] == pytest.approx([-90, -9000])


def test_hazards_are_not_trusted_once_the_probabilities_are_changed():
    class Halved(Row):
        def rule(self, agents, sensed, time):
            chances = competing(infection=sensed.near * (agents.status == "S"))
            chances["infection"] = chances["infection"] / 2
            chances["stay"] = 1 - chances["infection"]
            return chances

    rule = compiled_rule(Halved(), [], STEPS)
    assert rule.reason is None
    assert_equals_numpy(rule, Halved())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (with_rule(lambda m, a, x, t: np.sqrt(1 - x / 3)), "probability nan"),
        (with_rule(lambda m, a, x, t: x / 3), "'stay' probability -0.3"),
        (with_rule(lambda m, a, x, t: special.gammainc(2, 3 - x)), "probability nan"),
        (Row(alpha=-1.0), "'infection' the hazard -1.44"),
    ],
)
def test_an_invalid_result_is_noticed_and_named(model, message):
    rule = compiled_rule(model, [], STEPS)
    for logs in (False, True):
        found = rule.probabilities(np.zeros(0), np.array([2, 2]), np.array([[0.0], [4.0]]), 2, logs)
        assert np.isnan(found).tolist() == [[False] * 3, [True] * 3]
    with pytest.raises(ModelError, match=rf"{message}.*plant=1, status=S\) sensing near=4 in step 2"):
        rule.refuse(model, 2, [4.0], 2)


def test_rules_work_in_another_process():
    model = with_rule(NOT_TRACED["a look-up"])
    rules = [compiled_rule(Row(), ["alpha"], STEPS), compiled_rule(model, ["alpha"], STEPS)]
    situation = np.array([0.4]), np.array([0]), np.array([[2.5]]), 1
    expected = [rule.probabilities(*situation).tolist() for rule in rules]
    script = "import pickle, sys; r, s = pickle.load(sys.stdin.buffer); "
    script += "print([rule.probabilities(*s).tolist() for rule in r])"
    sent = cloudpickle.dumps((rules, situation))
    done = subprocess.run([sys.executable, "-c", script], input=sent, capture_output=True, check=True)
    assert done.stdout.decode().strip() == str(expected)


NEAR = sparse.csr_array(np.where(DISTANCE < 2.2, DISTANCE, 0))
PAIRS = tuple(index[::-1] for index in NEAR.nonzero())


def replaced_data(m, ill):
    weights = NEAR.copy()
    weights.data = np.exp(-m.power * weights.data)
    return Sensor.weighted(ill, weights, "plant")


# Each sensor, whether it is compiled, and the number of its distinct weights if so.
SENSORS = {
    "dense": (lambda m, ill: Sensor.weighted(ill, DISTANCE**-m.power, "plant"), 6),
    "listed": (lambda m, ill: Sensor.weighted(ill, (DISTANCE[PAIRS] ** -m.power, PAIRS), "plant"), 3),
    "replaced data": (replaced_data, 3),
    "marks": (lambda m, ill: Sensor.weighted(np.where(ill, 1, m.power), NEAR, "plant").where(~ill), 6),
    "by scipy": (lambda m, ill: Sensor.weighted(ill, NEAR.power(-m.power), "plant", cap=1), None),
    "shrinking": (
        lambda m, ill: Sensor.weighted(ill, sparse.csr_array(1.0 * (2 * m.power > DISTANCE)), "plant"),
        None,
    ),
}


@pytest.mark.parametrize("name", SENSORS)
def test_weights_follow_the_parameters(name):
    model = with_sensor(SENSORS[name][0])
    sensing = cloudpickle.loads(cloudpickle.dumps(sensing_of(model, ["alpha", "power"], 2)))
    assert sensing.varies and (sensing.formulas and len(sensing.weights(model))) == SENSORS[name][1]
    for other in (model, replace(model, power=0.6)):
        assert_senses(sensing, other, 2)


def assert_senses(sensing, model, steps):
    occupancy = np.random.default_rng(1).integers(3, size=(steps, 8))
    weights, (starts, forms, weight_of) = sensing.weights(model), sensing.by_source
    readings = sensing.readings(weights, occupancy)
    for t, layer in enumerate(sensing.layer_of):
        expected = structure_at(model, structure_of(model), t).sense(occupancy, np.full(8, t), np.arange(8))
        capped = np.append(np.minimum(readings[t], sensing.caps[layer]), 0)
        np.testing.assert_allclose(capped[sensing.form_of], expected)
        spread = np.zeros(sensing.n_forms)
        for state in range(8):
            span = slice(*starts[8 * layer + state :][:2])
            spread[forms[span]] += occupancy[t, state] * weights[weight_of[span]]
        np.testing.assert_allclose(spread, readings[t])


def test_steps_with_the_same_sensors_share_a_layer():
    @dataclass(frozen=True)
    class Regrouped(Rota):
        def sensors(self, agents, time):
            pens = Sensor.total(agents.status == "I", cap=1 + time % 3, by=agents.plant < time % 3)
            return {"pen": pens.where(agents.plant != time % 3), **super().sensors(agents, time)}

    sensing = sensing_of(Regrouped(), ["alpha"], 5)
    assert sensing.layer_of.tolist() == [0, 1, 2, 0, 1] and not sensing.varies
    assert_senses(sensing, Regrouped(), 5)


def test_a_mark_that_begins_at_zero_can_grow():
    model = replace(with_sensor(SENSORS["marks"][0]), power=0.0)
    assert_senses(sensing_of(model, ["power"], 1), replace(model, power=0.5), 1)


def test_values_that_spoil_the_weights_are_refused():
    with pytest.raises(ModelError, match="row 0, column 0 is inf"):
        sensing_of(Row(), ["power"], 1).weights(Row(power=-1.0))
    model = replace(with_sensor(SENSORS["shrinking"][0]), power=0.6)
    with pytest.raises(ChangesShape, match="which agents a sensor can count"):
        sensing_of(model, ["power"], 1).weights(replace(model, power=9.0))
