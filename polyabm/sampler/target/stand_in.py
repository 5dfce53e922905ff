"""A small table in place of a rule that none can hold: one with time, real weights or too many readings.

It knows only whether each sensor counts nobody or somebody, and has typical probabilities for each case. It
is meant never to be 0 where the rule is not, so its polyhedron holds every trajectory. Whoever moves on it
must correct by the rule itself, and check that.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from abm_models import Model
from abm_models.language.compiled.programs import Program, distinct_rows
from abm_models.language.compiled.rule import CompiledRule
from abm_models.language.compiled.sensing import Sensing
from abm_models.language.structure import Structure, unchecked_probabilities
from abm_models.language.tables import RuleTable
from polyabm.sampler.target.pilot import Pilot

_MOST_SENSORS = 5
_ENTRIES_PER_EVENT = 12  # a wider sensor would cost more than all the rest of the polyhedron
_SAMPLES, _PILOT_SAMPLES, _MOST_SAMPLES = 48, 20_000, 2_000_000
_LEAST = 1e-4
_ZERO = ("literal", float(0).hex())


def _coarse(rule: CompiledRule, sensing: Sensing) -> tuple[Structure, np.ndarray]:
    """The structure whose sensors ask "anybody, in any step?", and a mask of those sensors that it keeps."""
    structure, (starts, targets, _) = rule.structure, sensing.by_form
    rows = np.repeat(np.arange(len(starts) - 1) % max(sensing.n_forms, 1), np.diff(starts))
    shape = sensing.n_forms, structure.space.size
    forms = sparse.csr_array(
        sparse.csr_array((np.ones(len(rows)), (rows, targets)), shape) > 0, dtype=np.int64
    )
    widths = (np.append(np.diff(forms.indptr), 0)[sensing.form_of] * rule.reads).sum(axis=0)
    kept = widths <= _ENTRIES_PER_EVENT * structure.leaves_space.size
    kept &= np.cumsum(kept) <= _MOST_SENSORS
    form_of = np.where(rule.reads & kept, sensing.form_of, -1)
    used, renumbered = np.unique(form_of[form_of >= 0], return_inverse=True)
    form_of[form_of >= 0] = renumbered
    whole = {"real": (False,) * len(kept), "timed_rule": False, "timed_sensors": False}
    caps = np.ones(len(used), dtype=np.int64)
    return replace(structure, forms=forms[used], caps=caps, form_of=form_of, **whole), kept  # type: ignore[arg-type]


def _conceivable(rule: CompiledRule) -> np.ndarray:
    """(S, A): the actions that tracing does not prove impossible. Without a proof, none."""
    if not (isinstance(rule.code, Program) and rule.symbolic):
        return np.zeros_like(rule.structure.leaves_space)
    outputs = [b.results[1 : 1 + rule.code.n_outputs] for b in rule.code.branches]
    found = [[b.code[i] != _ZERO for i in own] for b, own in zip(rule.code.branches, outputs, strict=True)]
    return np.asarray(np.array(found)[rule.constants[:, 0].astype(int)] & ~rule.structure.leaves_space)


class StandIn:
    """`table` is at the first of the `models`. Its zeros hold at all of them."""

    def __init__(
        self, reason: str, rule: CompiledRule, sensing: Sensing, models: Sequence[Model], pilot: Pilot
    ) -> None:
        self.reason, self._structure, self._steps = reason, rule.structure, rule.steps
        coarse, kept = _coarse(rule, sensing)
        bits, n_cases = kept * 2 ** np.maximum(np.cumsum(kept) - 1, 0), 2 ** int(kept.sum())
        stride = (coarse.form_of >= 0) * bits
        first, kinds = distinct_rows(np.column_stack([rule.classes, stride, sensing.form_of >= 0]))
        states, cases = np.repeat(first, n_cases), np.tile(np.arange(n_cases), len(first))
        somebody, top = (
            (cases[:, None] & bits > 0).astype(np.int64),
            np.ones(len(coarse.caps), dtype=np.int64),
        )
        self.table = RuleTable(coarse, np.zeros(0), kinds * n_cases, stride, top, states, somebody)
        self._same_as = self.table.rows_of(states, somebody)
        self._open = ((somebody * stride[states] > 0) | ~kept) & (sensing.form_of[states] >= 0)
        self._caps = np.append(sensing.caps.max(axis=0, initial=0), 0)[sensing.form_of[states]]
        chosen = np.random.default_rng(0).permutation(len(pilot.states))[:_PILOT_SAMPLES]
        self._seen = pilot.states[chosen], pilot.sensed[chosen], pilot.times[chosen]
        self.pilot = replace(pilot, sensed=(pilot.sensed > 0).astype(np.int64))
        allowed = np.any(
            [self._mean(model, seed, len(models)) > 0 for seed, model in enumerate(models)], axis=0
        )
        allowed |= (
            _conceivable(rule)[states] & np.all((somebody > 0) | (stride[states] == 0), axis=1)[:, None]
        )
        self.allowed = allowed[self._same_as]
        self.table = replace(self.table, probabilities=self.rule(models[0]))

    def _mean(self, model: Model, seed: int = 0, n_models: int = 1) -> np.ndarray:
        """The rule's mean in each row, over the pilot runs and, for a little, readings of every size."""
        rng, n_rows, timed = np.random.default_rng(seed), len(self._open), self._structure.timed_rule
        n = max(min(_SAMPLES, _MOST_SAMPLES // (n_rows * n_models)), 4, 3 * self._steps * timed // n_models)
        rows, times = (
            np.repeat(np.arange(n_rows), n),
            np.tile((seed * n + np.arange(n)) % self._steps, n_rows),
        )
        shape = len(rows), self._open.shape[1]
        sensed = (
            rng.exponential(size=shape) * rng.choice([0, 0.03, 1, 1, 3, 10, 300], shape) * self._open[rows]
        )
        sensed = np.minimum(np.where(self._structure.real, sensed, np.ceil(sensed)), self._caps[rows])
        states, weights = self.table.row_state[rows], np.full(len(rows), 1 / n)
        if seed == 0:
            states, sensed, times = map(np.concatenate, zip((states, sensed, times), self._seen, strict=True))
            rows = np.append(rows, self.table.rows_of(self._seen[0], 1 * (self._seen[1] > 0)))
            weights = np.append(weights, np.ones(len(self._seen[0])))
        found = np.nan_to_num(unchecked_probabilities(model, self._structure, states, sensed, times))
        total = np.stack([np.bincount(rows, weights * column, n_rows) for column in found.T], axis=1)
        return np.asarray(total / np.maximum(total.sum(axis=1, keepdims=True), 1e-300))

    def rule(self, model: Model) -> np.ndarray:
        """(rows, A): typical probabilities under a model."""
        return np.where(self.allowed, np.maximum(self._mean(model)[self._same_as], _LEAST), 0)
