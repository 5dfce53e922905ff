"""`Assimilation`: the object that users hold."""

import copy
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from abm_models import InputError, Model, Observation, Observations
from abm_models.language.structure import structure_of
from abm_models.runtime.fingerprint import fingerprint
from abm_models.runtime.kernel import Converged
from abm_models.runtime.priors import Priors
from abm_models.support.errors import Interrupted, whole_number
from abm_models.support.files import PathLike, check_writable
from abm_models.support.parallel import Seed, count_jobs, progress_bar, seed_sequence
from polyabm.assimilation.advancing import Stream
from polyabm.assimilation.ledger import checksums
from polyabm.assimilation.state import POISSON, Settings, State
from polyabm.assimilation.storage import read_stream, write_stream
from polyabm.assimilation.window import known_at
from polyabm.results import Posterior
from polyabm.sampler.target.unknowns import Unknowns


def _checked_priors(model: Model, priors: Mapping[str, Any] | None) -> dict[str, Any]:
    """In order of name, so that a saved stream does not depend on the order in which they were given."""
    structure_of(model)  # refuses anything but a model
    if (read := Priors(model, priors)).hyperparameters:
        raise InputError(
            "a stream carries each parameter forward on its own, so it cannot learn "
            f"{', '.join(sorted(read.hyperparameters))} from effects; give Varying numbers, or use "
            "polyabm.sample"
        )
    return dict(sorted(read.priors.items()))


class Assimilation:
    """The posterior of a model's recent trajectory, kept up to date as observations arrive.

    Each window takes in up to `window` new steps, and revises the `lag` steps before them. So time and memory
    for each window stay constant, however long the stream runs.

    Parameters
    ----------
    scheme
        "poisson" (approximate) samples each window by MCMC, from Poissons fitted to an earlier one.
        "fixed-lag" (approximate) keeps particles, and redraws the recent steps of each by MCMC.
        "resample-move" (exact, given enough particles) also weighs and resamples them.
    window, lag
        Numbers of steps. A longer lag costs more and approximates less. `None` revises the whole past.
    chains, draws
        The number of independent chains, or groups of particles, and of kept draws in each.
    n_particles
        The number in each chain, 250 by default. They share its draws. "poisson" has none. `particles` is
        another name for it.
    until
        A `Converged`, for each window of "poisson". Its `draws` are then the least number.
    thin, warmup
        The sweeps between draws, and the draws that each chain or particle first discards. By default
        "poisson" chooses both; particles take 4 sweeps, and under "fixed-lag" discard 8 draws.
    priors
        A frozen `scipy.stats` distribution for each unknown parameter. Only "poisson" takes them. It carries
        each forward as a Gaussian on an unconstrained scale.
    seed
        The same seed and windows give the same draws, at any `jobs`, on any `executor`, and across a save.
    jobs, executor, progress, start_seconds, cap_scale, temper
        As for `polyabm.sample`.
    """

    def __init__(
        self,
        model: Model,
        *,
        scheme: str = POISSON,
        window: int = 8,
        lag: int | None = 8,
        chains: int = 4,
        draws: int = 1000,
        particles: int = 250,
        thin: int | None = None,
        warmup: int | None = None,
        priors: Mapping[str, Any] | None = None,
        seed: Seed = None,
        jobs: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        start_seconds: float = 120.0,
        cap_scale: float = 1.0,
        n_particles: int | None = None,
        until: Converged | None = None,
        temper: bool | None = None,
    ) -> None:
        priors = _checked_priors(model, priors)
        if n_particles is not None and particles not in (250, n_particles):
            raise InputError("particles is another name for n_particles; give just one of them")
        n_particles = particles if n_particles is None else n_particles
        settings = Settings(
            scheme,
            window,
            lag,
            chains,
            draws,
            n_particles,
            thin,
            warmup,
            start_seconds,
            cap_scale,
            until,
            temper,
        )
        if priors and scheme != POISSON:
            raise InputError(f"scheme={scheme!r} cannot estimate {', '.join(priors)}; use scheme='poisson'")
        count_jobs(jobs)  # refuses a bad number now
        where = {"jobs": jobs, "executor": executor, "progress": progress}
        self._stream = Stream(model, priors, settings, seed_sequence(seed), where)
        self._state, self._seeded = State(), seed is not None

    @property
    def time(self) -> int | None:
        """The time that the stream has reached, or `None` before the first update."""
        return self._state.time if self._state.n_windows else None

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that it was made with, apart from the model, the priors and where it runs."""
        settings = self._stream.settings
        return vars(settings) | {"n_particles": settings.particles, "seed": self._stream.seed.entropy}

    @property
    def posterior(self) -> Posterior:
        """The posterior over the last window and its lag, given all the observations so far."""
        if self._state.posterior is None:
            raise InputError("nothing has been assimilated yet; call update(observations) first")
        return self._state.posterior

    def unseen(self, observations: Iterable[Observation]) -> Observations:
        """Drop each past time whose observations are just those assimilated, as in a table that grows."""
        given, seen = Observations.of(self._stream.model, observations), self._state.seen
        repeated = {
            time for time, total in checksums(given).items() if time < len(seen) and seen[time] == total
        }
        return Observations(given.model, [item for item in given if known_at(item) not in repeated])

    def _check_order(self, given: Observations, until: int | None) -> int:
        now = self._state.time
        for index, item in enumerate(given):
            if known_at(item) <= now:
                raise InputError(
                    f"{given.source(index)}: time {item.time} is out of order, as the stream has reached "
                    f"time {now}. Nothing was changed; leave out or restore the rows for that time, or start "
                    "again from an earlier save"
                )
        if until is None and not len(given):
            raise InputError("there are no new observations; give `until` to run on to a time without any")
        last = max(map(known_at, given)) if until is None else whole_number("until", until)
        if last <= now:
            raise InputError(f"until is {last}, but the stream has reached time {now}; give a later time")
        for index, item in enumerate(given):
            if known_at(item) > last:
                raise InputError(
                    f"{given.source(index)}: it needs time {known_at(item)}, but until is {last}; raise "
                    "until, or keep it for a later update"
                )
        return last

    def _resume(self, path: Path, given: Observations, last: int) -> dict[str, Any]:
        """Take up the windows that a checkpoint holds, or begin one. Returns the fingerprint of this call."""
        stream, past = self._stream, (self._state.time, self._state.n_windows, self._state.seen)
        call = fingerprint({"observations": given, "until": last, "past": past, "settings": stream.settings})
        if not path.exists():
            write_stream(path, stream, self._state, call)
            return call
        _, seed, state = read_stream(path, stream.model, stream.priors, call)
        if self._seeded and not np.array_equal(seed.generate_state(4), stream.seed.generate_state(4)):
            raise InputError(
                f"{path} is the checkpoint of a stream with a different seed; choose another path"
            )
        self._stream, self._state = replace(stream, seed=seed), state
        return call

    def update(
        self,
        observations: Iterable[Observation] | None,
        until: int | None = None,
        *,
        after_window: Callable[["Assimilation"], Any] | None = None,
        checkpoint: PathLike | None = None,
    ) -> Posterior:
        """Take in observations, all later than `time`, and return the new posterior.

        The stream moves on to `until`, by default the last time observed, in windows that end at multiples of
        `window`. `after_window` is called with the stream as each one ends, to record or save it. After any
        error, or Ctrl-C, the stream is as it was before the call. The same call resumes from a
        `checkpoint`, which holds the finished windows; a window's chains are saved in a file beside it.

        Raises
        ------
        ImpossibleObservations
            If no trajectory fits; the message lists observations that conflict.
        Interrupted
            On Ctrl-C; it carries the posterior of the last window that ended.
        """
        stream, before = self._stream, self._state
        given = Observations.of(stream.model, observations)
        last, length = self._check_order(given, until), stream.settings.window
        if not before.n_windows:
            Unknowns(stream.model, given, stream.priors, 1)  # refuses a prior that nothing names
        ends = range((max(before.time, 0) // length + 1) * length, last, length)
        sums, by_time = checksums(given), dict[int, list[Observation]]()
        for index, item in enumerate(map(copy.copy, given)):
            item.source = given.source(index)
            by_time.setdefault(known_at(item), []).append(item)
        path = None if checkpoint is None else check_writable(checkpoint)
        try:
            call = self._resume(path, given, last) if path else None
            waiting = [end for end in (*ends, last) if end > self._state.time]
            with progress_bar(len(waiting), "assimilating", stream.where["progress"], "window") as bar:
                for end in waiting:
                    times, chains = range(self._state.time + 1, end + 1), path and Path(f"{path}.to{end}")
                    state = self._stream.advance(
                        self._state, [o for t in times for o in by_time.get(t, ())], end, chains
                    )
                    self._state = replace(state, seen=state.seen + tuple(sums.get(t, 0) for t in times))
                    if path and chains:
                        write_stream(path, self._stream, self._state, call)
                        chains.unlink(missing_ok=True)
                    bar.update()
                    if after_window is not None:
                        after_window(self)
        except BaseException as error:
            latest, self._stream, self._state = self._state.posterior, stream, before
            if isinstance(error, KeyboardInterrupt):
                raise Interrupted(latest) from None
            raise
        return self.posterior

    def save(self, path: PathLike) -> Path:
        """Write all that `load` needs to carry on, draw for draw. The file is replaced in one step."""
        return write_stream(path, self._stream, self._state)

    @classmethod
    def load(
        cls,
        path: PathLike,
        model: Model,
        *,
        priors: Mapping[str, Any] | None = None,
        jobs: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> "Assimilation":
        """Resume a saved stream. Files hold no code, so give the model and the priors that it began with."""
        settings, seed, state = read_stream(path, model, _checked_priors(model, priors))
        where: dict[str, Any] = {"jobs": jobs, "executor": executor, "progress": progress}
        resumed = cls(model, priors=priors, seed=seed, **where, **vars(settings))
        resumed._state = state
        return resumed

    def __repr__(self) -> str:
        where = "not yet begun" if self.time is None else f"at time {self.time}"
        return (
            f"<Assimilation of {type(self._stream.model).__name__} ({self._stream.settings.scheme}), {where}>"
        )
