"""`calibrate`: plan a round, simulate it, record it, and repeat."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import closing, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from abm_models.runtime.fingerprint import compare
from abm_models.support.errors import InputError, Interrupted, ModelError, one_of, whole_number
from abm_models.support.files import PathLike
from abm_models.support.limits import check_limit
from abm_models.support.parallel import Seed, count_jobs, progress_bar, run_tasks, seed_sequence
from metamodel.inference.sampling import METHODS
from metamodel.inference.surface import count_terms
from metamodel.search import journal, search
from metamodel.search.calibration import Calibration
from metamodel.search.history import BY_RUNS, DESIGNS, History, Round, Settings
from metamodel.search.pooling import Pool
from metamodel.search.problem import Parameters, Problem, Worker, problem_of, task_of
from metamodel.search.space import Space
from metamodel.search.whole_runs import RunProblem, laid_out, wants_whole_runs

_BUDGET = 8  # the default `max_points`, in units of `n_points`


def calibrate(
    model: Any,
    observations: Any,
    ranges: Mapping[str, tuple[float, float]],
    *,
    n_points: int | None = None,
    max_points: int | None = None,
    scales: Mapping[str, str] | None = None,
    n_particles: int | None = None,
    method: str | None = None,
    sampling: str = "auto",
    block_size: int | None = None,
    n_data_sets: int = 60,
    simulate: Callable[[Parameters, np.random.Generator], Any] | None = None,
    seed: Seed = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    save: PathLike | None = None,
    verify: bool = True,
    design: str = "windows",
    summaries: Callable[[pd.DataFrame], Any] | None = None,
) -> Calibration:
    """Estimate parameters, with approximate confidence intervals, from noisy log-likelihoods.

    `model` is a `Model` or a `Simulator`, which a particle filter runs with `n_particles` (256) and a
    `method` of `pf.filter` (auxiliary where that applies, else bootstrap). Or it is a function of
    (parameters, observations, rng), the first a dict, that returns each observation's log-likelihood.

    With `method="synthetic"`, a simulator is only run whole, once at each point, and compared with the data
    by a synthetic likelihood of `summaries`: a function of a table, or by default the usual ones. That is the
    only method for a simulator from `from_runs` or `from_command`.

    `ranges` maps each name to the (low, high) within which to search. The quadratic is fitted on the logit
    scale for a range within 0 to 1, on the log scale for other positive ones and else on the linear scale,
    unless `scales` says otherwise. The last window holds at least `n_points` simulations (400, or more from
    five parameters up), and the search spends at most `max_points` (eight times as many).

    After the pilot rounds, the `design` "windows" fills the narrowest window that resolves the curvature, and
    "points" puts each simulation where `Fit.next_point` would and down-weights the far ones.

    `sampling` says how the sampling noise K1 is found: "blocks" (of `block_size`), "independent",
    "autocovariance", or "simulation" of `n_data_sets` new data sets, by the model or by `simulate(parameters,
    rng)`. "auto" takes blocks unless they are too few or too uneven and new data can be simulated.

    With `save`, each simulation is written to that file as it finishes. The same call then resumes a broken
    run, and a larger `n_points` adds to a finished one. To `verify` that the model and data are unchanged,
    their fingerprints are compared and one saved simulation is repeated. A file that another run is using is
    refused. Ctrl-C raises `Interrupted`, whose `calibration` holds the result so far.

    Simulations run on `jobs` threads or on `executor`. The result depends on `seed` and on neither of them.
    """
    space = Space.of(ranges, scales)
    one_of("design", design, DESIGNS)
    problem: Problem
    if wants_whole_runs(model, method):
        unused = {"n_particles": n_particles, "block_size": block_size, "simulate": simulate}
        unused |= {
            "sampling": sampling not in ("auto", "simulation") or None,
            "design": design != "windows" or None,
        }
        for name in (name for name, value in unused.items() if value is not None):
            raise InputError(f"whole runs have no use for {name}; leave it out")
        problem = RunProblem.of(laid_out(model, observations), summaries, BY_RUNS)
        problem.at(space.named(space.first_window().centre))  # a misspelt name fails now
    elif summaries is not None:
        raise InputError("summaries are for whole runs; give method='synthetic' too, or leave them out")
    else:
        problem = problem_of(model, observations, space, simulate, n_particles, method)
    if method == "controlled" and (block_size is not None or sampling not in ("auto", "simulation")):
        raise InputError("the controlled filter gives no blocks; use sampling='simulation' or another filter")

    def wanted(saved: History | None) -> tuple[Any, ...]:
        return (
            *_sizes(len(space.names), n_points, max_points, saved),
            "simulation" if problem.compared else _sampling(problem, sampling, block_size),
            None if block_size is None else whole_number("block_size", block_size, 1),
            whole_number("n_data_sets", n_data_sets, len(space.names) + 2),
            design,
        )

    where = Where(jobs, executor, progress)
    return Calibration(simulated(problem, space, wanted, search.next_round, seed, where, save, verify))


class Where(NamedTuple):
    jobs: int | None
    executor: Executor | None
    progress: bool | None


def simulated(
    problem: Problem,
    space: Space,
    wanted: Callable[[History | None], tuple[Any, ...]],
    plan: Callable[[History], Round | None],
    seed: Seed,
    where: Where,
    save: PathLike | None,
    verify: bool,
) -> History:
    """Carry out every round that `plan` asks for. `wanted` gives the settings from `n_points` to `design`."""
    count_jobs(where.jobs)
    with nullcontext() if save is None else journal.claim(save) as path:
        saved = journal.read(path) if path and path.exists() and path.stat().st_size else None
        stream = saved.settings.seed() if saved and seed is None else seed_sequence(seed)
        entropy, key = np.array(stream.entropy, dtype=object).tolist(), list(stream.spawn_key)
        settings = Settings(space, problem.name, problem.description, entropy, key, *wanted(saved))
        settings = replace(settings, compared=problem.compared)
        history = History(settings, fingerprints=problem.fingerprints(space))
        if path and saved and any(len(each.results) > len(each.failures) for each in saved.rounds):
            _check_settings(saved.settings, settings, path)
            # A file that was not there at first is one that the runs write, such as a log.
            for name in [
                n for n in history.fingerprints if n.startswith("file ") and n not in saved.fingerprints
            ]:
                del history.fingerprints[name]
            if verify:
                _verify(saved, history.fingerprints, problem, path)
            history.rounds = saved.rounds
        try:
            with journal.open_journal(history, path) as record:
                if history.rounds and history.rounds[-1].hopeless:
                    record.forget_failures()
                _run(record, problem, plan, where)
        except KeyboardInterrupt:
            raise _interruption(history, path) from None
    return history


def _sizes(
    dimension: int, n_points: int | None, max_points: int | None, saved: History | None
) -> tuple[int, int]:
    if n_points is None:
        n_points = saved.settings.n_points if saved else search.default_points(dimension)
    n_points = whole_number("n_points", n_points, search.fewest_points(dimension))
    needed = 40.0 * n_points * count_terms(dimension, 3)
    check_limit(
        "memory_bytes", needed, f"a cubic test in {dimension} parameters", "fix some of the parameters"
    )
    if max_points is None:
        max_points = max(_BUDGET * n_points, saved.settings.max_points if saved else 0)
    return n_points, whole_number("max_points", max_points, n_points)


def _sampling(problem: Problem, sampling: str, block_size: int | None) -> str:
    one_of("sampling", sampling, ("auto", *METHODS))
    if block_size is not None and sampling not in ("auto", "blocks"):
        raise InputError("block_size goes only with sampling='blocks'")
    if sampling == "simulation" and not problem.can_draw:
        raise InputError(
            "sampling='simulation' needs new data sets; pass simulate=, a function that draws one"
        )
    return "blocks" if sampling == "auto" and (block_size or not problem.can_draw) else sampling


def _run(
    record: journal.Journal,
    problem: Problem,
    plan: Callable[[History], Round | None],
    where: Where,
) -> None:
    history, (jobs, executor, progress) = record.history, where
    jobs = jobs if problem.threaded else jobs or 1
    while True:
        if not history.rounds or not history.rounds[-1].pending:
            planned = plan(history)
            if planned is None:
                return
            record.add_round(planned)
        current, index = history.rounds[-1], len(history.rounds) - 1
        pending = current.pending
        tasks = [task_of(history, index, position) for position in pending]
        label = "new data sets" if current.data_sets else f"round {len(history.search)}"
        with (
            progress_bar(len(tasks), label, progress, "simulation") as bar,
            closing(run_tasks(Worker(problem), tasks, jobs, executor, defer=False)) as results,  # type: ignore[type-var]
        ):
            for number, values in results:
                if not (current.data_sets or isinstance(values, str)):
                    _check_result(history, values)
                record.add_result(pending[number], values)
                bar.update()
                if current.hopeless:
                    raise ModelError(
                        "the first runs of a round all failed; mend the cause or the parameters' ranges, and "
                        f"the same call tries them again. {Pool.of(history, current.window).failures()}"
                    )


def _check_result(history: History, values: np.ndarray) -> None:
    first = next(filter(len, history.rounds[0].results.values()), values)
    if len(values) != len(first):
        raise ModelError(
            f"one simulation gave {len(first)} log-likelihood(s) and another {len(values)}; return one for "
            "each observation every time, even where one of them is minus infinity"
        )
    if values is not first:
        return
    needed = 32.0 * history.settings.n_points * len(values)
    check_limit(
        "memory_bytes", needed, "the table of log-likelihoods", "sum neighbouring observations' entries"
    )
    size = history.settings.block_size
    if size is not None and size >= len(values):
        raise InputError(f"block_size must be less than the number of observations, {len(values)}")


def _interruption(history: History, path: Path | None) -> Interrupted:
    """What Ctrl-C raises: the result so far, unless it is too early for a fit, and how to go on."""
    calibration = None
    with suppress(InputError):
        calibration = Calibration(history)
    message = f"interrupted after {sum(len(each.results) for each in history.rounds):,} simulations"
    if path:
        message += f"; they are in {path}, and the same run resumes from there"
    elif calibration:
        message += "; they are in this exception's `calibration`, which you can save() and resume from"
    return Interrupted(calibration=calibration, message=message)


def _check_settings(old: Settings, settings: Settings, path: Path) -> None:
    """Refuse to mix simulations of different things. The other settings only say how many are wanted."""
    differences = {
        f"the ranges {old.space}": old.space != settings.space,
        old.simulator: old.simulator != settings.simulator,
        f"the design {old.design!r}": old.design != settings.design,
        "other summaries or data": not _agree(
            *(np.array((s.compared or {}).get("observed", ())) for s in (old, settings))
        ),
        f"the seed {old.entropy}": (old.entropy, old.spawn_key) != (settings.entropy, settings.spawn_key),
    }
    for what, differs in differences.items():
        if differs:
            raise InputError(f"{path} was made with {what}; give the same again, or save to another file")


def _verify(saved: History, fingerprints: dict[str, Any], problem: Problem, path: Path) -> None:
    """Refuse another model or other data, by their fingerprints and by repeating one simulation."""
    changed = set(compare(saved.fingerprints, fingerprints)[0])
    if not any(each.data_sets and each.results for each in saved.rounds):
        changed.discard("simulate")
    # A function may hold a log or a cache, so where it can repeat itself it is judged by its result.
    doubtful = {name for name in changed if name == "function" or name.startswith("file ")}
    if problem.compared and not doubtful:  # a whole run may be costly
        repeats = None
    elif repeats := _repeats(saved, problem):
        changed -= doubtful
    if changed or repeats is False:
        fault = f"the {' and '.join(sorted(changed))} given" if changed else "a repeated simulation"
        raise InputError(
            f"{path} does not match {fault}, so the model or the data have changed; "
            "save to another file or, if only the machine or its libraries have changed, turn off verify"
        )


def _repeats(saved: History, problem: Problem) -> bool | None:
    """Whether a saved simulation comes out the same; None if the model cannot repeat itself."""
    done = {
        (index, position): values
        for index, each in enumerate(saved.rounds)
        if not each.data_sets
        for position, values in sorted(each.results.items())
        if len(values)
    }
    place = max(done, key=lambda key: np.isfinite(done[key]).all())  # a finite total says the most
    task = task_of(saved, *place)
    again = Worker(problem)(task)
    if _agree(again, done[place]):
        return True
    return False if _agree(again, Worker(problem)(task)) else None


def _agree(one: np.ndarray | str, other: np.ndarray | str) -> bool:
    if isinstance(one, str) or isinstance(other, str):
        return False
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-9, atol=1e-9, equal_nan=True)
