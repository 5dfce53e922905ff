"""Driving the chains of a `ConstrainedModel`: starts, warm-up, draws, and the posterior."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from abm_models import InputError
from abm_models.runtime.convergence import Targets, growth
from abm_models.support.limits import get_limit
from abm_models.support.parallel import progress_bar
from polyabm.constrained.chain import Plan, State, Stretch, run_stretch
from polyabm.constrained.declaration import Linear, Values
from polyabm.constrained.starts import Search
from polyabm.constrained.system import System
from polyabm.constrained.warmup import warm_up
from polyabm.polyhedron.flips import first_penalty
from polyabm.results import Posterior, Record
from polyabm.sampler.engine import BLOCK_SIZE
from polyabm.sampler.session import Converged, Interrupted

_ROUND = 40  # draws between two looks at the clock
_WARM_UP_SHARE = 0.5  # of a time budget
BYTES_PER_VALUE = 40.0  # of one variable in one draw, with the copies that the posterior makes


@dataclass(frozen=True, eq=False)
class Runner:
    """`spread(function, tasks)` maps over the chains, wherever they run."""

    system: System
    statistics: Mapping[str, Linear | Callable[[Values], Any]]
    spread: Callable[..., list[Stretch]]
    progress: bool | None
    until: Converged | None
    seed: int | None  # only recorded
    began: float

    def _spent(self) -> float:
        """The share of the time budget that has gone."""
        return (time.monotonic() - self.began) / self.until.seconds if self.until else 0.0

    def _starts(self, seeds: list[np.random.SeedSequence], seconds: float) -> list[State]:
        search = Search(self.system, seconds)
        centre, penalty = search.deepest(), first_penalty(min(len(self.system.basis.own), BLOCK_SIZE))
        return [
            State(search.scattered(*centre, rng), rng, penalty) for rng in map(np.random.default_rng, seeds)
        ]

    def _recorded(self, name: str, points: np.ndarray) -> np.ndarray:
        statistic, named = self.statistics[name], self.system.declaration.named
        if isinstance(statistic, Linear):
            return np.array([[statistic.at(x) for x in chain] for chain in points])
        values = np.array([[statistic(named(x)) for x in chain] for chain in points])
        if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise InputError(f"the statistic {name!r} must return finite numbers at every feasible point")
        return values

    def _posterior(
        self, rounds: list[list[Stretch]], plan: Plan, warmup: int, interrupted: bool = False, spent: str = ""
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
            attributes={"thin": plan.runs * plan.visits, "warmup": warmup, "seed": self.seed},
            notes=[f"The {spent} ran out before the targets were met."] if spent else [],
            targets=Targets(self.until.r_hat, self.until.ess) if self.until else Targets(),
            interrupted=interrupted,
        )
        return Posterior.from_record(record)

    def _warm_up(
        self, states: list[State], warmup: int | None, thin: int | None
    ) -> tuple[list[State], Plan, int]:
        with progress_bar(warmup, "warming up", self.progress, "draw") as bar:

            def tick(n_draws: int) -> bool:
                bar.update(n_draws)
                return self._spent() < _WARM_UP_SHARE

            states, plan, warmed = warm_up(self.system, states, self.spread, warmup, thin, tick)
        if any(plan.log_excess(state.point) == -np.inf for state in states):
            raise InputError(
                "warm-up found no point where the density is above 0; state where it is by bounds and "
                "constraints, rather than by -inf in a factor or a correction"
            )
        for name in self.statistics:  # fail now, rather than after the draws
            self._recorded(name, states[0].point[None, None])
        return states, plan, warmed

    def _draw(self, rounds: list[list[Stretch]], states: list[State], plan: Plan, target: int) -> None:
        """Add to the `rounds` that followed `states`, until each chain has `target` draws or time is up."""
        kept = sum(len(stretches[0].points) for stretches in rounds)
        with progress_bar(target - kept, "sampling", self.progress, "draw") as bar:
            for done in range(kept, target, _ROUND):
                states = [stretch.state for stretch in rounds[-1]] if rounds else states
                rounds.append(self.spread(partial(run_stretch, plan, min(_ROUND, target - done)), states))
                bar.update(len(rounds[-1][0].points))
                if self._spent() >= 1:
                    return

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
            while True:
                self._draw(rounds, states, plan, draws)
                posterior = self._posterior(rounds, plan, warmed)
                if self.until is None or posterior.converged:
                    return posterior
                draws = math.ceil(growth(posterior.verdict) * draws)
                if self._spent() >= 1:
                    return self._posterior(rounds, plan, warmed, spent="time budget")
                if BYTES_PER_VALUE * len(seeds) * draws * self.system.n > get_limit("memory_bytes"):
                    return self._posterior(rounds, plan, warmed, spent="memory allowed for draws")
        except KeyboardInterrupt:
            raise Interrupted(self._posterior(rounds, plan, warmed, True) if rounds else None) from None
