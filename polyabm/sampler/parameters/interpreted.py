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
from polyabm.sampler.parameters.curves import Curves
from polyabm.sampler.parameters.steps import ACCEPTANCE
from polyabm.sampler.target import Target
from polyabm.sampler.target.problem import Setting
from polyabm.sampler.target.situations import Situations
from polyabm.sampler.target.sources import sources_by_time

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
        self.work += _PART_WORK * len(parts)
        return float(total)


def changed_parts(target: Target, members: np.ndarray) -> list[str]:
    """The parts that differ among the trial values, where those differ only in these parameters."""
    first, (model, named) = target.probes[0], target.settings[0]
    others = [
        setting
        for values, setting in zip(target.probes[1:], target.settings[1:], strict=True)
        if np.array_equal(np.delete(values, members), np.delete(first, members))
    ]

    def sources(model: Model) -> list[bytes]:
        return [
            s.value.tobytes() for s in sources_by_time(model, target.structure.space, target.steps).values()
        ]

    rule, start = target.unknowns.rule_at(model, target.steps), sources(model)
    changed = (
        target.sensing.varies
        or any(not np.array_equal(target.unknowns.rule_at(m, target.steps), rule) for m, _ in others),
        any(sources(other) != start for other, _ in others),
        any(values != named for _, values in others),
    )
    return [part for part, differs in zip(PARTS, changed, strict=True) if differs]


class InterpretedBlock:
    """Moves the parameters with these indices."""

    def __init__(self, target: Target, members: np.ndarray, curves: Curves) -> None:
        self._target, self._members, self._curves = target, members, curves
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

        def log_density(free: np.ndarray, parts: Sequence[str]) -> float:
            values = target.unknowns.values(free)
            if not target.unknowns.within_bounds(values):
                return -np.inf
            try:
                return sufficient.log_density(target.unknowns.setting(values), parts) if parts else 0.0
            except ValueError as error:
                position.refuse(error, free)
                return -np.inf

        def rough(own: np.ndarray) -> float:
            return self._curves.rough(free := whole(own))[0] + log_density(free, self._parts)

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
            rise = log_density(free, self._left_out) - log_density(walk.free, self._left_out)
            if self._curves.accepts(walk.free, free, -rng.exponential() - rise):
                walk.free = free
