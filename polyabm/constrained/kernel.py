"""The flip chain on a declared polyhedron, as a kernel for the runner.

Warm-up fits the curves and the steps to where the chains are, and chooses the thinning.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from abm_models import InputError
from abm_models.runtime.archive import Arrays
from abm_models.runtime.convergence import measure
from abm_models.runtime.kernel import Kernel, Path, Plan, Run, Spread, Step, walk
from abm_models.runtime.search import most_different, plausible
from polyabm.constrained.chain import FlipWalker, Recipe, State
from polyabm.constrained.declaration import Factor, Linear, Values
from polyabm.constrained.starts import Search
from polyabm.constrained.steps import fit_chain
from polyabm.constrained.system import System
from polyabm.polyhedron.flips import BLOCK_SIZE, first_penalty
from polyabm.results import Posterior, Record

_STAGE = 40  # draws
_LEAST_STAGES, _MOST_STAGES = 6, 20
_WANTED_ESS = 0.35  # for each draw
_MOST_VISITS, _MOST_RUNS = 20_000, 60  # in one draw, unless `thin` is given
_SCOUTS, _CLIMB, _WIDEST = 8, 8, 30.0  # their number; their first draws; and their reach, beside the chains'
_LOW_ACCEPTANCE, _HIGH_ACCEPTANCE = 0.35, 0.7


def _least_thin(n_columns: int) -> int:
    return 20 + 5 * n_columns


@dataclass(frozen=True, eq=False)
class Tuning:
    points: np.ndarray  # typical ones, to which the curves and the steps are fitted
    thin: int
    visits: int  # between corrections
    shrink: float = 1.0
    rough: bool = True
    good: int = 0  # the stages in a row that mixed well enough

    def retuned(self, acceptance: float, ess: float, n_columns: int, thin: int | None) -> "Tuning":
        visits, shrink = self.visits, self.shrink
        if acceptance < _LOW_ACCEPTANCE:
            visits, shrink = max(visits // 4, 1), shrink * (1 if visits > 1 else max(2 * acceptance, 0.1))
        elif acceptance > _HIGH_ACCEPTANCE:
            visits, shrink = (visits, min(2 * shrink, 1)) if shrink < 1 else (3 * visits, 1.0)
        wanted = math.ceil(self.thin * min(max(_WANTED_ESS / ess, 1), 3))
        if ess > 2 * _WANTED_ESS:  # thinning may have grown only because the chains were still travelling
            wanted = max(self.thin // 2, _least_thin(n_columns))
        thin = thin or min(wanted, max(_MOST_VISITS, 5 * n_columns), _MOST_RUNS * visits)
        return replace(self, thin=thin, visits=min(visits, thin), shrink=shrink)


def _far_off(recipe: Recipe, points: np.ndarray) -> bool:
    """Whether the curves are still so wrong at these points that a corrected chain would stick there."""
    errors = np.array([recipe.curve_error(x) for x in points])
    return not (np.isfinite(errors).all() and np.ptp(errors) < 2)


def _slowest(system: System, drawn: np.ndarray) -> float:
    """The effective share of the draws, for the slowest variables that are free to move."""
    free = ~system.is_fixed(system.rows[: system.n])
    if drawn.shape[1] < 8 or not free.any():
        return 1.0
    shares = np.asarray(measure(drawn[..., free])["ess_bulk"]) / drawn[..., 0].size
    return float(np.nanquantile(shares, 0.05)) if np.isfinite(shares).any() else 0.01


@dataclass(frozen=True, eq=False)
class Flipper(Kernel[Posterior]):
    """`seed` is only recorded."""

    name, state_type, tuning_type = "ConstrainedModel.sample", State, Tuning

    system: System
    plan: Plan
    statistics: Mapping[str, Linear | Callable[[Values], Any]]
    start_seconds: float
    seed: int | None

    def inputs(self) -> dict[str, Any]:
        return {"model": self.system.declaration}  # statistics are worked out afresh from the points

    def start(self, rng: np.random.Generator, spread: Spread) -> tuple[Tuning, list[State]]:
        search, n_columns = Search(self.system, self.start_seconds), len(self.system.basis.own)
        centre, thin = search.deepest(), self.plan.thin or _least_thin(n_columns)
        points = np.array([search.scattered(*centre, each) for each in rng.spawn(self.plan.chains)])
        return Tuning(points, thin, thin), [
            State(x, first_penalty(min(n_columns, BLOCK_SIZE))) for x in points
        ]

    @property
    def _n_stages(self) -> int:
        warmup = self.plan.warmup
        return _MOST_STAGES if warmup is None else min(max(_LEAST_STAGES, warmup // _STAGE), warmup)

    def stage_length(self, run: Run) -> int:
        if run.stage >= self._n_stages:
            return 0
        if self.plan.warmup is None:
            return 0 if run.tuning.good >= 2 and run.stage >= _LEAST_STAGES else _STAGE
        return (self.plan.warmup - run.warmed) // (self._n_stages - run.stage)

    def _recipe(self, tuning: Tuning) -> Recipe:
        recipe = Recipe(self.system, fit_chain(self.system, tuning.points, tuning.shrink), 1, tuning.thin)
        n_blocks = math.ceil(recipe.fitted.space.n_columns / BLOCK_SIZE)
        runs = max(math.ceil(tuning.thin / tuning.visits) if recipe.corrected else 1, 2 * n_blocks - 1)
        return replace(recipe, runs=runs, visits=math.ceil(tuning.thin / runs))

    def stepper(self, run: Run) -> Step:
        recipe = self._recipe(run.tuning)
        if run.warming:
            rough = run.tuning.rough and self._n_stages > 1
            return partial(FlipWalker, replace(recipe, rate=0.5 / (1 + run.stage), rough=rough))
        if recipe.log_excess(point := run.states[0].point) > -np.inf:
            for name in self.statistics:  # fail now, rather than after the draws
                self._recorded(name, point[None, None])
        return partial(FlipWalker, recipe)

    def retune(
        self, run: Run, rng: np.random.Generator, spread: Spread, cut: bool
    ) -> tuple[Tuning, list[State]]:
        system, last, stage = self.system, run.tuning, run.stage + 1
        drawn = run.rows("points")[:, run.n_draws // 5 :]
        points = drawn[:, :: -max(run.n_draws // 4, 1)].reshape(-1, system.n)[:16]
        acceptance, ess = float(run.rows("accepted").mean()), _slowest(system, drawn)
        tuning = last.retuned(
            acceptance, ess if run.stage else _WANTED_ESS, len(system.basis.own), self.plan.thin
        )
        good = last.good + 1 if ess >= _WANTED_ESS and not last.rough and tuning.thin >= last.thin else 0
        tuning = replace(tuning, points=points, good=good)
        rough = last.rough and stage < 0.7 * (self._n_stages - 1)
        return replace(
            tuning, rough=rough and (stage < 2 or _far_off(self._recipe(tuning), points))
        ), run.states

    def features(self, rows: Arrays) -> np.ndarray:
        return rows["points"]

    def log_likelihood(self, state: State) -> float:
        return self.system.declaration.log_density(state.point)

    def scattered(self, rng: np.random.Generator, n: int) -> list[np.ndarray]:
        """Corners of ever wider boxes; where all the variables are real, also points between them."""
        search = Search(self.system, self.start_seconds)
        centre = search.deepest()
        corners = np.array([search.scattered(*centre, rng, _WIDEST ** (k / n)) for k in range(n)])
        if not self.system.real.all():
            return list(corners)
        return [*corners, *map(self.system.settled, rng.dirichlet(np.full(n, 2 / n), 8 * n) @ corners)]

    def _climbed(self, task: tuple[np.ndarray, np.random.Generator]) -> State:
        """With curves and steps fitted to where the scout is, since those of the chains may not suit it."""
        (point, rng), thin = task, _least_thin(n_columns := len(self.system.basis.own))
        state = State(point, first_penalty(min(n_columns, BLOCK_SIZE)))
        for _ in range(2):
            recipe = self._recipe(Tuning(state.point[None], thin, max(thin // 5, 1)))
            walk(partial(FlipWalker, replace(recipe, rate=0.2)), state, rng, _CLIMB)
        return state

    def scouts(self, run: Run, rng: np.random.Generator, spread: Spread) -> list[State]:
        points = np.array(self.scattered(rng, 2 * _SCOUTS))
        levels = np.array([self.system.declaration.log_density(x) for x in points])
        if len(likely := np.unique(plausible(levels, 4 * len(points), rng))):
            points = points[likely]
        points = points[most_different(points, _SCOUTS)]
        found = spread(self._climbed, list(zip(points, rng.spawn(len(points)), strict=True)))
        return [state for state in found if self.log_likelihood(state) > -np.inf]

    def path(self, tuning: Tuning) -> Path:
        return _FlatPath(self, tuning)

    def step_seconds(self, tuning: Tuning) -> float:
        return 3e-4 + 3e-6 * (self.plan.thin or _least_thin(len(self.system.basis.own)))

    def _recorded(self, name: str, points: np.ndarray) -> np.ndarray:
        statistic, named = self.statistics[name], self.system.declaration.named
        if isinstance(statistic, Linear):
            return np.array([[statistic.at(x) for x in chain] for chain in points])
        values = np.array([[statistic(named(x)) for x in chain] for chain in points])
        if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise InputError(f"the statistic {name!r} must return finite numbers at every feasible point")
        return values

    def result(self, run: Run, interrupted: bool = False) -> Posterior:
        system, declaration, points = self.system, self.system.declaration, run.rows("points")
        forms = {v.name: system.rows[v.span] for v in declaration.variables}
        forms |= {name: each.weights for name, each in self.statistics.items() if isinstance(each, Linear)}
        fixed = {name: system.is_fixed(weights) for name, weights in forms.items()}
        drawn = declaration.named(points) | {name: self._recorded(name, points) for name in self.statistics}
        for name, mask in fixed.items():  # these differ from draw to draw only by rounding
            first = drawn[name][0, 0]
            drawn[name] = np.where(mask.reshape(np.shape(first)), first, drawn[name])
        record = Record(
            method="flip sampler",
            statistics=drawn,
            fixed=fixed,
            sample_stats={"acceptance_rate": run.rows("accepted")},
            sampling_cpu_seconds=run.cpu_seconds,
            attributes={"thin": run.tuning.thin, "warmup": run.warmed, "seed": self.seed, **run.figures},
            warnings=run.warnings,
            notes=run.notes,
            targets=self.plan.targets,
            interrupted=interrupted,
        )
        return Posterior.from_record(record)


def _powered(function: Callable[[Any], Any], power: float, values: Any) -> Any:
    logs = np.asarray(function(values), dtype=float)
    return np.where(logs > -np.inf, power * np.where(logs > -np.inf, logs, 0), -np.inf)


def _tails(centre: np.ndarray, scale: np.ndarray, power: float, values: np.ndarray) -> np.ndarray:
    return np.asarray(-(1 - power) * np.abs(values - centre) / scale)


class _FlatPath(Path):
    """There is no prior, so the reference is flat, with wide tails for the variables that have no bounds."""

    has_prior = False

    def __init__(self, flipper: Flipper, tuning: Tuning) -> None:
        self._flipper, system = flipper, flipper.system
        self._loose = loose = np.flatnonzero(np.isinf(system.upper - system.lower)[: system.n])
        self._centre = np.median(tuning.points, axis=0)[loose]
        self._scale = 3 * (2 + np.abs(self._centre) + np.ptp(tuning.points, axis=0)[loose])

    def rung(self, power: float) -> Kernel:
        flipper, loose = self._flipper, self._loose
        system, declared = flipper.system, flipper.system.declaration
        if power < 1:
            factors = [
                Factor(each.form, partial(_powered, each.function, power)) for each in declared.factors
            ]
            form = Linear("the tails", loose.shape, system.rows[loose], np.zeros(len(loose)))
            factors += [Factor(form, partial(_tails, self._centre, self._scale, power))] * bool(len(loose))
            corrections = tuple(partial(_powered, each, power) for each in declared.corrections)
            system = System(replace(declared, factors=tuple(factors), corrections=corrections))
        plan = replace(
            flipper.plan, warmup=None, thin=flipper.plan.thin or _least_thin(len(system.basis.own))
        )
        return replace(flipper, system=system, plan=plan, statistics=flipper.statistics if power == 1 else {})

    def first_tuning(self, rung: Kernel, states: Sequence[State]) -> Tuning:
        thin = rung.plan.thin or 1
        return Tuning(np.array([state.point for state in states]), thin, thin, rough=False)

    def draw(self, rng: np.random.Generator, n: int) -> list[np.ndarray]:
        return self._flipper.scattered(rng, n // 3)

    def log_weights(self, place: np.ndarray, powers: np.ndarray) -> np.ndarray:
        gain = self._flipper.system.declaration.log_density(place)
        gain -= _tails(self._centre, self._scale, 0, place[self._loose]).sum()
        return powers * gain if gain > -np.inf else np.full(len(powers), np.nan)
