"""Shared patterns say the same as the tables that they stand for."""

from collections import Counter

import numpy as np
import pytest

from abm_models import Observations, PredatorPrey
from polyabm.sampler.moves.lineages.patterns import shared_patterns
from polyabm.sampler.target import Target
from tests.polyabm.sampler.problems import CASES

MODELS = {"grid": PredatorPrey(size=6)} | {type(case.model).__name__: case.model for case in CASES.values()}


def problem_of(model):
    return Target(model, Observations(model, []), 1).problem


@pytest.mark.parametrize("name", MODELS)
def test_patterns_give_every_action_its_children(name):
    problem = problem_of(MODELS[name])
    pattern, tables = shared_patterns(problem)
    children = problem.structure.children
    n_states, n_actions, _ = children.shape
    for state, action in np.ndindex(n_states, n_actions):
        first, end = tables["litters"][pattern[state] * n_actions + action :][:2]
        found = tables["offspring"][first:end] + state - n_states
        assert found.tolist() == [child for child in children[state, action] if child >= 0]


@pytest.mark.parametrize("name", MODELS)
def test_patterns_tell_every_watcher_of_the_agents_that_it_senses(name):
    problem = problem_of(MODELS[name])
    pattern, tables = shared_patterns(problem)
    table, forms = problem.table, problem.structure.forms.toarray()
    expected, found = Counter(), Counter()
    for watcher, sensor in zip(*np.nonzero(table.stride), strict=True):
        form = problem.structure.form_of[watcher, sensor]
        for state in np.flatnonzero(forms[form]):
            expected[state, watcher, forms[form, state], table.top[form], table.stride[watcher, sensor]] += 1
    for state, own in enumerate(tables["patterns"][pattern]):
        for seen in tables["seen"][own["first"] : own["end"]]:
            for watching in tables["watchers"][seen["first"] : seen["end"]]:
                watcher = state + seen["shift"] + watching["shift"]
                found[state, watcher, seen["weight"], seen["top"], watching["stride"]] += 1
    assert found == expected


def test_a_larger_grid_needs_no_more_patterns():
    small, large = (shared_patterns(problem_of(PredatorPrey(size=size)))[1] for size in (8, 16))
    assert len(large["patterns"]) == len(small["patterns"]) < 2 * 8 * 8
