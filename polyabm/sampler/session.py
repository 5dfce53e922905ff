"""Seeing a run through: progress, checkpoints, interruptions, and sampling until converged."""

import math
import time
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

from abm_models import InputError
from abm_models.runtime.convergence import Targets
from abm_models.support.limits import get_limit
from abm_models.support.parallel import progress_bar
from polyabm.results import Posterior
from polyabm.sampler.checkpoint import save_checkpoint
from polyabm.sampler.results import posterior_of
from polyabm.sampler.run import Driver, Run

_CHECKPOINT_SECONDS = 20.0
_WARM_UP_SHARE = 0.5  # of a time budget


@dataclass(frozen=True)
class Converged:
    """Sample until every quantity has `ess` effective draws and an R-hat below `r_hat`, or for `seconds`."""

    ess: float = 400
    r_hat: float = 1.01
    seconds: float = 300

    def __post_init__(self) -> None:
        Targets(self.r_hat, self.ess)
        if not isinstance(self.seconds, Real) or not float(self.seconds) > 0:
            raise InputError(f"seconds must be a positive number, not {self.seconds!r}")


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run. `posterior` holds the draws so far, or is `None` if there were none yet."""

    def __init__(self, posterior: Posterior | None = None) -> None:
        super().__init__("sampling was interrupted")
        self.posterior = posterior


@dataclass(eq=False)
class Session:
    """One call's share of a run. `run` is only ever replaced whole, so it is sound whenever Ctrl-C comes."""

    driver: Driver
    run: Run
    identity: dict[str, Any]
    checkpoint: Path | None
    until: Converged | None
    progress: bool | None
    began: float
    _saved_at: float = -math.inf

    def _spent(self) -> float:
        """The share of the time budget that has gone."""
        return (time.monotonic() - self.began) / self.until.seconds if self.until else 0.0

    def _save(self, now: bool = False) -> None:
        if self.checkpoint and (now or time.monotonic() - self._saved_at > _CHECKPOINT_SECONDS):
            save_checkpoint(self.checkpoint, self.run, self.identity)
            self._saved_at = time.monotonic()

    def _posterior(self, interrupted: bool = False, notes: tuple[str, ...] = ()) -> Posterior:
        targets = Targets(self.until.r_hat, self.until.ess) if self.until else Targets()
        attributes = {
            name: self.identity[name] for name in ("seed", "moves") if self.identity[name] is not None
        }
        return posterior_of(self.driver.engine, self.run, attributes, targets, interrupted, notes)

    def _warm_up(self) -> None:
        warmup, thin = self.identity["warmup"], self.identity["thin"]
        with progress_bar(warmup, "warming up", self.progress, "draw") as bar:

            def tick(n_draws: int) -> bool:
                bar.update(n_draws)
                return self._spent() < _WARM_UP_SHARE

            while not self.run.progress.finished and warmup != 0:
                run = self.driver.warm_up(self.run, warmup, thin, tick)
                out_of_time = self._spent() >= _WARM_UP_SHARE
                self.run = replace(run, progress=replace(run.progress, finished=True)) if out_of_time else run
                self._save()

    def _draw(self) -> None:
        with progress_bar(self.run.target, "sampling", self.progress, "draw") as bar:
            for run in self.driver.draw(self.run):
                self.run = run
                bar.update(self.run.n_draws - bar.n)
                self._save()
                if self._spent() >= 1:
                    return

    def _has_room(self, growth: float) -> bool:
        held = sum(array.nbytes for segment in self.run.segments() for array in segment.draws.values())
        return 4 * growth * held < get_limit("memory_bytes")

    def _finish(self) -> Posterior:
        self._warm_up()
        while True:
            self._draw()
            posterior = self._posterior()
            if (
                self.until is None
                or posterior.verdict.converged
                or posterior.data["sample_stats/at_cap"].any()
            ):
                return posterior
            growth = min(max(1.2 * posterior.verdict.shortfall, 1.3), 2.0)
            if self._spent() >= 1 or not self._has_room(growth):
                spent = "time budget" if self._spent() >= 1 else "memory allowed for draws"
                return self._posterior(notes=(f"The {spent} ran out before the targets were met.",))
            self.run = replace(self.run, target=math.ceil(growth * self.run.n_draws))

    def finish(self) -> Posterior:
        """Warm up and draw, from wherever the run stands."""
        try:
            self._save(now=True)
            posterior = self._finish()
        except KeyboardInterrupt:
            self._save(now=True)
            raise Interrupted(self._posterior(interrupted=True) if self.run.n_draws else None) from None
        self._save(now=True)
        return posterior
