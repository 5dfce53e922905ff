"""The kinds of move, and the choice among them. To add one, write its file and name it in `MOVES`."""

from collections.abc import Sequence
from contextlib import suppress

from abm_models.support.errors import InputError, LimitError, suggest
from polyabm.sampler.moves.exact.move import Exact
from polyabm.sampler.moves.flips import Flips
from polyabm.sampler.moves.lineages.move import Lineages
from polyabm.sampler.moves.paths.move import PathDraws
from polyabm.sampler.moves.protocol import Move
from polyabm.sampler.moves.roots.move import Roots
from polyabm.sampler.moves.suiting import paths_are_blocked, why_not_paths
from polyabm.sampler.target import Target

AUTO = "auto"
# Of those that are chosen, the first leads the mixture: `thin` counts its units.
MOVES: list[type[Move]] = [Roots, PathDraws, Lineages, Flips, Exact]


def named_moves(moves: str | Sequence[str]) -> list[str]:
    """The names that a user gave, checked and in order; none for "auto"."""
    names, known = [moves] if isinstance(moves, str) else moves, [move.name for move in MOVES]
    if not isinstance(names, Sequence) or not names:
        raise InputError(f"moves must be 'auto', a name or a list of names, not {moves!r}")
    if list(names) == [AUTO]:
        return []
    for name in names:
        if name not in known:
            raise InputError(f"moves cannot be {name!r}; {suggest(name, known + [AUTO] * (len(names) == 1))}")
    return [name for name in known if name in names]


def _passed_over(target: Target) -> dict[str, str]:
    """Why "auto" leaves out each of the moves that could be mixed, if it does."""
    moves = {kind.name: kind(target, False) for kind in MOVES if not (kind.draws_exactly or kind.suffices)}
    reasons = {name: move.declines() for name, move in moves.items() if not move.tabled}
    tabled = [name for name, move in moves.items() if move.tabled]
    by_paths = "paths" in moves and not reasons["paths"]
    unsuited = why_not_paths(target) if by_paths else None
    if by_paths and not unsuited and not paths_are_blocked(target):
        reasons["lineages"], target.spares_table = "whole paths do their work", True
    try:
        _ = target.problem
    except LimitError as error:
        if not by_paths:
            raise
        reasons = dict.fromkeys(tabled, str(error)) | reasons
    reasons |= {name: moves[name].declines() for name in tabled if name not in reasons}
    if unsuited and not reasons["lineages"]:
        reasons["paths"] = unsuited
    return {name: reason for name, reason in reasons.items() if reason}


def _refusal(name: str, reason: str) -> InputError:
    return InputError(f"moves={name!r} does not apply here: {reason}; use moves='auto'")


def choose_moves(target: Target, names: Sequence[str], preferred: Sequence[str] = ()) -> list[Move]:
    """The moves of these names. Given none, the `preferred` ones if they apply, or else those that suit."""
    if preferred and not names:
        with suppress(InputError):
            return choose_moves(target, named_moves(preferred))
    passed_over: dict[str, str] = {}
    exact = [kind(target, True) for kind in MOVES if kind.draws_exactly and (kind.name in names or not names)]
    for move in exact:
        if (reason := move.declines()) is None and len(names) <= 1:
            return [move]
        passed_over[move.name] = reason or "it draws whole trajectories, and needs no other; name it alone"
    if auto := not names:
        for move in (kind(target, True) for kind in MOVES if kind.suffices and target.recorded.detectors):
            if not (reason := move.declines()):
                return [move]
            passed_over[move.name] = reason
        passed_over |= _passed_over(target)
        names = [kind.name for kind in MOVES if kind.name not in passed_over and not kind.suffices]
    target.spares_table = "paths" in names and "lineages" not in names
    chosen = [
        kind(target, len(names) == 1) for kind in MOVES if kind.name in names and not kind.draws_exactly
    ]
    for move in chosen:
        if reason := move.declines():
            raise _refusal(move.name, reason)
    for move in exact:
        if chosen and move.join(chosen):
            chosen.append(move)
            del passed_over[move.name]
        elif not auto:
            raise _refusal(move.name, passed_over[move.name])
    chosen[0].passed_over = passed_over
    return chosen
