"""Uneven effort goes where the chains disagree, and leaves the posterior as it is."""

from dataclasses import replace

import numpy as np
import pytest

from abm_models import Observations, PredatorPrey
from polyabm.sampler import run
from polyabm.sampler.engine import build_engine
from polyabm.sampler.moves.lineages.effort import population_stakes, refocused
from tests.polyabm.sampler.enumeration import assert_matches
from tests.polyabm.sampler.problems import CASES, truth


def test_effort_follows_disagreement_and_reaches_what_is_sensed_there():
    model = PredatorPrey(size=16)
    problem = build_engine(model, Observations(model, []), 8).problem
    means = np.random.default_rng(0).gamma(100, 0.001, (4, 9, 2, 16, 16))
    means[0, 3:6, 0, 3:6, 3:6] += 0.3  # one chain holds a knot of predators
    even = np.ones((9, 512), dtype=np.float32)
    effort = refocused(problem, even, means.reshape(4, 9, 512), even, even).reshape(9, 2, 16, 16)
    assert effort.min() > 0 and effort.max() == 1
    assert effort[4, :, 4, 4].min() > 5 * effort[4, :, 12, 12].max()
    assert np.array_equal(refocused(problem, even, np.zeros((4, 9, 512)), even, even), even)


@pytest.mark.parametrize("raised", ["stakes", "cost"])
def test_of_two_equal_knots_the_one_that_matters_more_or_costs_less_gets_more_effort(raised):
    model = PredatorPrey(size=16)
    problem = build_engine(model, Observations(model, []), 8).problem
    means = np.random.default_rng(0).gamma(100, 0.001, (4, 9, 2, 16, 16))
    means[0, 3:6, 0, 3:6, 3:6] += 0.3
    means[..., 8:, :] = means[..., :8, :]  # the two halves of the torus are alike
    even = np.ones((9, 512), dtype=np.float32)
    uneven = np.ones((9, 2, 16, 16))
    uneven[..., :8, :] = 10
    stakes, spent = (uneven.reshape(9, 512), even) if raised == "stakes" else (even, uneven.reshape(9, 512))
    effort = refocused(problem, even, means.reshape(4, 9, 512), stakes, spent).reshape(9, 2, 16, 16)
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
    first_tuning = run.first_tuning

    def uneven(*arguments):
        tuning, progress = first_tuning(*arguments)
        effort = np.random.default_rng(0).choice([0.05, 0.4, 1], tuning.effort.shape)
        return replace(tuning, effort=effort.astype(np.float32)), progress

    monkeypatch.setattr(run, "first_tuning", uneven)
    assert_matches(truth(name), CASES[name].sample(warmup=30, thin=8, keep_trajectories=True))


def test_a_stage_without_flips_does_not_make_them_look_free():
    model = PredatorPrey(size=16)
    engine = build_engine(model, Observations(model, []), 8)
    driver = run.Driver(engine, 1, None)
    started = driver.start([np.random.SeedSequence(1)], 60, 1, 2)
    waiting = replace(started, tuning=replace(started.tuning, period=10))
    assert driver.warm_up(waiting, 4, 2, lambda _: True).tuning.blocks < 5
