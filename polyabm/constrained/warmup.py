"""Warm-up: fitting the curves and the steps to where the chains are, and choosing the thinning."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from abm_models.runtime.convergence import measure
from polyabm.constrained.chain import Plan, State, Stretch, run_stretch
from polyabm.constrained.steps import fit_chain
from polyabm.constrained.system import System
from polyabm.sampler.engine import BLOCK_SIZE

_STAGE = 40  # draws
_LEAST_STAGES, _MOST_STAGES = 6, 20
_WANTED_ESS = 0.35  # for each draw
_MOST_VISITS, _MOST_RUNS = 20_000, 60  # in one draw, unless `thin` is given
_LOW_ACCEPTANCE, _HIGH_ACCEPTANCE = 0.35, 0.7


def _least_thin(n_columns: int) -> int:
    return 20 + 5 * n_columns


@dataclass(frozen=True)
class _Tuning:
    thin: int
    visits: int  # between corrections
    shrink: float = 1.0

    def retuned(self, acceptance: float, ess: float, n_columns: int, thin: int | None) -> "_Tuning":
        visits, shrink = self.visits, self.shrink
        if acceptance < _LOW_ACCEPTANCE:
            visits, shrink = max(visits // 4, 1), shrink * (1 if visits > 1 else max(2 * acceptance, 0.1))
        elif acceptance > _HIGH_ACCEPTANCE:
            visits, shrink = (visits, min(2 * shrink, 1)) if shrink < 1 else (3 * visits, 1.0)
        wanted = math.ceil(self.thin * min(max(_WANTED_ESS / ess, 1), 3))
        if ess > 2 * _WANTED_ESS:  # thinning may have grown only because the chains were still travelling
            wanted = max(self.thin // 2, _least_thin(n_columns))
        thin = thin or min(wanted, max(_MOST_VISITS, 5 * n_columns), _MOST_RUNS * visits)
        return _Tuning(thin, min(visits, thin), shrink)


def _far_off(plan: Plan, points: np.ndarray) -> bool:
    """Whether the curves are still so wrong at these points that a corrected chain would stick there."""
    errors = np.array([plan.curve_error(x) for x in points])
    return not (np.isfinite(errors).all() and np.ptp(errors) < 2)


def _plan(system: System, points: np.ndarray, tuning: _Tuning) -> Plan:
    plan = Plan(system, fit_chain(system, points, tuning.shrink), 1, tuning.thin)
    n_blocks = math.ceil(plan.fitted.space.n_columns / BLOCK_SIZE)
    runs = max(math.ceil(tuning.thin / tuning.visits) if plan.corrected else 1, 2 * n_blocks - 1)
    return replace(plan, runs=runs, visits=math.ceil(tuning.thin / runs))


def _slowest(system: System, drawn: np.ndarray) -> float:
    """The effective share of the draws, for the slowest variables that are free to move."""
    free = ~system.is_fixed(system.rows[: system.n])
    if drawn.shape[1] < 8 or not free.any():
        return 1.0
    shares = np.asarray(measure(drawn[..., free])["ess_bulk"]) / drawn[..., 0].size
    return float(np.nanquantile(shares, 0.05)) if np.isfinite(shares).any() else 0.01


def warm_up(
    system: System,
    states: list[State],
    spread: Callable[..., list[Stretch]],
    warmup: int | None,
    thin: int | None,
    tick: Callable[[int], bool],
) -> tuple[list[State], Plan, int]:
    """The chains after warm-up, the plan for their draws, and the number of draws that it took.

    `tick` hears of each stage's draws, and ends warm-up by returning False.
    """
    n_columns, done, good, rough = len(system.basis.own), 0, 0, True
    tuning = _Tuning(thin or _least_thin(n_columns), thin or _least_thin(n_columns))
    points = np.array([state.point for state in states])
    n_stages = _MOST_STAGES if warmup is None else min(max(_LEAST_STAGES, warmup // _STAGE), warmup)
    for stage in range(n_stages):
        size = _STAGE if warmup is None else (warmup - done) // (n_stages - stage)
        plan = _plan(system, points, tuning)
        rough = rough and stage < 0.7 * (n_stages - 1) and (stage < 2 or _far_off(plan, points))
        plan = replace(plan, rate=0.5 / (1 + stage), rough=rough)
        stretches = spread(partial(run_stretch, plan, size), states)
        states, done = [stretch.state for stretch in stretches], done + size
        drawn = np.stack([stretch.points[size // 5 :] for stretch in stretches])
        points = drawn[:, :: -max(size // 4, 1)].reshape(-1, system.n)[:16]
        acceptance, ess = float(np.mean([s.accepted for s in stretches])), _slowest(system, drawn)
        last, tuning = tuning, tuning.retuned(acceptance, ess if stage else _WANTED_ESS, n_columns, thin)
        good = good + 1 if ess >= _WANTED_ESS and not rough and tuning.thin >= last.thin else 0
        if not tick(size) or (warmup is None and good >= 2 and stage + 1 >= _LEAST_STAGES):
            break
    return states, _plan(system, points, tuning), done
