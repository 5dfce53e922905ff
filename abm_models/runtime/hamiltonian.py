"""Hamiltonian Monte Carlo for parameters whose density has a slope. Whatever is fitted here costs only speed.

A glide follows the orbits of a fitted normal distribution exactly, and is kicked by what is left of the
slope (Shahbaba, Lan, Johnson and Neal 2014). The normal is the one that best maps the chains' draws onto
their slopes (the least Fisher divergence), which takes far fewer draws than a
covariance does.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from abm_models.runtime.charts import Chart

Point = TypeVar("Point")
MOST_STEPS = 32
LONGEST_STEP = 0.75  # longer ones suit the bulk, but cannot bring a chain back from a long tail
_TURN = (1.2, 2.1)  # radians of an orbit: a right angle would forget where it began
_CAREFUL = 0.08  # the share of glides with much shorter steps, which free a chain from a steep place


@dataclass(frozen=True, eq=False)
class Glider:
    """In the chart, the normal distribution is `centre` plus `factor` times standard normal draws."""

    chart: Chart
    centre: np.ndarray
    factor: np.ndarray

    @cached_property
    def _whitening(self) -> np.ndarray:
        return np.linalg.inv(self.factor)

    def glide(
        self,
        free: np.ndarray,
        slope: np.ndarray,
        probe: Callable[[np.ndarray], tuple[Point, np.ndarray]],
        step: float,
        rng: np.random.Generator,
    ) -> tuple[Point | None, float]:
        """A proposal, unless the path flew off; and the log of its Hastings ratio.

        `probe` gives the slope at a place, and whatever should be returned if the path ends there.
        """
        turn, careful, shortening = rng.random(3)
        turn = _TURN[0] + turn * (_TURN[1] - _TURN[0])
        n_steps = min(math.ceil(turn / step), MOST_STEPS)
        step = min(turn / n_steps, step) / (30**shortening if careful < _CAREFUL else 1)
        (u, log_volume, slope), momentum = self.chart.charted(free, slope), rng.standard_normal(len(free))
        z, log_ratio = self._whitening @ (u - self.centre), momentum @ momentum / 2 - log_volume
        cos, sin, point = math.cos(step), math.sin(step), None
        with np.errstate(all="ignore"):
            kick = (slope @ self.factor + z) * (step / 2)
            for _ in range(n_steps):
                momentum = momentum + kick
                z, momentum = cos * z + sin * momentum, cos * momentum - sin * z
                if not math.isfinite((free := self.chart.free(self.centre + self.factor @ z)) @ free):
                    return None, -math.inf
                point, slope = probe(free)
                _, log_volume, slope = self.chart.charted(free, slope)
                momentum += (kick := (slope @ self.factor + z) * (step / 2))
            log_ratio += log_volume - momentum @ momentum / 2
        return (point, float(log_ratio)) if math.isfinite(log_ratio) else (None, -math.inf)


def mean_steps(step: float) -> float:
    """In a glide."""
    return min(sum(_TURN) / 2 / step + 0.5, MOST_STEPS)


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    lengths, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.maximum(lengths, 1e-15) ** power @ axes.T)


def _fitted(chart: Chart, points: np.ndarray, slopes: np.ndarray) -> tuple[float, Glider | None]:
    """The mean square of the kicks, and the glider that makes it least."""
    flat = points.reshape(-1, n := points.shape[2])
    charted = [each[::2] for each in map(chart.charted, flat, slopes.reshape(-1, n))]
    places, slopes = np.array(charted).swapaxes(0, 1).reshape(2, *points.shape)
    x, g = ((each - each.mean(axis=1, keepdims=True)).reshape(-1, n) for each in (places, slopes))
    with np.errstate(all="ignore"):
        scale = np.sqrt(x.std(axis=0) / g.std(axis=0))
    if not np.all((scale > 1e-100) & (scale < 1e100)) or (distinct := len(np.unique(flat, axis=0))) < 12:
        return math.inf, None
    ridge = np.eye(n) * max(min(n / distinct, 1) ** 8 / 2, 1e-7)  # few draws leave some directions unseen
    spread, pull = (each.T @ each / len(x) + ridge for each in (x / scale, g * scale))
    root, inverse = _power(pull, 0.5), _power(pull, -0.5)
    factor = scale[:, None] * (inverse @ _power(root @ spread @ root, 0.25))
    kicks = g @ factor + np.linalg.solve(factor, x.T).T
    # A normal density's slopes would say how far the draws' mean is from its own.
    centre = places.mean(axis=(0, 1)) + factor @ np.clip(slopes.mean(axis=(0, 1)) @ factor, -1, 1)
    return float(np.mean(kicks**2)), Glider(chart, centre, factor)


def fitted_glider(charts: Sequence[Chart], points: np.ndarray, slopes: np.ndarray) -> Glider | None:
    """In the best of some charts, from draws (chain, draw, parameter) and their slopes, if all moved."""
    return min((_fitted(chart, points, slopes) for chart in charts), key=lambda fit: fit[0])[1]
