"""The flip chain on a declared polyhedron, as a kernel for the runner.

Warm-up fits the curves and the steps to where the chains are, and chooses the thinning.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from abm_models import InputError
from abm_models.runtime.convergence import measure
from abm_models.runtime.kernel import Kernel, Plan, Run, Spread, Step
from polyabm.constrained.chain import Recipe, State
from polyabm.constrained.declaration import Linear, Values
from polyabm.constrained.starts import Search
from polyabm.constrained.steps import fit_chain
from polyabm.constrained.system import System
from polyabm.polyhedron.flips import BLOCK_SIZE, first_penalty
from polyabm.results import Posterior, Record

_STAGE = 40  # draws
_LEAST_STAGES, _MOST_STAGES = 6, 20
_WANTED_ESS = 0.35  # for each draw
_MOST_VISITS, _MOST_RUNS = 20_000, 60  # in one draw, unless `thin` is given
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
            return replace(
                recipe, rate=0.5 / (1 + run.stage), rough=run.tuning.rough and self._n_stages > 1
            ).step
        if recipe.log_excess(point := run.states[0].point) > -np.inf:
            for name in self.statistics:  # fail now, rather than after the draws
                self._recorded(name, point[None, None])
        return recipe.step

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
            attributes={"thin": run.tuning.thin, "warmup": run.warmed, "seed": self.seed},
            notes=run.notes,
            targets=self.plan.targets,
            interrupted=interrupted,
        )
        return Posterior.from_record(record)
