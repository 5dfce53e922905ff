"""Driving the chains of a `ConstrainedModel`: starts, warm-up, draws, and the posterior."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from abm_models import InputError
from abm_models.support.parallel import progress_bar
from polyabm.chain.engine import BLOCK_SIZE
from polyabm.chain.session import Interrupted
from polyabm.diagnostics import measure
from polyabm.flips import first_penalty
from polyabm.general.chain import Plan, State, Stretch, run_stretch
from polyabm.general.declaration import Linear, Values
from polyabm.general.starts import Search
from polyabm.general.steps import fit_chain
from polyabm.general.system import System
from polyabm.posterior import Posterior, Record

_ROUND = 40  # draws in a stage of warm-up, and between two looks at the chains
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


@dataclass(frozen=True, eq=False)
class Runner:
    """`spread(function, tasks)` maps over the chains, wherever they run."""

    system: System
    statistics: Mapping[str, Linear | Callable[[Values], Any]]
    spread: Callable[..., list[Stretch]]
    progress: bool | None

    def _starts(self, seeds: list[np.random.SeedSequence], seconds: float) -> list[State]:
        search = Search(self.system, seconds)
        centre, penalty = search.deepest(), first_penalty(min(len(self.system.basis.own), BLOCK_SIZE))
        return [
            State(search.scattered(*centre, rng), rng, penalty) for rng in map(np.random.default_rng, seeds)
        ]

    def _plan(self, points: np.ndarray, tuning: _Tuning) -> Plan:
        plan = Plan(self.system, fit_chain(self.system, points, tuning.shrink), 1, tuning.thin)
        n_blocks = math.ceil(plan.fitted.space.n_columns / BLOCK_SIZE)
        runs = max(math.ceil(tuning.thin / tuning.visits) if plan.corrected else 1, 2 * n_blocks - 1)
        return replace(plan, runs=runs, visits=math.ceil(tuning.thin / runs))

    def _warm_up(
        self, states: list[State], warmup: int | None, thin: int | None
    ) -> tuple[list[State], Plan, int]:
        n_columns, done, good, rough = len(self.system.basis.own), 0, 0, True
        tuning = _Tuning(thin or _least_thin(n_columns), thin or _least_thin(n_columns))
        points = np.array([state.point for state in states])
        n_stages = _MOST_STAGES if warmup is None else min(max(_LEAST_STAGES, warmup // _ROUND), warmup)
        with progress_bar(warmup, "warming up", self.progress, "draw") as bar:
            for stage in range(n_stages):
                size = _ROUND if warmup is None else (warmup - done) // (n_stages - stage)
                plan = self._plan(points, tuning)
                rough = rough and stage < 0.7 * (n_stages - 1) and (stage < 2 or _far_off(plan, points))
                plan = replace(plan, rate=0.5 / (1 + stage), rough=rough)
                stretches = self.spread(partial(run_stretch, plan, size), states)
                states, done = [stretch.state for stretch in stretches], done + size
                drawn = np.stack([stretch.points[size // 5 :] for stretch in stretches])
                points = drawn[:, :: -max(size // 4, 1)].reshape(-1, self.system.n)[:16]
                acceptance, ess = float(np.mean([s.accepted for s in stretches])), self._slowest(drawn)
                last, tuning = (
                    tuning,
                    tuning.retuned(acceptance, ess if stage else _WANTED_ESS, n_columns, thin),
                )
                good = good + 1 if ess >= _WANTED_ESS and not rough and tuning.thin >= last.thin else 0
                bar.update(size)
                if warmup is None and good >= 2 and stage + 1 >= _LEAST_STAGES:
                    break
        return states, self._plan(points, tuning), done

    def _slowest(self, drawn: np.ndarray) -> float:
        """The effective share of the draws, for the slowest variables that are free to move."""
        free = ~self.system.is_fixed(self.system.rows[: self.system.n])
        if drawn.shape[1] < 8 or not free.any():
            return 1.0
        shares = np.asarray(measure(drawn[..., free])["ess_bulk"]) / drawn[..., 0].size
        return float(np.nanquantile(shares, 0.05)) if np.isfinite(shares).any() else 0.01

    def _recorded(self, name: str, points: np.ndarray) -> np.ndarray:
        statistic, named = self.statistics[name], self.system.declaration.named
        if isinstance(statistic, Linear):
            return np.array([[statistic.at(x) for x in chain] for chain in points])
        values = np.array([[statistic(named(x)) for x in chain] for chain in points])
        if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise InputError(f"the statistic {name!r} must return finite numbers at every feasible point")
        return values

    def _posterior(
        self, rounds: list[list[Stretch]], plan: Plan, warmup: int, interrupted: bool
    ) -> Posterior:
        system, declaration = self.system, self.system.declaration
        points, accepted = (
            np.concatenate([[getattr(s, name) for s in stretches] for stretches in rounds], axis=1)
            for name in ("points", "accepted")
        )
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
            sample_stats={"acceptance_rate": accepted},
            sampling_cpu_seconds=sum(stretch.cpu_seconds for stretches in rounds for stretch in stretches),
            attributes={"thin": plan.runs * plan.visits, "warmup": warmup},
            interrupted=interrupted,
        )
        return Posterior.from_record(record)

    def run(
        self,
        seeds: list[np.random.SeedSequence],
        seconds: float,
        warmup: int | None,
        thin: int | None,
        draws: int,
    ) -> Posterior:
        """Start a chain from each seed, warm them up, and draw."""
        rounds: list[list[Stretch]] = []
        try:
            states, plan, warmed = self._warm_up(self._starts(seeds, seconds), warmup, thin)
            if any(plan.log_excess(state.point) == -np.inf for state in states):
                raise InputError(
                    "warm-up found no point where the density is above 0; state where it is by bounds and "
                    "constraints, rather than by -inf in a factor or a correction"
                )
            for name in self.statistics:  # fail now, rather than after the draws
                self._recorded(name, states[0].point[None, None])
            with progress_bar(draws, "sampling", self.progress, "draw") as bar:
                for done in range(0, draws, _ROUND):
                    rounds.append(self.spread(partial(run_stretch, plan, min(_ROUND, draws - done)), states))
                    states = [stretch.state for stretch in rounds[-1]]
                    bar.update(len(rounds[-1][0].points))
        except KeyboardInterrupt:
            raise Interrupted(self._posterior(rounds, plan, warmed, True) if rounds else None) from None
        return self._posterior(rounds, plan, warmed, False)
