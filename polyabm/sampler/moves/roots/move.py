"""The roots' moves as a member of the mixture. A unit is `UNIT` steps."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from abm_models import ModelError
from abm_models.language.compiled.formulas import Formulas
from abm_models.runtime.archive import Arrays
from abm_models.runtime.priors.forms import FORM, KNOT
from abm_models.support.limits import check_limit
from polyabm.sampler.moves.protocol import Conditions, Move, Mover, Position, Settings, Stage
from polyabm.sampler.moves.roots import steps
from polyabm.sampler.moves.roots.arrays import NOW, PARAMETER, Flock, Traces, guides, kinds_of
from polyabm.sampler.moves.roots.trials import take_in
from polyabm.sampler.refusals import CHECKED, count
from polyabm.sampler.target.hearing import Hearing
from polyabm.sampler.target.sources import gather_sources, sources_by_time

UNIT = 200
_FIRST_STEP = 0.1
_ADAPTED = (
    "scale",
    "wide_scale",
    "stride",
)  # the steps of two sets of parameters, and of the number of agents
_LEAST_HEARD = 0.02  # of the typical total, which is added to it so that its log is finite
_CHEAP_KINDS = 4  # for each detector's slot: with more, a birth must not compute the start again
_MOST_FIRST_AGENTS = 1e6


def _regressed(covariance: np.ndarray, these: np.ndarray, on: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of some variables on others, and the shape of the residuals as a factor of determinant 1."""
    steady = covariance + np.diag(1e-5 * np.diag(covariance) + 1e-9)
    slopes = np.linalg.solve(steady[np.ix_(on, on)], steady[np.ix_(on, these)]).T
    root = np.linalg.cholesky(steady[np.ix_(these, these)] - slopes @ steady[np.ix_(on, these)])
    return slopes, root / np.exp(np.log(np.diag(root)).sum() / max(len(these), 1))


class Roots(Move):
    name, purpose = "roots", "the agents never act, and only detectors observe them"
    knows = frozenset(
        ["detectors", "sensors", "deaths", "births", "time", "real weights", "sensors that change"]
    )
    irreducible = suffices = True

    @cached_property
    def hearing(self) -> Hearing:
        assert self.target.hearing is not None
        return self.target.hearing

    def declines(self) -> str | None:
        target = self.target
        if target.hearing is None:
            return "there are no detectors"
        children = target.structure.children
        still = children.shape[1:] == (1, 1) and np.array_equal(children.ravel(), np.arange(len(children)))
        if target.steps and not still:
            return "the agents act"
        if len(target.hearing.detectors) < len(target.observations):
            return "not every observation is a detector"
        if not (len(target.sources.cells) and target.sources.free.all()):
            return "the start is not Poisson or Bernoulli"
        return super().declines()

    @cached_property
    def traces(self) -> Traces | None:
        """The formulas, if there are parameters and kernels can follow them."""
        unknowns = self.target.unknowns
        return Traces.of(self.target, self.hearing) if len(unknowns) and unknowns.keep_shape else None

    @property
    def moves_parameters(self) -> bool:  # type: ignore[override]
        return self.traces is not None

    def start_at(self, model: Any) -> Any:
        """The start at a model's parameters."""
        return sources_by_time(model, self.target.structure.space, 0)[0]

    def write(self, counts: np.ndarray, agents: np.ndarray) -> None:
        """Fill a vector of counts from the number of agents in each state."""
        occupancy, events, roots = self.target.layout.split(counts)
        occupancy[:], events[:], roots[0] = agents, agents[:, None], agents

    def find_start(self, rng: np.random.Generator, free: np.ndarray, deadline: float) -> np.ndarray | None:
        """A draw from the start, with one more agent wherever a report has none that can have caused it."""
        setting, counts = self.target.setting(free), np.zeros(self.target.layout.size, dtype=np.int32)
        source, matrix = self.start_at(setting[0]), self.hearing.matrix(setting[0])
        if source.expected.sum() > _MOST_FIRST_AGENTS and free is not self.target.first_free:
            return None
        self.write(counts, agents := source.draw(1, rng)[0])
        while len(unexplained := self.hearing.unexplained(counts, setting)):
            beam = matrix[[self.hearing.detectors.beam_of[unexplained[0]]]] * (
                (source.value > 0) & (agents == 0)
            )
            if not beam.max() > 1e-90:
                return None
            agents[beam.argmax()] += 1
            self.write(counts, agents)
        return counts

    def first_settings(self, counts: np.ndarray) -> Settings:
        n, detectors = len(self.target.unknowns) * self.moves_parameters, self.hearing.detectors
        heard = self.hearing.true(counts, self.target.settings[0][0]).mean() * len(detectors.names)
        shear = {name: np.zeros(n) for name in ("carried", "by_number", "by_heard")}
        scales = {"scale": _FIRST_STEP, "wide_scale": _FIRST_STEP, "stride": 1.0}
        return (
            shear | scales | {"slopes": np.zeros((n, n)), "factor": np.eye(n), "least": _LEAST_HEARD * heard}
        )

    def first_thin(self, n_agents: float) -> float:
        return 1 + 4 * n_agents / (self.target.steps + 1) / UNIT

    def prepare(self, settings: Settings, conditions: Conditions) -> Callable[..., Mover]:
        try:
            model = self.target.setting(conditions.free)[0]
            mean, matrix = self.start_at(model).value, self.hearing.matrix(model)
        except ValueError:  # the median of each parameter need not be valid together
            model = self.target.settings[0][0]
            mean, matrix = self.start_at(model).value, self.hearing.matrix(model)
        possible = np.isin(np.arange(len(mean)), self.target.sources.cells)
        shared = guides(np.maximum(mean, 1e-300) * possible, matrix)
        scales = {name: settings[name] for name in _ADAPTED}
        return partial(RootMover, self, shared, settings, conditions.rate, **scales)

    def retune(self, settings: Settings, total: Arrays, stage: Stage) -> tuple[Settings, float]:
        work, traces = super().retune(settings, total, stage)[1], self.traces
        if traces is None or total["moments"][0] < 10 * len(traces.in_weights) + 30:
            return settings, work
        n = len(traces.in_weights)
        moments = total["moments"].reshape(n + 3, n + 3) / total["moments"][0]
        covariance = (moments - np.outer(moments[0], moments[0]))[1:, 1:]
        wide, others = np.flatnonzero(traces.in_weights), np.flatnonzero(~traces.in_weights)
        learnt = {name: np.zeros_like(settings[name]) for name in ("carried", "slopes", "factor")}
        shear = np.zeros((n, n + 2))
        try:
            carried, learnt["factor"][np.ix_(wide, wide)] = _regressed(covariance, 2 + wide, np.array([0]))
            on = np.append([0, 1], 2 + wide)
            shear[np.ix_(others, on)], learnt["factor"][np.ix_(others, others)] = _regressed(
                covariance, 2 + others, on
            )
        except np.linalg.LinAlgError:  # a chain has run off so far that rounding drowns the others
            return settings, work
        if len(traces.start.constants) > _CHEAP_KINDS * len(self.hearing.detectors.names):
            shear[traces.in_start, :2] = 0
        learnt["carried"][wide], learnt["slopes"] = carried[:, 0], shear[:, 2:]
        learnt |= {"by_number": shear[:, 0], "by_heard": shear[:, 1]}
        return settings | learnt | {"least": _LEAST_HEARD * float(np.exp(moments[0, 2]))}, work


def _code(name: str, formulas: Formulas | None, rows: Any = slice(None)) -> dict[str, Any]:
    constants = np.zeros((0, 1)) if formulas is None else formulas.constants[rows]
    return {
        f"{name}_address": formulas.address if formulas is not None and len(constants) else 0,
        f"{name}_width": constants.shape[1],
        f"{name}_constants": np.require(constants.ravel(), requirements=["W"]),
    }


class RootMover(Mover):
    def __init__(
        self, move: Roots, shared: Arrays, settings: Settings, rate: float, **adapted: float
    ) -> None:
        self._move, target, traces = move, move.target, move.traces
        n = len(target.unknowns) * move.moves_parameters
        parameters, now = np.zeros(n, PARAMETER), np.zeros(1, NOW)
        for name in ("carried", "by_number", "by_heard"):
            parameters[name] = settings[name]
        for name, value in (adapted | {"rate": 0.2 * rate}).items():
            now[name] = value
        now["least"] = max(settings["least"], 1e-100)
        fields: dict[str, Any] = {"entry_of": np.zeros(0, np.int32)}
        fields |= move.hearing.ears(timeless=True) | {name: array.copy() for name, array in shared.items()}
        fields |= self._at(target.settings[0], fields["places"])
        forms, knots = target.unknowns.curves if traces else (np.zeros(0, FORM), np.zeros(0, KNOT))
        n_entries = 0
        if traces:
            parameters["in_weights"], parameters["in_start"] = traces.in_weights, traces.in_start
            parameters["power"], parameters["slope"] = traces.scaling
        if traces and traces.in_weights.any():
            fields |= {name: getattr(traces, name).copy() for name in ("beam_starts", "beam_of", "entry_of")}
            fields["beam_weights"], n_entries = np.zeros(len(traces.entry_of)), len(traces.weights.constants)
        self._flock = Flock(
            **fields,
            **_code("weight", traces.weights if traces and n_entries else None),
            **_code("start", traces.start if traces else None, self._formula_of_kinds),
            **_code("named", traces.named if traces else None, traces and traces.of_names),
            n_named=len(traces.of_names) if traces else 0,
            known=np.zeros(2 * n_entries),
            stamps=np.zeros(2 * n_entries, dtype=np.int64),
            versions=np.zeros(2, dtype=np.int64),
            agents=np.zeros(0, dtype=np.int32),
            parameters=parameters,
            forms=forms.copy(),
            knots=knots.copy(),
            values=np.zeros(n),
            kept_arguments=fields["arguments"].copy(),
            factor=np.array(settings["factor"], dtype=float).ravel(),
            slopes=np.array(settings["slopes"], dtype=float).ravel(),
            moments=np.zeros((n + 3) ** 2 * (rate > 0)),
            scratch=np.zeros(n + 3),
            stream=np.zeros(1, dtype=np.uint64),
            now=now,
        )

    def _at(self, setting: Any, places: np.ndarray) -> dict[str, Any]:
        """The fields that follow the parameters, where the model must be called for them."""
        target, traces = self._move.target, self._move.traces
        formula = traces.of_states if traces else np.arange(len(places))
        kinds, places["kind"], self._formula_of_kinds = kinds_of(target, setting[0], formula)
        return self._move.hearing.ears_at(setting) | {"kinds": kinds}

    def reweigh(self, position: Position) -> None:
        if not self._move.moves_parameters:
            self._flock = replace(self._flock, **self._at(position.setting, self._flock.places))

    def _take_in(self, position: Position, n_steps: int) -> Flock:
        counts = position.counts[: self._move.target.layout.n_states]
        if len(self._flock.agents) < (room := int(counts.sum()) + steps.MOST_BIRTHS * n_steps + 1):
            check_limit("memory_bytes", 16.0 * room, f"sampling {counts.sum():,} agents", "narrow the priors")
            self._flock = replace(self._flock, agents=np.zeros(2 * room, dtype=np.int32))
        flock, states = self._flock, np.flatnonzero(counts)
        flock.now["n_agents"] = len(agents := np.repeat(states, counts[states]))
        flock.agents[: len(agents)] = agents
        flock.parameters["free"] = flock.parameters["trial"] = position.free[: len(flock.parameters)]
        take_in(flock)
        return flock

    def _tell(self, position: Position, n_refused: int) -> None:
        """The model itself says why the first was refused."""
        if CHECKED not in position.refusals:
            target, free = self._move.target, self._flock.parameters["refused"].copy()
            try:
                model = target.setting(free)[0]
                gather_sources(sources_by_time(model, target.structure.space, 0), target.layout.n_states)
                self._move.hearing.matrix(model)
                raise ModelError("the model's numbers overflow")
            except ValueError as error:
                position.refuse(error, free)
            n_refused -= 1
        if CHECKED in position.refusals:
            count(position.refusals, CHECKED, n=n_refused)

    def step(self, position: Position, rng: np.random.Generator, n_units: int) -> None:
        flock, unknowns = self._take_in(position, UNIT * n_units), self._move.target.unknowns
        flock.stream[0], rough = rng.integers(2**63), flock.now["prior"][0]
        steps.run(flock, UNIT * n_units)
        if self._move.moves_parameters:
            free = flock.parameters["free"].copy()
            if n_refused := int(flock.now["refused"][0]):
                self._tell(position, n_refused)
            if len(flock.knots):  # the run was on interpolated priors, and is a proposal for the exact ones
                exact = unknowns.log_prior(free) - unknowns.log_prior(position.free)
                if not exact - (flock.now["prior"][0] - rough) > -rng.exponential():
                    return
            position.free = free
        self._move.write(position.counts, flock.places["count"])

    def adapted(self) -> dict[str, float]:
        now = self._flock.now[0]
        return {name: float(now[name]) for name in _ADAPTED} if now["rate"] else {}

    def experience(self) -> dict[str, Any]:
        return {"work": self._flock.hearing["work"][0], "moments": self._flock.moments}
