import pickle

import numpy as np
import pytest

from abm_models import Simulator
from abm_models.support.errors import InputError, ModelError
from abm_models.support.parameters import field_names, with_parameters


def start(n_particles, rng):
    return np.ones(n_particles)


def step(states, time, rng, growth):
    return states * growth


def log_density(states, observation, time, **parameters):
    return -((states - observation) ** 2) / parameters["spread"]


def observe(states, time, rng):
    return states


def test_parameters_reach_the_functions_and_survive_copies():
    simulator = Simulator.from_functions(start, step, log_density, observe, growth=2.0, spread=4.0)
    assert field_names(simulator) == ["growth", "spread"]
    assert simulator.simulate(3).tolist() == [1, 2, 4, 8]
    changed = pickle.loads(pickle.dumps(with_parameters(simulator, {"growth": 3.0})))
    assert changed.simulate(2).tolist() == [1, 3, 9]
    assert changed.log_density(np.array([3.0]), 1.0, 0).tolist() == [-1]


def test_mistakes_are_named():
    with pytest.raises(InputError, match=r"step must be a function of \(states, time, rng\).*growth"):
        Simulator.from_functions(start, step, log_density)
    with pytest.raises(InputError, match="no function takes the parameter 'grwth'"):
        Simulator.from_functions(start, observe, observe, grwth=1.0)
    with pytest.raises(InputError, match="cannot be called 'simulate'"):
        Simulator.from_functions(start, observe, log_density, simulate=1.0)
    with pytest.raises(ModelError, match="cannot simulate observations"):
        Simulator.from_functions(start, step, log_density, growth=1.0).simulate(2)
