"""One chain's paths."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from abm_models import InputError, Model, ModelError
from abm_models.language.compiled.rule import CompiledRule
from abm_models.language.structure import Structure, call_rule
from abm_models.support.parallel import check_stop
from abm_models.support.records import record_type
from pf.kernels.stream import new_stream
from polyabm.sampler.moves.paths import sweep
from polyabm.sampler.moves.paths.arrays import NOW, RECENT, Paths
from polyabm.sampler.moves.paths.shared import Layouts, Shared
from polyabm.sampler.moves.protocol import Mover, Position
from polyabm.sampler.refusals import NEAR, count
from polyabm.sampler.target.situations import Panels

_MOST_REMEMBERED = 1 << 13
_STRETCH_WORK = 2e6  # between two looks for Ctrl-C


def _blank(shared: Shared, rule: CompiledRule, counts: np.ndarray) -> Paths:
    """A chain's arrays, for no agents and no parameters yet."""
    roster, wiring, evidence = shared.roster, shared.wiring, shared.evidence
    steps, times, sizes = roster.steps, roster.steps + 1, roster.groups["size"]
    places, ways = int(sizes.max()), int(sizes.max()) * roster.n_actions
    widest = int(sizes[wiring.signatures != 0].max(initial=0)) * roster.n_actions
    remembered = min(1 << (len(roster.slots) * times).bit_length(), _MOST_REMEMBERED) if widest else 0
    lengths: dict[Any, dict[str, int]] = {
        np.float64: {
            "constants": rule.constants.size,
            "parameters": len(rule.names),
            "weights": wiring.n_weights,
            "odds": len(roster.roots),
            "likelihood": shared.tables.starts[-1],
            "factors": evidence.pattern_start[-1],
            "exposure": steps * wiring.n_forms,
            "cached": wiring.n_cached,
            "blocks": times * ways + remembered * widest,
            "onward": (times + 1) * places,
            "mass": times * places,
            "entry": places,
            "scores": ways,
            "probabilities": roster.n_actions,
            **dict.fromkeys(["sensed", "invalid"], wiring.n_sensors),
        },
        np.int64: {
            "amounts": 2 * wiring.n_weights,
            "readings": steps * wiring.n_forms,
            "contexts": wiring.ways["context"].max() + times,
            "values": len(evidence.tallies),
            **dict.fromkeys(["block_of", "changed"], times),
            "faults": ways,
            "change": wiring.n_sensors,
        },
        np.int32: {
            "known": len(counts),
            "path": len(roster.slots) * times,
            "taken": steps * len(wiring.panels) * roster.n_actions,
            "curved": steps * wiring.n_forms,
            "draft": 2 * times,
        },
        record_type(i8="key block"): {"memory": 2 * remembered},
        np.bool_: {"stale": len(roster.groups)},
        np.uint64: {"stream": 1},
        RECENT: {"recent": steps * wiring.n_forms * bool((wiring.lone_reader >= 0).any())},
        NOW: {"now": 1},
    }
    arrays = {name: np.zeros(n, dtype) for dtype, named in lengths.items() for name, n in named.items()}
    arrays["stale"][:] = True
    given: dict[str, Any] = vars(roster) | vars(wiring) | vars(evidence) | arrays
    given |= {name: np.require(v, requirements=["C", "W"]) for name, v in given.items() if np.ndim(v)}
    return Paths(**given, counts=counts, width=rule.constants.shape[1], remembered_width=widest)


def _odds_and_named(position: Position) -> tuple[np.ndarray, Mapping[str, float]]:
    """From the model itself, where no formulas give them."""
    return position.target.root_weights(position.setting[0]).odds, position.setting[1]


def _gives_nan(model: Model, structure: Structure, state: int, sensed: np.ndarray, time: int) -> bool:
    readings = [sensed[[k]].astype(float if real else np.int64) for k, real in enumerate(structure.real)]
    with np.errstate(all="ignore"):
        declared = call_rule(model, structure, np.array([state]), readings, time)
    return any(np.isnan(probability).any() for probability in declared.values())


class PathMover(Mover):
    """Its unit is a sweep, which draws each open stretch of each path once."""

    def __init__(self, layouts: Layouts, held: bool) -> None:
        self._layouts, self._shared, self._held = layouts, layouts.usual, held
        self._rule, self._sweep_work, self._loaded = layouts.target.rule, _STRETCH_WORK, False
        self.paths: Any = None

    def _set_rule(self, position: Position) -> bool:
        """Returns whether the arrays are new: where parameters are not traced, the code too may change."""
        self._rule = rule = position.target.rule.at(position.setting[0])
        shared, work = self._layouts.fitting(rule), self._work
        if fresh := self.paths is None or shared is not self._shared:
            self._shared, self.paths, self._loaded = shared, _blank(shared, rule, position.counts), False
            self._panels = Panels(shared.wiring.panels["state"].astype(np.int64), self.paths.taken)
            self.paths.now[["held", "penalty", "invalid_state", "work"]] = self._held, np.inf, -1, work
        if rule.constants.size != len(self.paths.constants):
            self.paths = replace(
                self.paths, constants=np.zeros(rule.constants.size), width=rule.constants.shape[1]
            )
        self.paths.constants[:], self.paths.now["address"] = rule.constants.ravel(), rule.address
        return fresh

    def _set_weights(self, position: Position) -> None:
        sensing, paths = position.target.sensing, self.paths
        weights = sensing.formulas.table(paths.parameters) if sensing.formulas else None
        weights = sensing.weights(position.setting[0]) if weights is None else weights
        paths.weights[:] = weights[: paths.n_weights]

    def reweigh(self, position: Position) -> None:
        target = position.target
        fresh = (self.paths is None or not target.rule.symbolic) and self._set_rule(position)
        paths, values = self.paths, target.unknowns.values(position.free)
        paths.parameters[:] = values if target.is_compiled else target.rule.values(position.setting[0])
        paths.odds[:], named = target.odds_and_named(values) or _odds_and_named(position)
        self._shared.tables.fill(paths.likelihood, named, fresh)
        if new_weights := fresh or target.sensing.varies:
            self._set_weights(position)
        sweep.reweigh(paths, new_weights)

    def load(self, position: Position, rng: np.random.Generator) -> None:
        if self.paths is None:
            self.reweigh(position)
        self._check_caps(position)
        self.paths.stream[:], self._loaded = new_stream(rng), True
        sweep.load(self.paths)

    def step(self, position: Position, rng: np.random.Generator, n_units: int) -> None:
        if not self._loaded:
            self.load(position, rng)
        while n_units:
            n, before = min(n_units, int(_STRETCH_WORK / self._sweep_work) + 1), self._work
            sweep.sweep(self.paths, n, False)
            n_units, self._sweep_work = n_units - n, (self._work - before) / n + 1
            check_stop()
        self._check_caps(position)
        if self.paths.now["invalid_state"][0] >= 0:
            self._tell_of_invalid_rule(position)

    @property
    def _work(self) -> float:
        return 0.0 if self.paths is None else float(self.paths.now["work"][0])

    def _check_caps(self, position: Position) -> None:
        caps = self._shared.own_caps
        if len(caps) and (full := position.counts[caps["position"]] >= caps["slots"]).any():
            raise InputError(
                f"moves='paths' has room for {caps['slots'][full][0]} agents to enter in one state, "
                "and a chain filled it; raise cap_scale"
            )

    def _tell_of_invalid_rule(self, position: Position) -> None:
        """An invalid probability bars a trajectory, and the verdict says so. A NaN is an error."""
        now, model = self.paths.now[0], position.setting[0]
        situation = int(now["invalid_state"]), self.paths.invalid, int(now["invalid_time"])
        now["invalid_state"] = -1
        if NEAR in position.refusals:
            return count(position.refusals, NEAR)
        try:
            self._rule.refuse(model, *situation)
        except ModelError as error:
            if _gives_nan(model, self._rule.structure, *situation):
                raise
            count(position.refusals, NEAR, str(error))

    def panels(self) -> Panels:
        return self._panels

    def experience(self) -> dict[str, float]:
        return {"work": round(self._work)}
