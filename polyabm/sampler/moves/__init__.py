"""The kinds of move, and the choice among them. To add one, write its file and name it in `MOVES`."""

from collections.abc import Sequence
from contextlib import suppress

from abm_models.support.errors import InputError, suggest
from polyabm.sampler.moves.exact import Exact
from polyabm.sampler.moves.flips import Flips
from polyabm.sampler.moves.lineages.move import Lineages
from polyabm.sampler.moves.protocol import Move
from polyabm.sampler.target import Target

AUTO = "auto"
# Of those that are chosen, the first leads the mixture: `thin` counts its units.
MOVES: list[type[Move]] = [Lineages, Flips, Exact]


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


def choose_moves(target: Target, names: Sequence[str], preferred: Sequence[str] = ()) -> list[Move]:
    """The moves of these names. Given none, the `preferred` ones if they apply, or else all that do."""
    if preferred and not names:
        with suppress(InputError):
            return choose_moves(target, named_moves(preferred))
    if not names:
        for kind in MOVES:
            if kind.draws_exactly and (move := kind(target, True)).declines() is None:
                return [move]
        names = [k.name for k in MOVES if not k.draws_exactly and k(target, False).declines() is None]
    chosen = [kind(target, len(names) == 1) for kind in MOVES if kind.name in names]
    for move in chosen:
        if reason := move.declines():
            raise InputError(f"moves={move.name!r} does not apply here: {reason}; use moves='auto'")
        if move.draws_exactly and len(chosen) > 1:
            raise InputError(
                f"moves={move.name!r} draws whole trajectories, and needs no other; name it alone"
            )
    return chosen
