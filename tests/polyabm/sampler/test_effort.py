"""Uneven effort goes where the chains disagree, and leaves the posterior as it is."""

from dataclasses import replace

import numpy as np
import pytest

from abm_models import Observations, PredatorPrey
from polyabm.chain import run
from polyabm.chain.effort import refocused
from polyabm.chain.engine import build_engine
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
