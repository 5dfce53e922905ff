"""`Assimilation`: the object that users hold."""

import copy
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from abm_models import InputError, Model, Observation, Observations
from abm_models.language.structure import structure_of
from abm_models.runtime.priors import Priors
from abm_models.support.errors import whole_number
from abm_models.support.files import PathLike
from abm_models.support.parallel import Seed, count_jobs, map_tasks, progress_bar, seed_sequence
from polyabm.assimilation.advancing import Stream
from polyabm.assimilation.ledger import checksums
from polyabm.assimilation.settings import POISSON, Settings
from polyabm.assimilation.state import State
from polyabm.assimilation.storage import read_stream, write_stream
from polyabm.assimilation.window import known_at
from polyabm.results import Posterior
from polyabm.sampler.run import Driver
from polyabm.sampler.unknowns import Unknowns


def _checked_priors(model: Model, priors: Mapping[str, Any] | None) -> dict[str, Any]:
    """In order of name, so that a saved stream does not depend on the order in which they were given."""
    structure_of(model)  # refuses anything but a model
    return dict(sorted(Priors(model, priors).priors.items()))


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
    particles
        The number in each chain. They share its draws. "poisson" has none.
    thin, warmup
        The sweeps between draws, and the draws that each chain or particle first discards. By default
        "poisson" chooses both; particles take 4 sweeps, and under "fixed-lag" discard 8 draws.
    priors
        A frozen `scipy.stats` distribution for each unknown parameter. Only "poisson" takes them. It carries
        each forward as a Gaussian on an unconstrained scale.
    seed
        The same seed and windows give the same draws, at any `jobs`, on any `executor`, and across a save.
    jobs, executor, progress, start_seconds, cap_scale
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
    ) -> None:
        priors = _checked_priors(model, priors)
        settings = Settings(
            scheme, window, lag, chains, draws, particles, thin, warmup, start_seconds, cap_scale
        )
        if priors and scheme != POISSON:
            raise InputError(f"scheme={scheme!r} cannot estimate {', '.join(priors)}; use scheme='poisson'")
        self._stream = Stream(
            model,
            priors,
            settings,
            seed_sequence(seed),
            min(count_jobs(jobs), settings.chains),
            partial(map_tasks, jobs=jobs, executor=executor),
            partial(Driver, jobs=jobs, executor=executor),
        )
        self._state, self._progress = State(), progress

    @property
    def time(self) -> int | None:
        """The time that the stream has reached, or `None` before the first update."""
        return self._state.time if self._state.n_windows else None

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that it was made with, apart from the model, the priors and where it runs."""
        return vars(self._stream.settings) | {"seed": self._stream.seed.entropy}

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

    def update(
        self,
        observations: Iterable[Observation] | None,
        until: int | None = None,
        *,
        after_window: Callable[["Assimilation"], Any] | None = None,
    ) -> Posterior:
        """Take in observations, all later than `time`, and return the new posterior.

        The stream moves on to `until`, by default the last time observed, in windows that end at multiples of
        `window`. `after_window` is called with the stream as each one ends, to record or save it. After any
        error, or Ctrl-C, the stream is as it was before the call.

        Raises
        ------
        ImpossibleObservations
            If no trajectory fits; the message lists observations that conflict.
        """
        stream, before = self._stream, self._state
        given = Observations.of(stream.model, observations)
        last, length = self._check_order(given, until), stream.settings.window
        if not before.n_windows:
            Unknowns(stream.model, given, stream.priors)  # refuses a prior that nothing names
        ends = range((max(before.time, 0) // length + 1) * length, last, length)
        sums, by_time = checksums(given), dict[int, list[Observation]]()
        for index, item in enumerate(map(copy.copy, given)):
            item.source = given.source(index)
            by_time.setdefault(known_at(item), []).append(item)
        try:
            with progress_bar(len(ends) + 1, "assimilating", self._progress, "window") as bar:
                for end in (*ends, last):
                    times = range(self._state.time + 1, end + 1)
                    state = stream.advance(self._state, [o for t in times for o in by_time.get(t, ())], end)
                    self._state = replace(state, seen=state.seen + tuple(sums.get(t, 0) for t in times))
                    bar.update()
                    if after_window is not None:
                        after_window(self)
        except BaseException:
            self._state = before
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
