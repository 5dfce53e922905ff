"""Confidence sets: the null values that the test does not reject, and their summary.

Like Fieller's interval for a ratio, a set is bounded only when the curvature is significant at its level.
Otherwise it is two rays or the whole line, and the shape is part of the answer.
"""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Literal

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from metamodel.inference.cautions import Caution
from metamodel.inference.pivot import Pivot

Shape = Literal["bounded", "two_rays", "ray", "whole_line"]
Ends = tuple[Shape, float, float]
_WHOLE_LINE: Ends = ("whole_line", -math.inf, math.inf)
_MEANINGS = {
    "proxy": "simulation and sampling noise; approximate",
    "mesle": "simulation noise only; exact if the mean is quadratic",
}


@dataclass(frozen=True)
class Interval:
    """A confidence set for one parameter; `value in interval` reads it rightly whatever its shape.

    A "bounded" set, a "ray" and the "whole_line" lie between `lower` and `upper`. A set of "two_rays" lies
    **outside** them.
    """

    parameter: str
    estimate: float
    shape: Shape
    lower: float
    upper: float
    level: float
    target: str
    warnings: tuple[Caution, ...] = ()

    def __contains__(self, value: float) -> bool:
        between = self.lower <= value <= self.upper
        return bool(between != (self.shape == "two_rays"))

    def __str__(self) -> str:
        if self.shape == "whole_line":
            return "any value"
        digits = 4
        if self.shape != "ray" and self.upper > self.lower:  # enough digits to tell the ends apart
            size = max(abs(self.lower), abs(self.upper)) / (self.upper - self.lower)
            digits = min(15, max(digits, 2 + math.ceil(math.log10(size)))) if size < math.inf else digits
        lower, upper = f"{self.lower:.{digits}g}", f"{self.upper:.{digits}g}"
        return f"below {lower} or above {upper}" if self.shape == "two_rays" else f"{lower} to {upper}"


@dataclass(frozen=True, eq=False)
class Region:
    """A confidence region for two parameters: `p_values[j, i]` is the p-value at `(x[i], y[j])`.

    If it is not `bounded`, the region runs off every grid.
    """

    parameters: tuple[str, str]
    x: np.ndarray
    y: np.ndarray
    p_values: np.ndarray
    bounded: bool
    level: float
    target: str
    warnings: tuple[Caution, ...] = ()

    @property
    def inside(self) -> np.ndarray:
        """Which points of the grid lie in the region."""
        return self.p_values > 1 - self.level


@dataclass(frozen=True, eq=False)
class HypothesisTest:
    """A test's `p_value` and `statistic`: numbers for one null value, and arrays for several."""

    p_value: float | np.ndarray
    statistic: float | np.ndarray
    warnings: tuple[Caution, ...] = ()


def is_bounded(pivot: Pivot, critical: float) -> bool:
    """Whether every point at infinity has a Q above `critical`."""
    return bool(pivot.minimum(np.eye(pivot.surface.dimension + 1)[None, :, 1:])[0] > critical)


def ends(pivot: Pivot, index: int, critical: float) -> Ends:
    """The values of one standardised parameter at which Q, minimised over the others, is under `critical`."""
    return _fieller(pivot, critical) if pivot.surface.dimension == 1 else _scan(pivot, index, critical)


def _fieller(pivot: Pivot, critical: float) -> Ends:
    """Solve the quadratic inequality g² < critical · Var(g)."""
    peak = pivot.surface.peak[0]
    origin = peak if abs(peak) < 10 else 0.0  # measuring from the peak avoids cancellation in a narrow set
    shift = np.array([[1.0, 0.0], [origin, 1.0]])
    slope = pivot.slope[0] @ shift
    form = np.outer(slope, slope) - critical * shift.T @ pivot.covariance[0, :, 0, :] @ shift
    shape, lower, upper = solve_inequality(form[1, 1], 2 * form[0, 1], form[0, 0])
    return shape, origin + lower, origin + upper


def solve_inequality(q2: float, q1: float, q0: float) -> Ends:
    """The set where q2 z² + q1 z + q0 < 0, given that it is not empty."""
    if q2 == 0:
        if q1 == 0:
            return _WHOLE_LINE
        return ("ray", -math.inf, -q0 / q1) if q1 > 0 else ("ray", -q0 / q1, math.inf)
    discriminant = q1**2 - 4 * q2 * q0
    if q2 < 0 and discriminant <= 0:
        return _WHOLE_LINE
    half = -(q1 + math.copysign(math.sqrt(max(discriminant, 0.0)), q1)) / 2
    lower, upper = sorted((half / q2, q0 / half)) if half else (0.0, 0.0)
    return "bounded" if q2 > 0 else "two_rays", lower, upper


def _scan(pivot: Pivot, index: int, critical: float) -> Ends:
    """Scan the whole line, as z = tan(angle), and refine the ends.

    Should the set have more pieces than a shape can describe, the smallest shape around them is returned.
    """

    def excess(angles: Sequence[float] | np.ndarray) -> np.ndarray:
        return pivot.statistic([index], np.c_[np.cos(angles), np.sin(angles)]) - critical

    def crossing(left: int) -> float:
        known = {angles[side]: values[side] for side in (left, left + 1)}
        root = brentq(lambda x: known[x] if x in known else excess([x])[0], *known, xtol=1e-13, rtol=1e-12)
        return math.tan(root)

    angles = np.linspace(-np.pi / 2, np.pi / 2, 41)
    peak = pivot.surface.peak[index]
    if np.isfinite(peak):
        width = pivot.standard_errors()[index] * math.sqrt(critical)
        angles = np.union1d(angles, np.arctan(peak + width * np.tan(np.linspace(-1.5, 1.5, 21))))
    values = excess(angles)
    values[0] = values[-1] = min(values[0], values[-1])  # both ends are the same point
    if np.isfinite(peak):
        values[np.abs(angles - math.atan(peak)).argmin()] = -critical  # Q is zero there, but for rounding
    inside = np.flatnonzero(values < 0)
    if len(inside) == len(angles) or not len(inside):
        return _WHOLE_LINE
    if values[0] >= 0:
        return "bounded", crossing(inside[0] - 1), crossing(inside[-1])
    widest = np.where(np.diff(inside) > 1, np.diff(angles[inside]), 0).argmax()
    return "two_rays", crossing(inside[widest]), crossing(inside[widest + 1] - 1)


@dataclass(frozen=True, repr=False)
class Summary:
    """One interval for each parameter, and every reason to doubt them."""

    headline: str
    intervals: tuple[Interval, ...]
    warnings: tuple[Caution, ...]

    @classmethod
    def of(cls, headline: str, intervals: tuple[Interval, ...]) -> "Summary":
        """With the intervals' warnings, each once."""
        warnings = dict.fromkeys(caution for interval in intervals for caution in interval.warnings)
        return cls(headline, intervals, tuple(warnings))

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
