"""Moving the parameters whose part could not be traced, by calling the model on the statistics.

A reflection, or a short random walk, runs on the parts of the density that they were seen to change. Its end
point is then accepted or rejected by whatever was left out, so the update is exact even if that was wrong.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import xlogy

from abm_models import Model
from abm_models.language.structure import action_probabilities
from abm_models.observations.noise import Noise
from abm_models.runtime.proposals import Walk
from polyabm.sampler.moves.protocol import Position
from polyabm.sampler.parameters.steps import ACCEPTANCE
from polyabm.sampler.target import Target
from polyabm.sampler.target.problem import Setting
from polyabm.sampler.target.situations import Situations
from polyabm.sampler.target.sources import ARGUMENTS, sources_by_time

PARTS = ("rule", "sources", "likelihood")
_WALKS = 0.1  # the least share of updates that walk; the others reflect
_FEW_ACTIONS = 50
_PART_WORK = 3000  # of one call


class Sufficient:
    """What one trajectory says about the parameters. The `situations` have been gathered from it."""

    def __init__(
        self, target: Target, situations: Situations, noises: Mapping[Noise, list[int]], counts: np.ndarray
    ) -> None:
        self._target, self._situations, self._roots = target, situations, target.layout.split(counts)[2]
        values = target.counted @ counts if noises else np.zeros(0)
        self._tallied = [
            (noise, *np.unique(values[rows], return_counts=True)) for noise, rows in noises.items()
        ]
        self._counts = counts
        self.n_actions, self.work = int(situations.arrays()[3].sum()), 0.0

    def _rule(self, setting: Setting) -> float:
        target, situations = self._target, self._situations
        if target.sensing.varies:
            situations.weigh(target.sensing.weights(setting[0]))
            situations.sense_again()
            self.work += len(situations.books.targets)
        states, sensed, times, uses = situations.arrays()
        self.work += 4 * len(states)
        rule = action_probabilities(setting[0], target.structure, states, sensed, times, reached=True)
        return float(xlogy(uses, rule).sum())

    def log_density(self, setting: Setting, parts: Sequence[str] = PARTS) -> float:
        """Those parts of the trajectory's log-density, up to a constant. A refusal raises `ValueError`."""
        total = self._rule(setting) if "rule" in parts else 0.0
        if "sources" in parts:
            sources = sources_by_time(setting[0], self._target.structure.space, self._target.steps)
            total += sum(source.log_probability(self._roots[t]) for t, source in sources.items())
        if "likelihood" in parts:
            total += sum(noise.log_likelihood(true, setting[1]) @ n for noise, true, n in self._tallied)
            if hearing := self._target.hearing:
                total += hearing.log_likelihood(self._counts, setting)
                self.work += hearing.work
        self.work += _PART_WORK * len(parts)
        return float(total)

    def at(self, free: np.ndarray, position: Position, parts: Sequence[str] = PARTS) -> float:
        """The same at a point that the priors allow. A refusal is minus infinity, and the chain is told."""
        try:
            return self.log_density(self._target.setting(free), parts) if parts else 0.0
        except ValueError as error:
            position.refuse(error, free)
            return -np.inf


def changed_parts(target: Target, members: np.ndarray) -> list[str]:
    """The parts that differ among the trial values, where those differ only in these parameters."""
    first, (model, named) = target.probes[0], target.settings[0]
    others = [
        setting
        for values, setting in zip(target.probes[1:], target.settings[1:], strict=True)
        if np.array_equal(np.delete(values, members), np.delete(first, members))
    ]

    def sources(model: Model) -> list[bytes]:
        found = sources_by_time(model, target.structure.space, target.steps).values()
        return [getattr(source, name).tobytes() for source in found for name in ARGUMENTS]

    rule, start = target.unknowns.rule_at(model, target.steps), sources(model)
    changed = (
        target.sensing.varies
        or any(not np.array_equal(target.unknowns.rule_at(m, target.steps), rule) for m, _ in others),
        any(sources(other) != start for other, _ in others),
        any(values != named for _, values in others)
        or bool(target.hearing and target.hearing.parameters[1][members].any()),
    )
    return [part for part, differs in zip(PARTS, changed, strict=True) if differs]


class InterpretedBlock:
    """Moves the parameters with these indices."""

    def __init__(self, target: Target, members: np.ndarray) -> None:
        self._target, self._members = target, members
        self._parts = changed_parts(target, members)
        of_model = any(target.unknowns.names[index] in target.unknowns.of_model for index in members)
        self._left_out = [part for part in (PARTS if of_model else PARTS[2:]) if part not in self._parts]

    def move(
        self, walk: Walk, position: Position, sufficient: Sufficient, rng: np.random.Generator, adapt: bool
    ) -> None:
        """Move the walk's parameters, and in warm-up adapt its factor."""
        target, members, within = self._target, self._members, np.ix_(self._members, self._members)

        def whole(own: np.ndarray) -> np.ndarray:
            free = walk.free.copy()
            free[members] = own
            return free

        def rough(own: np.ndarray) -> float:
            prior = target.unknowns.log_prior(free := whole(own))
            return prior + sufficient.at(free, position, self._parts) if prior > -np.inf else prior

        inner = Walk(before := walk.free[members], walk.factor[within], walk.age)
        # Reflections keep the density level, so they pay only where the trajectory pins the parameters.
        if rng.random() < (0.5 if adapt else _WALKS) + _FEW_ACTIONS / (1 + sufficient.n_actions):
            inner.wander(rough, 2 + 3 * len(members), rng, ACCEPTANCE if adapt else None)
        else:
            inner.reflect(rough, rng)
        if adapt:
            walk.factor, walk.age = walk.factor.copy(), inner.age
            walk.factor[within] = inner.factor
        if inner.free is not before:
            free = whole(inner.free)
            rise = sufficient.at(free, position, self._left_out) - sufficient.at(
                walk.free, position, self._left_out
            )
            if rise > -rng.exponential():
                walk.free = free
