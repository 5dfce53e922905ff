"""Estimates, intervals and warnings together, for a terminal or a notebook."""

import textwrap
from dataclasses import dataclass
from html import escape

import pandas as pd

from metamodel.inference.cautions import Caution
from metamodel.inference.confidence import Interval

_MEANINGS = {
    "proxy": "simulation and sampling noise; approximate",
    "mesle": "simulation noise only; exact if the mean is quadratic",
}


@dataclass(frozen=True, repr=False)
class Summary:
    """One interval for each parameter, and every reason to doubt them."""

    headline: str
    intervals: tuple[Interval, ...]
    warnings: tuple[Caution, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each parameter. Two rays lie outside `lower` and `upper`."""
        columns = ["parameter", "estimate", "lower", "upper", "shape", "level", "target"]
        rows = [[getattr(interval, column) for column in columns] for interval in self.intervals]
        return pd.DataFrame(rows, columns=columns).set_index("parameter")

    @property
    def readable(self) -> pd.DataFrame:
        """The table in words, so that two rays cannot be taken for their opposite."""
        title = f"{100 * self.intervals[0].level:g}% interval"
        rows = [[each.parameter, f"{each.estimate:.5g}", str(each), each.shape] for each in self.intervals]
        return pd.DataFrame(rows, columns=["parameter", "estimate", title, "shape"])

    @property
    def meaning(self) -> str:
        """What the intervals cover."""
        target = self.intervals[0].target
        return f"Intervals are for the {'MESLE' if target == 'mesle' else target} ({_MEANINGS[target]})."

    def __repr__(self) -> str:
        notes = [textwrap.fill(f"Warning: {each}.", 100, subsequent_indent="  ") for each in self.warnings]
        return "\n".join([self.headline, self.readable.to_string(index=False), self.meaning, *notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<li><strong>Warning:</strong> {escape(str(each))}.</li>" for each in self.warnings)
        table = self.readable.to_html(index=False, border=0)
        return f"<div><p>{escape(self.headline)}</p>{table}<p>{self.meaning}</p><ul>{notes}</ul></div>"


def of_intervals(intervals: tuple[Interval, ...]) -> tuple[Caution, ...]:
    """The intervals' warnings, each once."""
    return tuple(dict.fromkeys(caution for interval in intervals for caution in interval.warnings))
