"""What a cell of counts reports: a number, bounds on one, or the result of a test."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

from abm_models.observations.families import REAL
from abm_models.reading.cells import BadCell, Cell, Numbers, is_missing, looks_numeric
from abm_models.reading.table import Column
from abm_models.reading.text import fold
from abm_models.support.errors import InputError

Report = Mapping[str, Any]  # arguments of `Observation`; none if nothing was observed
POSITIVE: Report = {"count": 1}  # known by its identity, since it is a count only of a single agent
_BOUND = re.compile(r"(>=|≥|>|<=|≤|<) ?(.+)")
_DASHES = frozenset("-−–—")
_WORDS = {
    **dict.fromkeys(("positive", "pos", "+", "+ve", "yes", "true", "detected", "present"), True),
    **dict.fromkeys(("negative", "neg", "-ve", "no", "false", "not_detected", "absent"), False),
}
_LETTERS = {"y": True, "n": False}


def spelling(cell: Cell) -> str:
    """A cell in the form in which words are compared. An apostrophe keeps a sign from starting a formula."""
    word = fold(cell).removeprefix("'")
    return "-" if word in _DASHES else word


def truth(cell: Cell) -> bool | None:
    """Whether the cell says yes or no, if it says either."""
    return (_WORDS | _LETTERS).get(spelling(cell))


def read_count(numbers: Numbers, cell: Cell) -> int | None:
    """A count, unless it is missing."""
    if is_missing(cell):
        return None
    if cell is True:
        raise BadCell("which is not a count; write >=1 for present")
    count = numbers.whole(cell)
    if count < 0:
        raise BadCell("but a count cannot be negative; leave the cell empty if nothing was observed")
    return count


def _number(numbers: Numbers, cell: Cell) -> Report:
    if is_missing(cell):
        return {}
    text = cell if isinstance(cell, str) else ""
    if match := _BOUND.fullmatch(text):
        side, bound = ("at_least" if match[1][0] in ">≥" else "at_most"), read_count(numbers, match[2])
        if bound is not None:
            return {side: bound + {">": 1, "<": -1}.get(match[1], 0)}
    if match := re.fullmatch(r"(\d+) ?\.\. ?(\d+)", text):
        return {"at_least": int(match[1]), "at_most": int(match[2])}
    if match := re.fullmatch(r"(\d+) ?\+", text):
        return {"at_least": int(match[1])}
    if text and not any(map(str.isdigit, text)) and not text.startswith("="):
        raise BadCell("which is not a number or a test's result; say what it means with the option results")
    return {"count": read_count(numbers, cell)}


def _dash(used: set[str], signs_elsewhere: bool) -> Report | None:
    """What a dash means in a column with these other words; None if it may be negative or not observed."""
    has_positive, has_negative = (any(truth(word) is side for word in used) for side in (True, False))
    if "+" in used or (signs_elsewhere and not used):
        return {"count": 0} if used <= {"+"} else None
    return None if has_positive and not has_negative and "0" not in used else {}


def _report(numbers: Numbers, words: Mapping[str, Report | None], cell: Cell) -> Report:
    if cell is None or (word := spelling(cell)) not in words:
        return _number(numbers, cell)
    if (report := words[word]) is None:
        raise BadCell(
            "which may mean negative or not observed; map it to 'negative' or to '' with the option results"
        )
    return report


def _result(positive: bool) -> Report:
    return POSITIVE if positive else {"count": 0}


def _own_words(results: Any) -> dict[str, Report]:
    """The option `results`."""
    if not isinstance(results, Mapping | None):
        raise InputError(f"results must map your words to ours, as in {{'P': 'positive'}}, not {results!r}")
    words: dict[str, Report] = {}
    for word, meaning in (results or {}).items():
        if meaning is None or meaning == "":
            words[spelling(word)] = {}
        elif (positive := truth(meaning)) is not None:
            words[spelling(word)] = _result(positive)
        elif isinstance(meaning, Integral | str) and str(meaning).isdecimal():
            words[spelling(word)] = {"count": int(meaning)}
        else:
            raise InputError(
                f"the option results maps {word!r} to {meaning!r}; "
                "give 'positive', 'negative', a count, or '' for not observed"
            )
    return words


def as_reported(family: str, read: Callable[[Cell], Report], numbers: Numbers, cell: Cell) -> Report:
    """A cell under one kind of noise: an index is any number, and a presence may be of several agents."""
    if family in REAL and (looks_numeric(cell) or str(cell).endswith("%")):
        return {"count": numbers.real(cell)}
    report = read(cell)
    return {"count": 1} if family == "presence" and report in (POSITIVE, {"at_least": 1}) else report


def report_readers(
    columns: Sequence[Column], numbers: Numbers, results: Any
) -> list[Callable[[Cell], Report]]:
    """For each column of counts, the function from a cell to its report."""
    own = _own_words(results)
    spelt = [{spelling(cell) for cell in set(column.cells) if not is_missing(cell)} for column in columns]
    signs = any("+" in words for words in spelt)
    readers: list[Callable[[Cell], Report]] = []
    for words in spelt:
        used = words - {"-", *(word for word, report in own.items() if not report)}
        known = _WORDS | (_LETTERS if used <= set(_LETTERS) else {})  # a stray n may be "not tested"
        meanings = {word: _result(positive) for word, positive in known.items()}
        readers.append(partial(_report, numbers, {**meanings, "-": _dash(used, signs), **own}))
    return readers
