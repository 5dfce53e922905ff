"""Seeded models and surveys that nobody designed, which combine features as no chosen example does."""

from dataclasses import dataclass

import numpy as np
import pytest

import abm_models as abm
from abm_models import Observation, Observations
from polyabm import ImpossibleObservations
from polyabm.sampler import moves
from tests.polyabm.sampler.access import MOVES, sampler_for
from tests.polyabm.sampler.enumeration import discrepancies
from tests.polyabm.sampler.harness import check_chain, check_move
from tests.polyabm.sampler.problems import LOCAL, Case, log_joint
from tests.polyabm.sampler.test_moves import after_flips, after_sweeps


@dataclass(frozen=True)
class Arbitrary(abm.Model):
    seed: int

    def _rng(self, part):
        return np.random.default_rng([self.seed, part])

    @property
    def size(self):
        return 1 + self.seed % 4

    def states(self):
        return {"s": self.size}

    def actions(self, agents):
        rng = self._rng(0)

        def child(chance):
            states, born = rng.integers(self.size, size=self.size), rng.random(self.size) < chance
            return agents.replace(s=states).where(born)

        return {name: [child(0.8), child(0.25), child(0.05)] for name in "abc"}

    def sensors(self, agents):
        rng, size = self._rng(1), self.size
        return {
            name: abm.Sensor(rng.choice([0, 1, 1, 2], (2, size)), rng.integers(-1, 2, size), cap)
            for name, cap in zip("uv", rng.choice([1, 2, 3, None], 2), strict=True)
        }

    def rule(self, agents, sensed):
        rng, shape = self._rng(2), (self.size, 3, 2, 3)
        weights = (0.2 + rng.random(shape)) * (rng.random(shape) < rng.choice([0.6, 0.85, 1]))
        weights[..., 0] += weights.sum(axis=-1) == 0
        rows = weights[agents.s, sensed.u % 3, np.minimum(sensed.v, 1)]
        return dict(zip("abc", rows.T / rows.sum(axis=1), strict=True))

    def _source(self, agents, rng, mean):
        family = rng.integers(5, size=self.size)
        grouped = (family == 3) * rng.uniform(0.2, 1, self.size)
        independent = abm.Bernoulli(mean * (family < 2)) + abm.Poisson(mean * (family == 2))
        fixed = abm.Fixed((family == 4) * rng.integers(3))
        return independent + fixed + abm.OneOf(grouped / (grouped.sum() or 1))

    def start(self, agents):
        return self._source(agents, self._rng(3), 0.5)

    def arrivals(self, agents, time):
        rng = self._rng(3 + time)
        return self._source(agents, rng, 0.2) if rng.random() < 0.2 else None


@dataclass(frozen=True)
class Contacts(Arbitrary):
    """Agents with a home and a status, whose hazards can be traced. The seed chooses the features."""

    births = property(lambda self: self.seed % 8 >= 6)
    real = property(lambda self: self.seed % 2 == 1)
    homes = property(lambda self: 2 if self.births or self.seed % 5 == 0 else 3)
    statuses = property(lambda self: 2 + (self.seed % 3 == 2 and not self.births))
    size = property(lambda self: self.homes * self.statuses)

    def states(self):
        return {"home": self.homes, "s": self.statuses}

    def actions(self, agents):
        rng = self._rng(0)
        ahead = agents.replace(s=(agents.s + 1) % self.statuses)
        others = [[], agents.replace(s=0), agents.replace(s=0), agents.replace(home=(agents.home + 1) % 2)]
        return {"stay": agents, "a": ahead, "b": [agents, ahead] if self.births else others[rng.integers(4)]}

    def _sensors(self, agents, rng):
        weights = rng.choice([0, 1, 1, 2], (self.homes, self.homes))
        weights = weights * rng.random(weights.shape) if self.real else weights
        return {
            "u": abm.Sensor.weighted(agents.s == 1, weights, "home", rng.choice([None, None, 1])),
            "v": abm.Sensor.total(agents.s == self.statuses - 1),
        }

    def sensors(self, agents):
        return self._sensors(agents, self._rng(1))

    def _hazards(self, agents, sensed):
        rng, shape = self._rng(2), (2, 3, self.statuses)
        rates = rng.uniform(0.2, 0.8, shape) * (rng.random(shape) < np.array([[0.6], [0.6], [0.2]]))
        rates[0, 1, 0], rates[1] = 0.6, rates[1] / (2 + 4 * self.births)
        hazards = (r[0][agents.s] + r[1][agents.s] * sensed.u + r[2][agents.s] * sensed.v for r in rates)
        return dict(zip("ab", hazards, strict=True))

    def rule(self, agents, sensed):
        return abm.competing(**self._hazards(agents, sensed))

    def start(self, agents):
        if self.seed % 5 == 0:
            return self._source(agents, self._rng(3), 0.25)
        chances = self._rng(3).dirichlet([4] * self.statuses, self.homes)
        return abm.OneOf(chances[agents.home, agents.s], by="home")

    def arrivals(self, agents, time):
        return (
            abm.Bernoulli(0.3 * (agents.s + agents.home == 0)) if self.seed % 7 == 3 and time == 1 else None
        )


@dataclass(frozen=True)
class TimedContacts(Contacts):
    def sensors(self, agents, time):
        return self._sensors(agents, self._rng(1 + 10 * time * (self.seed % 3 == 0)))

    def rule(self, agents, sensed, time):
        hazards = self._hazards(agents, sensed)
        return abm.competing(a=hazards["a"] * (1.5 - 0.5 * time), b=np.where(time == 1, 0, hazards["b"]))


def random_case(seed, kind=Arbitrary, miscounts=0.2):
    """Reports of a simulation, now and then miscounted, so that some surveys are impossible."""
    rng, model = np.random.default_rng(seed), kind(seed)
    run, observations = abm.simulate(model, int(rng.integers(1, 4)), rng), []
    for _ in range(rng.integers(4)):
        one_state = np.eye(model.size)[rng.integers(model.size)]
        where = {"weights": one_state if rng.random() < 0.5 else rng.integers(3, size=model.size)}
        where |= {"action": ["a", "b"][: rng.integers(1, 3)]} if rng.random() < 0.25 else {}
        time = rng.integers(run.steps + ("action" not in where))
        n = Observations(model, [Observation(time, 0, **where)]).true_counts(run)[0] + (
            rng.random() < miscounts
        )
        reports = [
            {"count": n},
            {"count": n},
            {"count": rng.binomial(n, 0.7), "detection": 0.7},
            {"count": rng.poisson(n), "noise": "poisson"},
            {"at_least": n // 2, "at_most": n + 1},
        ]
        observations.append(Observation(time, **where, **reports[rng.integers(len(reports))]))
    return Case(model, observations, run.steps, fermionic=seed % 5 == 0 and kind is Arbitrary)


def check(seed, n_chains=500):
    case = random_case(seed)
    options = {"moves": [LOCAL, "flips"][seed % 3 == 0], "draws": 8, "warmup": 10, "thin": 3}
    if case.exact.evidence == 0:
        with pytest.raises(ImpossibleObservations):
            case.sample(**options)
        return
    draws = case.exact.vectors(case.sample(**options, keep_trajectories=True))
    assert all(np.isfinite(log_joint(case, vector)) for vector in draws[:, -1])
    for _, after in (after_sweeps(case, MOVES, n_chains, 6), after_flips(case, n_chains)):
        assert not discrepancies(case.exact, after[:, None], independent_chains=True)


@pytest.mark.parametrize("seed", range(16))
def test_a_random_problem_is_sampled_exactly_or_proved_impossible(seed):
    check(seed)


@pytest.mark.parametrize("seed", range(16))
def test_every_move_that_applies_and_the_default_mixture_agree_with_enumeration(seed, monkeypatch):
    """The mixture runs from one start, so a part of the posterior that it cannot reach shows."""
    case = random_case(seed, TimedContacts if seed % 4 >= 2 else Contacts, miscounts=0)
    target = sampler_for(case, ["flips"]).target
    for kind in moves.MOVES:
        if not (move := kind(target, True)).declines():
            units = 100 if getattr(move, "whole", False) else 3
            assert not check_move(case, [kind.name], units, n_chains=300, least_moved=0), kind.name
    monkeypatch.setattr(moves, "MOVES", [kind for kind in moves.MOVES if not kind.draws_exactly])
    leader = sampler_for(case).moves[0]
    assert not check_chain(case, [], units=4 if leader.name != "flips" else 40)
