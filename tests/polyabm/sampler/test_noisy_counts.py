"""Counts under every kind of noise cost about what binomial ones do, and the moves stay exact for them."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest

import abm_models as abm
from abm_models import Observation
from polyabm.sampler.moves.lineages.arrays import SOFT_ANCHOR
from polyabm.sampler.moves.lineages.mover import Forester
from polyabm.sampler.moves.protocol import Conditions
from tests.polyabm.sampler.access import MOVES, exact_counts, forester_of, sampler_for
from tests.polyabm.sampler.enumeration import assert_matches, discrepancies
from tests.polyabm.sampler.problems import Case, Ring
from tests.polyabm.sampler.test_moves import after_sweeps


def seen(n):
    """Some agent was seen, where each has an even chance to be."""
    return math.log1p(-(0.5**n)) if n else -math.inf


def pair_or_more(n):
    return -0.3 * n if n >= 2 else -math.inf


def false_alarms(background):
    return {"noise": "poisson", "detection": 0.9, "background": background}


def cameras(background):
    places = [(1, 0), (2, 1), (3, 1), (3, 2)]
    return Case(Ring(), [Observation(t, 1, site=site, **false_alarms(background)) for t, site in places], 3)


def functions(first):
    return Case(
        Ring(birth=0.25),
        [
            Observation(1, log_likelihood=seen, site=0, action=["birth", "go"]),
            Observation(2, log_likelihood=first, site=1),
            Observation(3, log_likelihood=pair_or_more, site=[0, 2]),
        ],
        3,
    )


def steep(count):
    """More were counted than the model expects, so the guides favour families that reach the counts."""
    return Case(
        Ring(twins=0.15),
        [
            Observation(1, 1, site=0, action="twins", **false_alarms(0.2)),
            Observation(2, count, site=1, **false_alarms(0.5)),
            Observation(2, 1, weights=[0, 0, 2], noise="negative_binomial", dispersion=2.0, background=0.05),
        ],
        2,
    )


def both_anchors(background):
    """Lines to an exact count may pass through cells that only prefer to be occupied."""
    soft = [Observation(t, 1, site=site, **false_alarms(background)) for t, site in [(0, 0), (1, 1), (2, 1)]]
    return Case(Ring(birth=0.25), [*soft, Observation(3, 2, site=2)], 3)


# Each with a target that is a little different.
NOISY = {
    "cameras": (cameras(0.05), cameras(0.15)),
    "functions": (functions(seen), functions(lambda n: 0.0 if n else -math.inf)),
    "steep": (steep(4), steep(2)),
    "both anchors": (both_anchors(0.05), both_anchors(0.2)),
}


@pytest.mark.parametrize("move", [move for move in MOVES if move != "cross"])
@pytest.mark.parametrize("name", NOISY)
def test_each_guided_move_keeps_the_posterior(name, move):
    case = NOISY[name][0]
    before, after = after_sweeps(case, [move])
    assert not discrepancies(case.exact, after[:, None], independent_chains=True)
    assert (before != after).any(), "the move is never accepted, so this shows nothing"


@pytest.mark.parametrize("name", NOISY)
def test_the_moves_alone_reach_the_whole_posterior_and_no_other(name):
    """Invariance would not notice a guide that is 0 where the posterior is not, and this does."""
    (case, wrong), rng = NOISY[name], np.random.default_rng(3)
    mover, counts, draws = forester_of(case), exact_counts(case, 1, rng)[0], []
    mover.load(counts, rng)
    for _ in range(6000):
        mover.sweep(rng, 5)
        mover.store(counts)
        draws.append(counts[: case.exact.size].copy())
    draws = np.array(draws)[None]
    assert not discrepancies(case.exact, draws)
    assert any("not" in line for line in discrepancies(wrong.exact, draws))


@pytest.mark.parametrize("name", NOISY)
def test_the_sampler_matches_enumeration(name):
    case = NOISY[name][0]
    assert_matches(case.exact, case.sample(warmup=30, thin=4, keep_trajectories=True))


def test_cells_are_anchored_where_the_likelihood_needs_or_much_prefers_an_agent():
    observations = [
        Observation(1, log_likelihood=seen, site=0),
        Observation(1, log_likelihood=pair_or_more, site=1),
        Observation(1, log_likelihood=seen, site=[0, 2]),
        Observation(2, 1, site=0, **false_alarms(0.05)),
        Observation(2, 1, site=1, **false_alarms(2.0)),
        Observation(2, 0, site=2, **false_alarms(0.05)),
    ]
    lower = forester_of(Case(Ring(), observations, 2)).forest.cells["lower"]
    assert lower.reshape(3, 3).tolist() == [[0, 0, 0], [1, 2, 0], [SOFT_ANCHOR, 0, 0]]


def test_a_function_that_allows_no_count_is_reported():
    case = Case(Ring(family="OneOf", birth=0.0), [Observation(1, log_likelihood=pair_or_more, site=0)], 1)
    with pytest.raises(abm.InputError, match="no trajectory"):
        case.sample(draws=5)


@dataclass(frozen=True)
class Voles(abm.Model):
    """They wander on a torus, and breed a little faster than they die."""

    def states(self):
        return abm.Grid(9).coordinates

    def actions(self, agents):
        steps = {"left": (-1, 0), "right": (1, 0), "down": (0, -1), "up": (0, 1)}
        moves = {name: abm.Grid(9).move(agents, *step) for name, step in steps.items()}
        return {"die": [], "breed": [agents, agents], **moves}

    def rule(self, agents, sensed):
        return {"die": 0.16, "breed": 0.2, **dict.fromkeys(("left", "right", "down", "up"), 0.16)}

    def start(self, agents):
        return abm.Poisson(0.3)


def _traps():
    truth = abm.simulate(Voles(), steps=8, seed=1).occupancy
    places = [(t, x, y) for t in range(9) for x in (1, 3, 5, 7) for y in (1, 3, 5, 7)]
    return [(int(truth[t, x, y]), {"time": t, "x": x, "y": y}) for t, x, y in places]


SURVEYS = {
    "two cells": [(6, {"time": 8, "x": x, "y": 4}) for x in (2, 5)],
    "traps": _traps(),
    "regions": [(count, {"time": t, "x": range(4)}) for t, count in [(4, 35), (8, 70)]],
    "large totals": [(count, {"time": t}) for t, count in [(5, 150), (8, 250)]],
    "births": [(6, {"time": t, "x": range(3), "y": range(3), "action": "breed"}) for t in (3, 7)],
}
REPORTS = {
    "binomial": lambda n: {"count": n, "detection": 0.9},
    "seldom detected": lambda n: {"count": math.ceil(n / 3), "detection": 0.15},
    "Poisson": lambda n: {"count": n, "noise": "poisson", "detection": 0.9},
    "with a background": lambda n: {"count": n, **false_alarms(0.03)},
    "negative binomial": lambda n: {"count": n, "noise": "negative_binomial", "dispersion": 5.0},
    "presence": lambda n: {"log_likelihood": seen if n else lambda true: -0.7 * true},
    "a user's own": lambda n: {"log_likelihood": lambda true: -2.0 * abs(true - n)},
}


@cache
def sweep_work(survey, report):
    """The work of a sweep under the first guides, which know only the start and so are the worst."""
    observations = [Observation(**REPORTS[report](n), **where) for n, where in SURVEYS[survey]]
    sampler, rng = sampler_for(Case(Voles(), observations, 8), ["lineages"]), np.random.default_rng(1)
    target, lineages = sampler.target, sampler.lineages
    counts = target.layout.counts(sampler._start((0, rng)).rows, target.structure)
    mover = Forester(
        *lineages.prepare(lineages.first_settings(counts), Conditions(target.first_free)).args[:3]
    )
    mover.load(counts, rng)
    mover.sweep(rng, 30)
    return mover.forest.now["work"][0] / 30


@pytest.mark.parametrize("report", list(REPORTS)[1:])
@pytest.mark.parametrize("survey", SURVEYS)
def test_a_sweep_costs_about_what_it_does_under_binomial_noise(survey, report):
    assert sweep_work(survey, report) < 3 * sweep_work(survey, "binomial")
