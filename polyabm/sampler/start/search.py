"""The search for a start, from the cheapest method to the most thorough."""

import time
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from abm_models.support.errors import InputError, ModelError, listing
from abm_models.support.interrupts import check_stop
from polyabm.sampler.moves.flips import CorrectedFlipMover, Flips
from polyabm.sampler.moves.lineages.move import Lineages
from polyabm.sampler.moves.protocol import Conditions, Move, Position
from polyabm.sampler.refusals import NEAR
from polyabm.sampler.start.annealing import anneal
from polyabm.sampler.start.errors import ImpossibleObservations, StartTimeout
from polyabm.sampler.start.heard import with_reach
from polyabm.sampler.start.insertion import construct
from polyabm.sampler.start.windows import violated_cells, widening
from polyabm.sampler.target import Problem

# How many more roots than usual each chain starts with, so that chains begin on both sides of the posterior.
_CROWDING = (0.5, 1.6, 0.8, 1.25)
_FIRST_EFFORT = 2.0  # in CP-SAT's deterministic seconds
_CONFLICT_SHARE = 0.25
_SHOWN = 12


def _impossible(problem: Problem, conflict: list[int]) -> ImpossibleObservations:
    under = " under fermionic=True" if problem.fermionic else ""
    if problem.open_ended.any():  # the rule is known only as far as its table goes
        under += f" (at sensor readings up to {problem.table.top[problem.open_ended].min()}; see cap_scale)"
    for row in problem.weights.barred[:1]:
        under += f" (without reaching readings at which {problem.why_barred(row, problem.model)})"
    if not conflict:
        return ImpossibleObservations(
            f"the model itself has no trajectory{under}; relax it, or thin the start"
        )
    observations = problem.observations
    listed = listing([f"{observations.source(row)}: {observations[row]}" for row in conflict], _SHOWN)
    return ImpossibleObservations(
        f"no trajectory of the model fits these observations together{under}: {listed}. "
        "Correct or remove one of them, or allow for missed agents with a detection below 1",
        conflict,
    )


def _timeout(seconds: float) -> StartTimeout:
    return StartTimeout(
        f"the time ran out after {seconds:g} s of looking for a trajectory that fits the observations; "
        "there may still be one, so raise start_seconds, or allow for missed agents with a detection below 1"
    )


def _solve(
    problem: Problem, counts: np.ndarray, repairable: bool, seed: int, deadline: float
) -> np.ndarray | None:
    """Widen a window around the violations until a repair, a proved conflict, or (`None`) the deadline."""
    from polyabm.sampler.start.solver import Window  # OR-Tools is slow to load

    troubled = violated_cells(problem, counts)
    if (crossed := np.flatnonzero(problem.lower > problem.upper)).size:
        troubled[:] = False
        troubled[problem.layout.cell_of(crossed[0])] = True
    windows, effort = list(widening(problem, troubled)), _FIRST_EFFORT
    # For each window: whether it is known to have no repair, and known to hold no conflict.
    hopeless, consistent = [not repairable] * len(windows), [False] * len(windows)
    while not (hopeless[-1] and consistent[-1]):
        undecided = False
        for index, cells in enumerate(windows):
            check_stop()
            if time.monotonic() > deadline:
                return None
            if not hopeless[index]:
                repaired = Window(problem, cells, counts, deadline).repair(effort, seed)
                if isinstance(repaired, np.ndarray):
                    return repaired
                hopeless[index] = repaired
            # The relaxation is the costlier, so a wider one waits until a narrower one has been decided.
            if not consistent[index] and not (undecided and effort == _FIRST_EFFORT):
                conflict = Window(problem, cells, None, deadline).conflict(_CONFLICT_SHARE * effort)
                if isinstance(conflict, list):
                    raise _impossible(problem, conflict)
                consistent[index], undecided = conflict, not conflict
        effort *= 4
    barred = [f" (here {problem.why_barred(row, problem.model)})" for row in problem.weights.barred[:1]]
    raise InputError(
        "the observations are possible only past the sampler's own caps on counts, or at other parameter "
        f"values{''.join(barred)}; raise cap_scale, or give the model values at which they are possible"
    )


def explain_conflict(problem: Problem, seconds: float) -> NoReturn:
    """Raise the error for a problem whose bounds or equalities are already known to have no solution."""
    _solve(problem, np.zeros(problem.layout.size, dtype=np.int32), False, 0, time.monotonic() + seconds)
    raise _timeout(seconds)


def _allowed_by_the_rule(
    flips: Flips, counts: np.ndarray, rng: np.random.Generator, deadline: float
) -> np.ndarray | None:
    """Mend counts that were found on a table that only stands in for the rule."""
    target = flips.target
    position = Position(target, target.first_free, target.layout.rows(counts))
    conditions = Conditions(target.first_free, rate=0.3)
    mover = CorrectedFlipMover(flips, conditions, target.problem.weights.rule, **flips.first_settings(counts))
    if mover.mend(position, rng, deadline):
        return position.counts
    if NEAR in position.refusals:
        raise ModelError(
            f"no trajectory that fits the observations was found, and {position.refusals[NEAR]['first']}"
        )
    return None


def find_start(
    lineages: Lineages,
    flips: Flips,
    chain: int,
    rng: np.random.Generator,
    seconds: float,
    moves: Sequence[Move] = (),
) -> np.ndarray:
    """Feasible counts for one chain. The `moves` are asked first, and have half of the time.

    The tables are built only if none of those finds a start, and the flips' basis only if insertion stalls.
    """
    deadline = time.monotonic() + seconds
    for move in moves:
        if (offered := move.find_start(rng, move.target.first_free, deadline - seconds / 2)) is not None:
            return offered
    if lineages.target.hearing:
        bounded = with_reach(lineages.target)
        return find_start(Lineages(bounded, False), Flips(bounded, False), chain, rng, seconds)
    if (problem := lineages.target.problem).contradictory:
        explain_conflict(problem, seconds)
    counts, violation = construct(lineages, _CROWDING[chain % len(_CROWDING)], rng, deadline)
    if violation:
        compiled, space = flips.laid_out
        point, violation = anneal(space, compiled.point(counts), rng, deadline)
        counts = point[: problem.layout.size].copy()
    repaired = _solve(problem, counts, True, int(rng.integers(2**31)), deadline) if violation else counts
    if repaired is not None and problem.stand_in:
        repaired = _allowed_by_the_rule(flips, repaired, rng, deadline)
    if repaired is None:
        raise _timeout(seconds)
    return repaired
