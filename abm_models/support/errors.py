"""Errors that a user can mend. The command line prints these as one line, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral


class InputError(ValueError):
    """An argument, table or file is wrong. The message names the cause and the remedy."""


class ModelError(InputError):
    """A model breaks the interface, for example with probabilities that do not sum to 1."""


class LimitError(InputError):
    """A problem is past one of the size limits."""


def suggest(word: object, choices: Iterable[object]) -> str:
    """The end of a message about an unknown name: the nearest choice, or the first few."""
    names = [str(choice) for choice in choices]
    nearest = get_close_matches(str(word).lower(), names, n=1)
    if nearest:
        return f"did you mean {nearest[0]!r}?"
    if not names:
        return "there are none to choose from"
    return "choose from " + ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")


def whole_number(name: str, value: object, minimum: int = 0) -> int:
    """`value` as an int, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)
