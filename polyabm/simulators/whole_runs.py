"""A posterior from whole runs: they are gathered in a journal, and their synthetic likelihood is sampled."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from abm_models.runtime.kernel import Converged, Plan
from abm_models.runtime.runner import Runner
from abm_models.support.errors import InputError, Interrupted, whole_number
from abm_models.support.files import PathLike
from abm_models.support.parallel import Seed
from metamodel.inference.synthetic import fewest_runs
from metamodel.search.gathering import REACH, Gathering
from metamodel.search.history import FOR_POSTERIOR, History
from metamodel.search.pooling import Pool
from metamodel.search.run import Where, simulated
from metamodel.search.whole_runs import RunProblem, laid_out
from pf.filters.problems import Settings
from pf.mcmc.draws import Draws
from pf.mcmc.kernel import Fitting
from pf.mcmc.samplers import Approximate, Evaluation, Sampler, State, Tuning
from pf.mcmc.unknowns import Unknowns
from polyabm.simulators.series import conditioned

_RUNS = 500  # for each parameter, by default
_STRAYING = 0.02  # the share of the draws that may lie where no run was made
_SAMPLING, _CLOUD, _SERIES = ((2**20, key) for key in range(3))  # keys of seeds, apart from those of rounds


class Emulated(Approximate):
    """Metropolis-Hastings on the synthetic likelihood. It makes no runs, so a step costs microseconds."""

    name = "synthetic likelihood of whole runs"

    def __init__(self, problem: RunProblem, unknowns: Unknowns, gathering: Gathering, pool: Pool) -> None:
        super().__init__(problem.observations, unknowns, Settings("bootstrap", 1), False)
        if pool.likelihood is None:
            raise InputError(f"too few runs can be used; raise n_runs, or mend the cause. {pool.failures()}")
        self._gathering, self._window, self._likelihood = gathering, pool.window, pool.likelihood
        self._inverse = np.linalg.inv(pool.window.axes)
        rng = np.random.default_rng(pool.history.settings.seed(*_CLOUD))
        self._cloud = gathering.free(gathering.cloud(pool.window, pool.likelihood, rng))
        self._runs = gathering.free(pool.points[pool.used])

    def estimate(
        self, free: np.ndarray, tuning: Tuning, rng: np.random.Generator, floor: float = -math.inf
    ) -> Evaluation:
        point, (low, high) = self._gathering.working(self.unknowns.values(free)), self._gathering.space.box
        local = self._inverse @ (point - self._window.centre)
        if np.abs(local).max() > REACH + 1e-5 or (point < low).any() or (point > high).any():
            return -math.inf, list
        return float(self._likelihood(local[None])[0]), list

    def _one_of(self, points: np.ndarray, tuning: Tuning, rng: np.random.Generator) -> State:
        free = points[rng.integers(len(points))]
        steps = np.diag((self._cloud.std(axis=0) + 1e-9) / math.sqrt(len(free)))
        return replace(self.state_at(free, self.estimate(free, tuning, rng)[0], []), factor=steps)

    def start(self, tuning: Tuning, task: tuple[int, np.random.Generator]) -> State:
        return self._one_of(self._cloud, tuning, task[1])

    def from_prior(self, tuning: Tuning, rng: np.random.Generator) -> State | None:
        """Scouts start across the window, since the earlier rounds have looked at the rest of the prior."""
        return self._one_of(self._runs, tuning, rng)

    def heated_draw(self, tuning: Tuning, rng: np.random.Generator) -> State | None:
        return Sampler.from_prior(self, tuning, rng)


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def _doubts(
    points: np.ndarray, gathering: Gathering, pool: Pool, n_summaries: int
) -> tuple[list[str], list[str]]:
    """The warnings and the notes for these working draws."""
    warnings = [_sentence(caution.message) for caution in pool.faults(points[:: 1 + len(points) // 500])]
    if (share := 1 - pool.window.contains(points).mean()) > _STRAYING:
        warnings.append(f"{share:.0%} of the draws lie beyond the last window of runs; raise n_runs.")
    space, near = gathering.space, 0.5 * points.std(axis=0)
    for index, (name, transform) in enumerate(zip(space.names, gathering.priors.transforms, strict=True)):
        ends = np.array(space.box)[np.array(space.ranges[index]) != (transform.lower, transform.upper), index]
        if (np.abs(points[:, [index]] - ends) < near[index]).any(axis=1).mean() > _STRAYING:
            warnings.append(f"The data push {name} far into the tail of its prior, past every run; widen it.")
    notes = [
        f"The likelihood takes {n_summaries} summaries of the data to be normal. It rests on the "
        f"{pool.used.sum():,} runs, of {len(pool.points):,}, in the last window."
    ]
    if np.linalg.eigvalsh(np.atleast_2d(np.cov(pool.window.local(points).T, ddof=0)))[0] < 0.07**2:
        notes.append("That window is much wider than the posterior, so more runs may narrow the intervals.")
    return warnings, notes + [_sentence(told) for told in [pool.failures()] if told]


def _series(points: np.ndarray, problem: RunProblem, pool: Pool) -> tuple[dict[str, np.ndarray], list[str]]:
    """Each series' (draw, time) values, given these working draws and the data; and notes.

    They begin after the last time at which any run lacks one of them.
    """
    counted, (reports, series) = problem.observations.counted, problem.parts(pool.table)
    names, kept, notes = np.array(counted.names), np.isfinite(series[:, -1]).all(axis=0), []
    if not kept.all():
        notes.append(f"These series are not kept, as some runs end without them: {', '.join(names[~kept])}.")
    if not kept.any():
        return {}, notes
    first = 1 + int(np.flatnonzero(~np.isfinite(series[..., kept]).all(axis=(0, 2))).max(initial=-1))
    known = np.hstack([pool.points[pool.used], problem.summaries.steadied(reports)])
    wanted = np.hstack([points, np.tile(problem.summaries.steadied(counted.reports), (len(points), 1))])
    rng = np.random.default_rng(pool.history.settings.seed(*_SERIES))
    drawn = conditioned(known, series[:, first:][..., kept], wanted, rng)
    notes.append(
        "The hidden series are the runs' own, each moved by a regression to the data and to one draw."
    )
    return dict(zip(names[kept].tolist(), np.moveaxis(drawn, -1, 0), strict=True)), notes


def _completed(draws: Draws, problem: RunProblem, gathering: Gathering, pool: Pool, states: bool) -> Draws:
    points = gathering.working(np.stack([values.ravel() for values in draws.parameters.values()], axis=1))
    warnings, notes = _doubts(points, gathering, pool, len(problem.summaries.names))
    series, more = _series(points, problem, pool) if states else ({}, [])
    # Tempering's marginal likelihood would be that of the summaries, up to a constant.
    settings = {name: value for name, value in draws.settings.items() if "marginal_likelihood" not in name}
    return replace(
        draws,
        hidden_series={name: values.reshape(*draws.log_prior.shape, -1) for name, values in series.items()},
        settings=settings | {"runs": len(pool.points), "failed_runs": sum(not len(row) for row in pool.rows)},
        notes=(*notes, *more, *draws.notes),
        _warnings=(*warnings, *draws._warnings),
    )


def synthetic(
    model: Any,
    observations: Any,
    priors: Mapping[str, Any] | None,
    *,
    n_runs: int | None = None,
    summaries: Callable[[pd.DataFrame], Any] | None = None,
    verify: bool = True,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    thin: int | None = None,
    seed: Seed = None,
    steps: int | None = None,
    parameters: Mapping[str, float] | None = None,
    states: bool = True,
    checkpoint: PathLike | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    until: Converged | None = None,
    temper: bool | None = None,
    **unused: Any,
) -> Draws:
    """The draws of `polyabm.fit` with `method="synthetic"`. The `checkpoint` is the journal of the runs."""
    for name in unused:
        raise InputError(f"a fit from whole runs has no option {name!r}; leave it out")
    plan = Plan(chains, draws, warmup, thin, until, temper)
    layout = laid_out(model, observations, None if steps is None else whole_number("steps", steps))
    unknowns = Unknowns(layout, priors, parameters or {})
    unread = set(unknowns.names) - set(unknowns.named(unknowns.centre))
    problem, gathering = (
        RunProblem.of(layout, summaries, FOR_POSTERIOR, unknowns.fixed, unread),
        Gathering.of(unknowns),
    )

    def wanted(saved: History | None) -> tuple[Any, ...]:
        usual = saved.settings.n_points if saved else _RUNS * len(unknowns)
        total = whole_number("n_runs", usual if n_runs is None else n_runs, 2 * fewest_runs(len(unknowns)))
        return total, total, "simulation", None, 0

    where = Where(jobs, executor, progress)
    history = simulated(
        problem, gathering.space, wanted, gathering.next_round, seed, where, checkpoint, verify
    )
    pool = Pool.of(history, history.rounds[-1].window)
    runner = Runner(plan, history.settings.seed(*_SAMPLING), jobs=1, progress=progress)
    try:
        found = runner.run(Fitting(Emulated(problem, unknowns, gathering, pool), plan, 1, False))
    except Interrupted as stop:
        raise Interrupted(
            draws=stop.draws and _completed(stop.draws, problem, gathering, pool, states)
        ) from None
    return _completed(found, problem, gathering, pool, states)
