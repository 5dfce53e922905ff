"""Errors that a user can mend, and checks of simple arguments.

The command line prints these errors as one line, without a traceback.
"""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """An argument, table or file is wrong. The message names the cause and the remedy."""


class ModelError(InputError):
    """A model breaks the interface, for example with probabilities that do not sum to 1."""


class ChangesShape(ModelError):
    """A sampled parameter does more than change probabilities. Unlike a refusal of values, it ends a run."""


class Overflow(ModelError):
    """A model's numbers are too large to hold, as happens far into a vague prior."""


class LimitError(InputError):
    """A problem is past one of the size limits."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run. What it had by then is under the name of the result that the call returns.

    Each of `posterior`, `draws` and `calibration` is `None` for other calls, or if it was too early for one.
    """

    def __init__(
        self,
        posterior: Any = None,
        *,
        draws: Any = None,
        calibration: Any = None,
        message: str = "the run was interrupted",
    ) -> None:
        super().__init__(message)
        self.posterior, self.draws, self.calibration = posterior, draws, calibration


def suggest(word: object, choices: Iterable[object]) -> str:
    """The end of a message about an unknown name: the nearest choice, or the first few."""
    names = [str(choice) for choice in choices]
    nearest = get_close_matches(str(word).lower(), names, n=1)
    if nearest:
        return f"did you mean {nearest[0]!r}?"
    if not names:
        return "there are none to choose from"
    return "choose from " + ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")


def listing(items: Sequence[str], most: int) -> str:
    """The first few items, for a message, and how many are left out."""
    return "; ".join(items[:most]) + (f"; and {len(items) - most:,} more" if len(items) > most else "")


def whole_number(name: str, value: object, minimum: int = 0) -> int:
    """`value` as an int, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def positive_number(name: str, value: object) -> float:
    """`value` as a float above 0, or an error that names the argument."""
    if not isinstance(value, Real) or not float(value) > 0:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def check_level(level: object) -> None:
    """Refuse anything but the probability of an interval."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.9, not {level!r}")


def one_of(name: str, value: object, choices: Sequence[str]) -> None:
    """Refuse anything but one of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"there is no {name} {value!r}; {suggest(value, choices)}")
