"""The likelihood of a test with false positives, and the groups for which it is refused."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from abm_models import Bernoulli, Fixed, InputError, Model, Observation, Observations, OneOf


@dataclass(frozen=True)
class Pens(Model):
    size: int = 4
    extra: str = ""

    def states(self):
        return {"pen": 2, "status": ["S", "I"]}

    def actions(self, agents):
        extras = {"death": [], "move": agents.replace(pen=1 - agents.pen), "birth": [agents, agents]}
        return {
            "stay": agents,
            "infection": agents.replace(status="I"),
            "other": extras.get(self.extra, agents),
        }

    def rule(self, agents, sensed):
        return {"stay": 0.5, "infection": 0.5}

    def start(self, agents):
        random = {"coin": Bernoulli(0.5), "either": OneOf(0.25)}
        return random.get(self.extra, Fixed(self.size * (agents.status == "S")))

    def arrivals(self, agents, time):
        return Fixed(1) if self.extra == "arrivals" and time == 2 else None


def noise_of(model, time=1, **keywords):
    return Observations(model, [Observation(time, **{"status": "I", "false_positive": 0.1} | keywords)])[
        0
    ].noise


def law(true, detection, rate):
    """The distribution of the report, from every outcome of four tests."""
    outcomes = np.array(list(itertools.product([0, 1], repeat=4)))
    chances = stats.bernoulli.pmf(outcomes, np.where(np.arange(4) < true, detection, rate)).prod(axis=1)
    return np.bincount(outcomes.sum(axis=1), chances)


@pytest.mark.parametrize(("detection", "rate"), list(itertools.product([0, 0.7, 1], [0, 0.2, 1])))
def test_the_likelihood_and_its_support(detection, rate):
    values, laws = {"se": detection, "fp": rate}, np.array([law(true, detection, rate) for true in range(5)])
    reports = [({"count": count}, [count]) for count in range(5)]
    reports += [({"at_least": 1}, [1, 2, 3, 4]), ({"at_least": 2, "at_most": 3}, [2, 3])]
    for report, counts in reports:
        noise = noise_of(Pens(), pen=0, detection="se", false_positive="fp", **report)
        expected = np.append(laws[:, counts].sum(axis=1), 0)
        assert np.allclose(np.exp(noise.log_likelihood(np.arange(6), values)), expected)
        if len(possible := np.flatnonzero(expected)):
            assert noise.support(values) == (possible[0], possible[-1])


def test_simulated_reports():
    reports = noise_of(Pens(), count=0, pen=0, detection=0.7).draw(np.full(4000, 1), np.random.default_rng(1))
    assert (
        stats.chisquare(
            np.bincount(np.minimum(reports, 3)), 4000 * np.add.reduceat(law(1, 0.7, 0.1), range(4))
        ).pvalue
        > 1e-3
    )


def test_the_group_is_the_same_agents_in_any_status():
    assert noise_of(Pens(), count=1, pen=0).tested == 4
    assert noise_of(Pens(extra="move"), count=1).tested == 8
    assert noise_of(Pens(extra="either"), count=1).tested == 1
    assert [noise_of(Pens(extra="arrivals"), time, count=1, pen=0).tested for time in (1, 2)] == [4, 6]
    seen = Observations(Pens(), [Observation(1, 1, status="I", false_positive=0.1)])
    assert (Observations.of(Pens(size=3), seen)[0].noise.tested, seen[0].noise.tested) == (6, 8)


@pytest.mark.parametrize("extra", ["death", "move", "birth", "coin", "either"])
def test_a_group_whose_size_may_vary_is_refused(extra):
    with pytest.raises(InputError, match="fix the number of agents tested"):
        noise_of(Pens(extra=extra), count=1, pen=0)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"status": "*"}, "needs the status"),
        ({"count": 9}, "more positives"),
        ({"action": "infection"}, "binomial count of agents"),
        ({"noise": "poisson"}, "binomial count of agents"),
        ({"false_positive": 1.5}, "between 0 and 1"),
    ],
)
def test_other_refusals(keywords, message):
    with pytest.raises(InputError, match=message):
        noise_of(Pens(), **{"count": 1} | keywords)
