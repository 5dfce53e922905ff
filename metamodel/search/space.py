"""The parameters' ranges, the working scale on which the quadratic is fitted, and windows within it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.stats import qmc

from abm_models.runtime.priors import Transform
from abm_models.support.errors import InputError, suggest

SCALES = {"linear": Transform(), "log": Transform(0.0), "logit": Transform(0.0, 1.0)}
# A range may end at 0 or 1, which the working scale puts at infinity. The search then stops this share of the
# range short of that end, and its first window further short still.
_CLOSEST, _FIRST = 1e-7, 0.02
_SMALLEST = 1e-9  # of a window's half-widths, as a share of the range


@dataclass(frozen=True, eq=False)
class Window:
    """The points `centre + axes @ u`, with every |u_i| ≤ 1: a box that may be slanted along a ridge."""

    centre: np.ndarray
    axes: np.ndarray

    @classmethod
    def between(cls, low: np.ndarray, high: np.ndarray) -> "Window":
        return cls((low + high) / 2, np.diag((high - low) / 2))

    def local(self, points: np.ndarray) -> np.ndarray:
        """The coordinates u of each row."""
        return np.linalg.solve(self.axes, (points - self.centre).T).T

    def contains(self, points: np.ndarray, factor: float = 1.0) -> np.ndarray:
        """Which rows lie in the window, once it is enlarged by `factor`."""
        return np.abs(self.local(points)).max(axis=1) <= factor + 1e-6

    def changed(self, shift: np.ndarray, stretch: np.ndarray) -> "Window":
        """The window moved and stretched, both in its own coordinates."""
        return Window(self.centre + self.axes @ shift, self.axes @ stretch)

    def stretches(self, other: "Window") -> np.ndarray:
        """How many times wider `other` is, in each principal direction."""
        return np.linalg.svd(np.linalg.solve(self.axes, other.axes), compute_uv=False)

    def resembles(self, other: "Window", factor: float, shift: float) -> bool:
        """Whether `other` is within `factor` of this size, and within `shift` half-widths of this place."""
        sized = np.abs(np.log(self.stretches(other))).max() <= math.log(factor)
        return bool(sized and np.abs(self.local(other.centre)).max() <= shift)


@dataclass(frozen=True)
class Space:
    """Named parameters, each with a range and a working scale: "linear", "log" or "logit"."""

    names: tuple[str, ...]
    ranges: tuple[tuple[float, float], ...]
    scales: tuple[str, ...]

    @classmethod
    def of(cls, ranges: Any, scales: Mapping[str, str] | None) -> "Space":
        """Check a user's ranges, and choose a scale for each parameter that was given none."""
        if not isinstance(ranges, Mapping) or not ranges or not all(isinstance(name, str) for name in ranges):
            raise InputError("ranges must map at least one name to (low, high), as in {'rate': (0.1, 10)}")
        if not isinstance(scales, Mapping | None):
            raise InputError("scales must map names to 'linear', 'log' or 'logit', as in {'rate': 'log'}")
        for name in scales or {}:
            if name not in ranges:
                raise InputError(f"scales names {name!r}, which has no range; {suggest(name, ranges)}")
        pairs = {name: _read_range(name, pair) for name, pair in ranges.items()}
        chosen = (_read_scale(name, *pair, (scales or {}).get(name)) for name, pair in pairs.items())
        return cls(tuple(pairs), tuple(pairs.values()), tuple(chosen))

    def __str__(self) -> str:
        parts = zip(self.names, self.ranges, self.scales, strict=True)
        return ", ".join(
            f"{name} from {low:.12g} to {high:.12g} ({scale})" for name, (low, high), scale in parts
        )

    def natural(self, index: int, working: Any) -> Any:
        """One parameter, from the working scale to its own."""
        with np.errstate(over="ignore"):
            return SCALES[self.scales[index]].constrain(working)

    def working(self, index: int, natural: Any) -> Any:
        """One parameter, from its own scale to the working one; not finite outside the scale's domain."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return SCALES[self.scales[index]].unconstrain(np.asarray(natural, dtype=float))

    def named(self, point: np.ndarray) -> dict[str, float]:
        """A working point as the user's parameters."""
        return {name: float(self.natural(index, point[index])) for index, name in enumerate(self.names)}

    def _corners(self, margin: float) -> tuple[np.ndarray, np.ndarray]:
        corners = []
        for index, (low, high) in enumerate(self.ranges):
            ends = self.working(index, [low, high])
            inset = self.working(index, [low + margin * (high - low), high - margin * (high - low)])
            corners.append(np.where(np.isfinite(ends), ends, inset))
        return np.array(corners)[:, 0], np.array(corners)[:, 1]

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest working values that may be simulated."""
        return self._corners(_CLOSEST)

    def first_window(self) -> Window:
        return Window.between(*self._corners(_FIRST))

    def confine(self, window: Window) -> Window:
        """The window with its centre inside the ranges, and no wider than they are."""
        low, high = self.box
        half = ((high - low) / 2)[:, None]
        left, widths, right = np.linalg.svd(window.axes / half)
        return Window(
            np.clip(window.centre, low, high), half * (left * np.clip(widths, _SMALLEST, 1)) @ right
        )

    def design(self, window: Window, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points of a scrambled Sobol sequence, in the part of the window that is in range."""
        low, high = self.box
        sequence, points = qmc.Sobol(len(low), seed=rng), np.zeros((0, len(low)))
        while len(points) < count:
            if sequence.num_generated > 2**22:
                raise InputError("the search is pressed into a corner of the ranges; widen them")
            unit = sequence.random(sequence.num_generated or 2 ** math.ceil(math.log2(count)))
            drawn = window.centre + (2 * unit - 1) @ window.axes.T
            points = np.vstack([points, drawn[((low < drawn) & (drawn < high)).all(axis=1)]])
        return points[:count]


def _read_range(name: str, pair: Any) -> tuple[float, float]:
    try:
        low, high = map(float, () if isinstance(pair, str) else pair)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"the range of {name} must be two finite numbers, low then high, not {pair!r:.60}")
    return low, high


def _read_scale(name: str, low: float, high: float, scale: str | None) -> str:
    if scale is None:
        return "linear" if low < 0 else "logit" if high <= 1 else "log"
    if not isinstance(scale, str) or scale not in SCALES:
        raise InputError(f"there is no scale {scale!r} for {name}; {suggest(scale, SCALES)}")
    if low < SCALES[scale].lower or high > SCALES[scale].upper:
        raise InputError(f"the range of {name}, {low:g} to {high:g}, does not fit the {scale} scale")
    return scale
