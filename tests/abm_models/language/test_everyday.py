"""Everyday ways to use a parameter as a plain number are still traced, and mean what they did."""

import math
from dataclasses import dataclass
from functools import cached_property
from math import sqrt

import numpy as np
import pytest
from scipy import special, stats

import abm_models as abm
from abm_models import Observation
from abm_models.runtime.convergence import measure
from polyabm.sampler.target import Target
from tests.polyabm.sampler.problems import Case


def inverse_logit(x):
    return 1 / (1 + math.exp(-x))


@dataclass(frozen=True)
class Pond(abm.Model):
    a: float = 0.0
    rates: tuple = (0.2, 0.3)
    p: float = 0.5

    def __post_init__(self):
        object.__setattr__(self, "p", float(special.expit(self.a)))

    @cached_property
    def leaving(self):
        return min(max(inverse_logit(self.a), 0.4), 0.6) * np.asarray(self.rates, dtype=float)

    def states(self):
        return {"site": 2}

    def actions(self, agents):
        return {"stay": agents, "leave": []}

    def rule(self, agents, sensed):
        assert isinstance(0.5, float) and np.zeros(1, float).dtype == np.float64 and max([1, 2]) == 2
        return {"leave": self.leaving[agents.site], "stay": 1 - self.leaving[agents.site]}

    def start(self, agents):
        return abm.Poisson(np.array([7.389, sqrt(self.rates[1]) * math.log(8, 2)])[agents.site])


SEEN = [Observation(0, n, site=0, detection="p") for n in (6, 7, 6, 7, 7, 7, 6, 7)]


def test_they_are_traced_and_agree_with_the_model():
    target = Target(Pond(), abm.Observations(Pond(), SEEN), 1, {"a": stats.norm(), "rates": stats.uniform()})
    assert target.why_interpreted is None
    for free in np.random.default_rng(0).normal(size=(5, 3)):
        found, expected = target.weights(free), target.weights_at(target.setting(free))
        for name in ("rule", "odds", "likelihood"):
            assert getattr(found, name) == pytest.approx(getattr(expected, name))
    assert Pond.start.__globals__["math"] is math and "float" not in globals()


def test_a_derived_detection_follows_its_parameter():
    prior, a, n = stats.norm(0, 1.5), np.linspace(-4, 8, 300), np.arange(7, 60)[:, None]
    chances = np.prod([stats.binom.pmf(item.noise.count, n, special.expit(a)) for item in SEEN], axis=0)
    weights = prior.pdf(a) * (stats.poisson.pmf(n, 7.389) * chances).sum(axis=0)
    posterior = Case(Pond(), SEEN, 0).sample(priors={"a": prior}, draws=300, warmup=30, thin=5, temper=False)
    found = measure(posterior.parameters["a"])
    assert abs(found["mean"] - a @ weights / weights.sum()) < 4 * found["mcse_mean"]
    assert "Python" not in posterior.data.attrs["why_moves"]
