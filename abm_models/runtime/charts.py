"""Coordinates in which a posterior is nearer to normal than on the free scale. They only steer proposals.

Each hierarchical effect is standardised given its hyperparameters, by a normal stand-in for its data.
Then each coordinate loses its skew by the power transform of Yeo and Johnson (2000): a rate that may be near
0 has a long tail in its logarithm.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from abm_models.runtime.priors import Effects, Priors
from abm_models.support.jit import kernel

_BENDS = np.linspace(-0.7, 0.7, 15)
_RIDGED = 4.0  # a variance, over that given the other coordinates
_EVIDENCE = 4.0  # the gain in log-likelihood for which a coordinate is bent


@kernel(lean=True)
def _bend(bends: np.ndarray, x: np.ndarray, slope: np.ndarray) -> float:
    """Transform `x` and a `slope` in place, by rows (middle, width, bend). Returns the log of dx/du."""
    log_volume = 0.0
    for i in range(len(x)):
        if bends[i, 2]:
            y = (x[i] - bends[i, 0]) / bends[i, 1]
            excess, log_far = bends[i, 2] * math.copysign(1, y), math.log1p(abs(y))
            x[i] = math.copysign(math.expm1((1 + excess) * log_far) / (1 + excess), y)
            slope[i] = (slope[i] * bends[i, 1] - bends[i, 2] / (1 + abs(y))) * math.exp(-excess * log_far)
            log_volume += math.log(bends[i, 1]) - excess * log_far
    return log_volume


@kernel(lean=True)
def _unbend(bends: np.ndarray, u: np.ndarray) -> None:
    for i in range(len(u)):
        if bends[i, 2]:
            power = 1 + bends[i, 2] * math.copysign(1, u[i])
            y = math.copysign(math.expm1(math.log1p(power * abs(u[i])) / power), u[i])
            u[i] = bends[i, 0] + bends[i, 1] * y


def _best_bends(points: np.ndarray) -> np.ndarray:
    """For each column of some draws, the transform under which they are likeliest to be normal."""
    middle, width = np.median(points, axis=0), points.std(axis=0) + 1e-100
    y = (points - middle) / width
    excess, log_far = _BENDS[:, None, None] * np.sign(y), np.log1p(np.abs(y))
    bent = np.sign(y) * np.expm1((1 + excess) * log_far) / (1 + excess)
    fits = (excess * log_far).sum(axis=1) - len(y) * np.log(bent.std(axis=1) + 1e-100)
    clear = fits.max(axis=0) > fits[len(_BENDS) // 2] + _EVIDENCE
    return np.column_stack([middle, width, _BENDS[fits.argmax(axis=0)] * clear])


@dataclass(frozen=True, eq=False)
class Chart:
    """The slope of the log-likelihood by an effect x is taken to be `pulls` − `information` × x.

    So an effect follows its mean and sd where only its prior holds it, and not where the data do.
    """

    priors: Priors
    information: np.ndarray
    pulls: np.ndarray
    bends: np.ndarray

    @classmethod
    def loose(cls, priors: Priors) -> "Chart":
        """With no effects, this is the free scale."""
        return cls(priors, np.zeros(len(priors)), np.zeros(len(priors)), np.zeros((len(priors), 3)))

    @classmethod
    def fitted(cls, priors: Priors, points: np.ndarray, slopes: np.ndarray) -> list["Chart"]:
        """Some to try, from draws (n, parameter). Bends curve a ridge, so some charts have fewer."""
        chart, values = cls.loose(priors), priors.values(points.T)
        for group in priors.effects:
            (mean, sd), x = group.at(values), points.T[group.entries]
            by_data = slopes.T[group.entries] + (x - mean) / sd**2
            chart.information[group.entries] = information = by_data.std(axis=1) / (x.std(axis=1) + 1e-12)
            chart.pulls[group.entries] = by_data.mean(axis=1) + information * x.mean(axis=1)
        places, _, slopes = map(np.array, zip(*map(chart.charted, points, slopes), strict=True))
        bends, ridged = _best_bends(places), places.var(axis=0) * slopes.var(axis=0) > _RIDGED
        kept = np.unique([bends[:, 2], bends[:, 2] * ~ridged, 0 * bends[:, 2]], axis=0)
        return [replace(chart, bends=np.column_stack([bends[:, :2], each])) for each in kept]

    def _frame(self, group: Effects, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shift and the scale of each effect, and its prior's share in them."""
        mean, sd = group.at(values)
        share = 1 / (1 + sd * sd * self.information[group.entries])
        return share * (mean + sd * sd * self.pulls[group.entries]), sd * np.sqrt(share), share

    def free(self, u: np.ndarray) -> np.ndarray:
        """The free parameters at some coordinates."""
        _unbend(self.bends, free := u.copy())
        for group in self.priors.effects:
            with np.errstate(all="ignore"):
                shift, scale, _ = self._frame(group, self.priors.values(free))
                free[group.entries] = shift + scale * free[group.entries]
        return free

    def _standardise(self, group: Effects, free: np.ndarray, u: np.ndarray, slope: np.ndarray) -> float:
        values, entries = self.priors.values(free), group.entries
        (shift, scale, share), own, sd = self._frame(group, values), slope[entries], group.at(values)[1]
        drift = 2 * sd * sd * (self.pulls[entries] - self.information[entries] * shift)
        by_sd = share @ (own * (free[entries] - shift + drift) + 1) / sd
        for index, by_value in ((group.mean, share @ own), (group.sd, by_sd)):
            if index >= 0:
                slope[index] += by_value * np.exp(self.priors.transforms[index].log_jacobian(free[index]))
        u[entries], slope[entries] = (free[entries] - shift) / scale, own * scale
        return float(np.log(scale).sum())

    def charted(
        self, free: np.ndarray, slope: np.ndarray | None = None
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """The coordinates, what they add to a log-density, and its `slope` by them."""
        u, log_volume, slope = free.copy(), 0.0, np.zeros(len(free)) if slope is None else slope.copy()
        for group in reversed(self.priors.effects):
            with np.errstate(all="ignore"):
                log_volume += self._standardise(group, free, u, slope)
        return u, log_volume + _bend(self.bends, u, slope), slope
