"""The one runner: chains, seeds, warm-up, stopping, progress, Ctrl-C, checkpoints and executors."""

import copy
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numba.core import event

from abm_models.runtime import search
from abm_models.runtime.checkpoint import Checkpoint
from abm_models.runtime.convergence import growth
from abm_models.runtime.kernel import Chain, Kernel, Plan, Result, Run, Step, Steps, Trace, walk
from abm_models.runtime.tempering import Ladder, Tempered, cold_run
from abm_models.support.errors import Interrupted
from abm_models.support.files import PathLike, check_writable
from abm_models.support.limits import get_limit
from abm_models.support.parallel import Seed, count_jobs, map_tasks, progress_bar, seed_sequence

ROUND_SECONDS = 2.0  # five times that on an executor, where each round sends the problem again
CHECKPOINT_SECONDS = 20.0
_WARM_UP_SHARE = 0.5  # of a time budget
_MOST_TRACES = 8  # each has totals that may be large, so they are joined before they pile up
_LEAST_JUDGED = 200  # draws; a shorter run is searched only if it would be called converged
_COPIES = 5  # of the draws, while a result is made
_START, _CHAIN, _TUNE, _SEARCH, _LADDER = range(5)  # the first entry of a generator's key

_compiling = event.TimingListener()
event.register("numba:compiler_lock", _compiling)


def _compiling_seconds() -> float:
    """How long this process has spent compiling kernels, or loading them."""
    return _compiling.duration if _compiling.done else 0.0


def _timed(function: Callable[[Any], Any], task: Any) -> tuple[Any, float]:
    before = _compiling_seconds()
    return function(task), _compiling_seconds() - before


def _generator(entropy: list[int], *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key))


def _advance(step: Step, task: tuple[Any, np.random.Generator, int]) -> Chain:
    """Take some draws, from a copy of a state and of its generator."""
    began, (state, rng, n_draws) = time.thread_time(), copy.deepcopy(task)
    trace = walk(step, state, rng, n_draws)
    return Chain(state, rng, [replace(trace, cpu_seconds=time.thread_time() - began)])


def _extended(chain: Chain, later: Chain) -> Chain:
    traces = chain.traces + later.traces
    return replace(later, traces=traces if len(traces) <= _MOST_TRACES else [Trace.joined(traces)])


def _driver(kernel: Kernel, run: Run) -> Steps:
    """What moves a run's chains."""
    return Tempered(kernel, run.tuning.base) if isinstance(run.tuning, Ladder) else kernel


def _plain(kernel: Kernel, run: Run) -> Run:
    """The run as the method's own kernel reads it."""
    return cold_run(run, kernel.plan) if isinstance(run.tuning, Ladder) else run


class Runner:
    """One call's share of a run. The clock of `until` starts when this is made."""

    def __init__(
        self,
        plan: Plan,
        seed: Seed = None,
        checkpoint: PathLike | None = None,
        jobs: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> None:
        self.plan, self.threads = plan, min(count_jobs(jobs), plan.chains)
        self._entropy, self._seeded = seed_sequence(seed).generate_state(4).tolist(), seed is not None
        self._path = None if checkpoint is None else check_writable(checkpoint)
        self._jobs, self._executor, self._progress = jobs, executor, progress
        self._began, self._saved_at = time.monotonic() - _compiling_seconds(), -math.inf
        self._checkpoint: Checkpoint | None = None
        self._on_trial = False  # tempering that may yet be given up is not saved
        self.latest: Run | None = None  # as it would be saved
        self.final: Run | None = None  # behind the result

    def spread(self, function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
        """Map a function over tasks, wherever the chains run."""
        before = _compiling_seconds()
        results, waits = zip(
            *map_tasks(partial(_timed, function), tasks, self._jobs, self._executor), strict=True
        )
        self._began += max(max(waits) - (_compiling_seconds() - before), 0)  # compiling in other processes
        return list(results)

    def _spent(self) -> float:
        """The share of the time budget that has gone."""
        until = self.plan.until
        return (time.monotonic() - _compiling_seconds() - self._began) / until.seconds if until else 0.0

    def _keep(self, run: Run) -> Run:
        if self._on_trial:
            return run
        self.latest = run
        if time.monotonic() - self._saved_at > CHECKPOINT_SECONDS:
            self._save()
        return run

    def _save(self) -> None:
        if self._checkpoint and self.latest:
            self._checkpoint.save(self.latest)
            self._saved_at = time.monotonic()

    def _draw(self, kernel: Steps, run: Run, goal: int, bar: Any) -> Run:
        """Go on in rounds of a few seconds, so that progress shows and an interruption loses little."""
        if run.n_draws >= goal:
            return run
        advance, period, size = partial(_advance, kernel.stepper(run)), kernel.period(run.tuning), 1
        seconds = ROUND_SECONDS * (1 if self._executor is None else 5)
        while (done := run.n_draws) < goal:
            size = kernel.batch if run.warming and kernel.batch else size + -size % period
            end, began = min(done + size, goal), time.monotonic()
            behind = [chain for chain in run.chains if chain.n_draws < end]
            tasks = [(chain.state, chain.rng, end - chain.n_draws) for chain in behind]
            later = dict(zip(behind, self.spread(advance, tasks), strict=True))
            chains = [_extended(chain, later[chain]) if chain in later else chain for chain in run.chains]
            size = max(int(seconds * size / (time.monotonic() - began + 1e-6)), 1)
            run = self._keep(replace(run, chains=chains))
            bar.update(end - done)
            if self._spent() >= (_WARM_UP_SHARE if run.warming else 1):
                break
        return run

    def _begin(self, kernel: Kernel) -> Run:
        if self._path:
            self._checkpoint = Checkpoint(self._path, kernel)
            if self._path.exists():
                return self._keep(self._checkpoint.load(self._entropy, self._seeded))
        with progress_bar(None, "finding starts (the first run also compiles)", self._progress, "stage"):
            tuning, states = kernel.start(_generator(self._entropy, _START), self.spread)
        chains = [Chain(state, _generator(self._entropy, _CHAIN, i)) for i, state in enumerate(states)]
        run = Run(self._entropy, tuning, chains)
        return self._keep(self._on_ladder(kernel, run, states) if self.plan.temper else run)

    def _on_ladder(self, kernel: Kernel, run: Run, found: Sequence[Any]) -> Run:
        """A new run, with a ladder for each chain. Its rungs begin at the states that were `found`."""
        rng = _generator(run.entropy, _LADDER)
        ladder, states = Tempered(kernel, run.tuning, self._on_trial).begin(found, rng)
        chains = [Chain(state, each) for state, each in zip(states, rng.spawn(len(states)), strict=True)]
        return Run(run.entropy, ladder, chains, notes=run.notes)

    def _try_tempering(self, kernel: Kernel, run: Run, found: Sequence[Any], reason: str) -> Run:
        """A tempered run, warmed up; or the same run, if that is barred or out of reach."""
        if run.tried or self.plan.temper is False or self._spent() >= _WARM_UP_SHARE:
            return run
        if not search.affordable(kernel, run.tuning):
            return replace(run, tried=True)
        self._on_trial = True
        try:
            trial = self._on_ladder(kernel, run, [*run.states, *found])
            trial = self._warmed(Tempered(kernel, run.tuning, on_trial=True), trial)
        finally:
            self._on_trial = False
        if not trial.tuning.promising:
            return replace(run, tried=True)
        return self._keep(
            replace(trial, notes=(*trial.notes, f"Tempering was switched on because {reason}."))
        )

    def _retuned(self, kernel: Steps, run: Run, length: int) -> Run:
        cut = run.n_draws < length or self._spent() >= _WARM_UP_SHARE
        tuning, states = kernel.retune(run, _generator(run.entropy, _TUNE, run.stage), self.spread, cut)
        chains = [Chain(state, chain.rng) for state, chain in zip(states, run.chains, strict=True)]
        later = replace(
            run, tuning=tuning, chains=chains, stage=run.stage + 1, warmed=run.warmed + run.n_draws
        )
        if not cut or (run.n_draws >= length and not kernel.stage_length(later)):
            return later
        note = f"Warm-up was cut short after {later.warmed:,} draws, as half of the time budget had gone."
        return replace(later, warming=False, notes=(*run.notes, note))

    def _warmed(self, kernel: Steps, run: Run, watching: bool = False) -> Run:
        """If it is `watching`, chains that sit in different modes are tempered at once."""
        with progress_bar(None, "warming up", self._progress, "draw") as bar:
            while run.warming and (length := kernel.stage_length(run)):
                run = self._draw(kernel, run, length, bar)
                if (
                    watching
                    and isinstance(kernel, Kernel)
                    and not run.tried
                    and search.apart_in_warm_up(kernel, run)
                ):
                    run = self._try_tempering(kernel, run, [], "the chains disagreed")
                    if isinstance(run.tuning, Ladder):
                        break
                run = self._keep(self._retuned(kernel, run, length))
        return replace(run, warming=False)

    def warm_up(self, kernel: Kernel) -> Run:
        """Start the chains and bring them to the end of warm-up, with no tempering."""
        return self._warmed(kernel, self._begin(kernel))

    def _has_room(self, run: Run, factor: float) -> bool:
        held = sum(array.nbytes for chain in run.chains for array in chain.trace.rows.values())
        return _COPIES * factor * held < get_limit("memory_bytes")

    def _searched(self, kernel: Kernel, run: Run) -> Run:
        """Look for modes that the chains have missed. It may return a tempered run, which has yet to draw."""
        rng, tempered = _generator(run.entropy, _SEARCH), isinstance(run.tuning, Ladder)
        if not tempered and run.n_draws >= _LEAST_JUDGED and search.apart(kernel, run):
            return self._try_tempering(kernel, run, [], "the chains disagreed")
        with progress_bar(None, "looking for other modes", self._progress, "stage"):
            if tempered:
                findings = search.after_tempering(
                    kernel.path(run.tuning.base).rung(1.0),
                    _plain(kernel, run),
                    run.tuning.found,
                    rng,
                    self.spread,
                )
            else:
                findings = search.look(kernel, run, rng, self.spread)
        if not findings.missed:
            return self._keep(replace(run, searched=True, notes=(*run.notes, findings.note)))
        if not tempered:
            run = self._try_tempering(
                kernel, run, findings.missed, "a search found a region that the chains had missed"
            )
        if isinstance(run.tuning, Ladder) and not tempered:
            return run
        return replace(run, warnings=(findings.warning(tempered),))

    def _looked_at(self, kernel: Kernel[Result], run: Run) -> tuple[Run, Result]:
        """Draw up to the run's goal, and see what that gives."""
        with progress_bar(run.goal, "sampling", self._progress, "draw") as bar:
            bar.update(run.n_draws)
            run = self._draw(_driver(kernel, run), run, run.goal, bar)
        if run.searched or kernel.hopeless(_plain(kernel, run)):
            return run, kernel.result(_plain(kernel, run))
        if (
            run.n_draws < _LEAST_JUDGED
            and not kernel.verdict(result := kernel.result(_plain(kernel, run))).converged
        ):
            return run, result
        if not (run := self._searched(kernel, run)).n_draws:
            return self._looked_at(kernel, replace(run, goal=self.plan.draws))
        return run, kernel.result(_plain(kernel, run))

    def _finish(self, kernel: Kernel[Result]) -> Result:
        run, plan = self._begin(kernel), self.plan
        run = self._warmed(_driver(kernel, run), run, watching=True)
        run = replace(run, goal=max(run.goal, plan.draws) if plan.until else plan.draws)
        while True:
            run, result = self._looked_at(kernel, run)
            self.final = _plain(kernel, run)
            if not plan.until or (verdict := kernel.verdict(result)).converged:
                return result
            if run.warnings or kernel.hopeless(self.final):
                return result
            if self._spent() >= 1 or not self._has_room(run, growth(verdict)):
                spent = "time budget" if self._spent() >= 1 else "memory allowed for draws"
                note = f"The {spent} ran out before the targets were met."
                self.final = replace(self.final, notes=(*self.final.notes, note))
                return kernel.result(self.final)
            run = replace(run, goal=math.ceil(growth(verdict) * run.n_draws))

    def run(self, kernel: Kernel[Result]) -> Result:
        """The kernel's result. Ctrl-C raises `Interrupted`, with the draws so far."""
        if self._jobs is None and self._executor is None and not kernel.threads_pay:
            self._jobs = 1
        try:
            try:
                return self._finish(kernel)
            finally:
                self._save()
        except KeyboardInterrupt:
            run = self.latest
            drawn = run and not run.warming and run.n_draws
            result = (
                kernel.result(search.left_undone(_plain(kernel, run)), interrupted=True)
                if run and drawn
                else None
            )
            raise Interrupted(**{kernel.result_name: result}) from None  # type: ignore[arg-type]
