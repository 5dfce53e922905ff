"""What the model refused while a chain ran. A refusal has zero density, so the verdict must tell of it.

An `InputError` is one of our own checks, or a model's deliberate `ModelError`, and gives a note. Any other
`ValueError` may be a bug that cuts the posterior off, and gives a warning.
"""

from collections.abc import Iterable
from typing import Any

from abm_models import InputError

Refusals = dict[str, dict[str, Any]]  # for each kind: the `count`, and the text of the `first`
CHECKED, RAISED, NEAR, BARRED, CUT = "checked", "raised", "near", "barred", "cut"
_LONGEST = 400


def count(refusals: Refusals, kind: str, text: str = "", n: int = 1) -> None:
    """Count some of one kind. Only the first text is kept."""
    refusals.setdefault(kind, {"count": 0, "first": text[:_LONGEST]})["count"] += n


def count_error(refusals: Refusals, error: ValueError, where: str) -> None:
    """Count one error, at the parameter values that `where` gives."""
    if isinstance(error, InputError):
        count(refusals, CHECKED, f"{where}, {error}")
    else:
        count(refusals, RAISED, f"{where}, {type(error).__name__}: {error}")


def after_warm_up(refusals: Refusals) -> Refusals:
    """Warm-up strays far from the posterior, so only what may be a bug is remembered."""
    return {kind: found for kind, found in refusals.items() if kind == RAISED}


def sentences(each: Iterable[Refusals]) -> tuple[list[str], list[str]]:
    """The warnings and the notes."""
    total: Refusals = {}
    for refusals in each:
        for kind, found in refusals.items():
            count(total, kind, found["first"], found["count"])
    texts = {
        RAISED: "The model raised an error at {count:,} tried values of the parameters, which were given no "
        "probability, so the posterior may be cut off. The first was at {first}. Mend the model or narrow "
        "the priors; to rule values out on purpose, raise abm_models.ModelError.",
        CHECKED: "The model is invalid at {count:,} proposed values of the parameters, which were given no "
        "probability. The first was at {first}.",
        NEAR: "{count:,} draws came within one agent of readings at which the rule is invalid, and "
        "trajectories that reach those were given no probability. In the first, {first}.",
        BARRED: "In {count:,} draws the rule was invalid at readings that could be reached, and trajectories "
        "that reach those were given no probability. In the first, {first}.",
        CUT: "In {count:,} draws the counts could be greater than the exact likelihood can sum, so the "
        "posterior is cut off there. The first was at {first}. Narrow the priors on abundance or detection, "
        "or run again with a larger cap_scale.",
    }
    found = {kind: [texts[kind].format(**total[kind])] if kind in total else [] for kind in texts}
    return found[RAISED] + found[CUT], found[CHECKED] + found[NEAR] + found[BARRED]
