"""Uneven effort goes where the chains disagree, and leaves the posterior as it is."""

from dataclasses import replace

import numpy as np
import pytest

from abm_models import Observations, PredatorPrey
from abm_models.runtime.kernel import Plan
from abm_models.runtime.runner import Runner
from polyabm.sampler import warmup
from polyabm.sampler.kernel import Sampler
from polyabm.sampler.moves import Lineages
from polyabm.sampler.moves.lineages.effort import refocused
from polyabm.sampler.target import Target
from polyabm.sampler.warmup import population_stakes
from tests.polyabm.sampler.enumeration import assert_matches
from tests.polyabm.sampler.problems import CASES, truth


def test_effort_follows_disagreement_and_reaches_what_is_sensed_there():
    model = PredatorPrey(size=16)
    problem = Target(model, Observations(model, []), 8).problem
    rule = problem.pilot.typical_rule(problem.table)[0]
    means = np.random.default_rng(0).gamma(100, 0.001, (4, 9, 2, 16, 16))
    means[0, 3:6, 0, 3:6, 3:6] += 0.3  # one chain holds a knot of predators
    even = np.ones((9, 512), dtype=np.float32)
    effort = refocused(problem, rule, even, means.reshape(4, 9, 512), even, even).reshape(9, 2, 16, 16)
    assert effort.min() > 0 and effort.max() == 1
    assert effort[4, :, 4, 4].min() > 5 * effort[4, :, 12, 12].max()
    assert np.array_equal(refocused(problem, rule, even, np.zeros((4, 9, 512)), even, even), even)


@pytest.mark.parametrize("raised", ["stakes", "cost"])
def test_of_two_equal_knots_the_one_that_matters_more_or_costs_less_gets_more_effort(raised):
    model = PredatorPrey(size=16)
    problem = Target(model, Observations(model, []), 8).problem
    rule = problem.pilot.typical_rule(problem.table)[0]
    means = np.random.default_rng(0).gamma(100, 0.001, (4, 9, 2, 16, 16))
    means[0, 3:6, 0, 3:6, 3:6] += 0.3
    means[..., 8:, :] = means[..., :8, :]  # the two halves of the torus are alike
    even = np.ones((9, 512), dtype=np.float32)
    uneven = np.ones((9, 2, 16, 16))
    uneven[..., :8, :] = 10
    stakes, spent = (uneven.reshape(9, 512), even) if raised == "stakes" else (even, uneven.reshape(9, 512))
    effort = refocused(problem, rule, even, means.reshape(4, 9, 512), stakes, spent).reshape(9, 2, 16, 16)
    more, less = (4, 12) if raised == "stakes" else (12, 4)
    assert effort[4, 0, more, 4] > 1.5 * effort[4, 0, less, 4]


def test_stakes_are_high_for_a_population_that_varies_little_or_mixes_slowly():
    populations = np.random.default_rng(0).normal(size=(4, 500, 9, 3)) * [10, 10, 3]
    shares = np.tile([0.5, 0.1, 0.5], (9, 1))
    plain, slow, steady = population_stakes(populations, shares).T
    assert slow / plain == pytest.approx(np.full(9, 5), rel=0.1)
    assert steady / plain == pytest.approx(np.full(9, 101 / 10), rel=0.1)
    assert np.array_equal(population_stakes(populations, np.full((9, 3), np.nan)), np.ones((9, 3)))


@pytest.mark.parametrize("name", ["binomial", "twins", "predator-prey"])
def test_uneven_effort_matches_enumeration(name, monkeypatch):
    first_settings = Lineages.first_settings

    def uneven(*arguments):
        settings = first_settings(*arguments)
        effort = np.random.default_rng(0).choice([0.05, 0.4, 1], settings["effort"].shape)
        return settings | {"effort": effort.astype(np.float32)}

    monkeypatch.setattr(Lineages, "first_settings", uneven)
    assert_matches(truth(name), CASES[name].sample(warmup=30, thin=8, keep_trajectories=True))


def test_a_stage_without_flips_does_not_make_them_look_free(monkeypatch):
    first_tuning = warmup.first_tuning
    monkeypatch.setattr(
        warmup, "first_tuning", lambda *arguments: replace(first_tuning(*arguments), period=10)
    )
    model, plan = PredatorPrey(size=16), Plan(1, 1, warmup=4, thin=2)
    run = Runner(plan, 1).warm_up(Sampler(Target(model, Observations(model, []), 8), plan))
    assert run.tuning.units["flips"] < 5
