"""A log-prior on the unconstrained scale as straight pieces, for kernels, where it has no closed form."""

from typing import Any

import numpy as np
from scipy.special import expit

from abm_models.runtime.priors.forms import KNOT
from abm_models.runtime.priors.transform import Transform

_PIECES = 8  # between neighbouring quantiles
_CAUTION = 16.0  # the error within a piece is taken to be at most this many times that at its middle


def curve(prior: Any, transform: Transform) -> np.ndarray:
    """Each knot begins a piece. The first and last go on for ever, and their error has no bound."""

    def exact(free: np.ndarray) -> np.ndarray:
        return np.asarray(prior.logpdf(transform.constrain(free)) + transform.log_jacobian(free))

    free = transform.unconstrain(prior.ppf(expit(np.linspace(-11, 11, 221))))
    free = np.unique(
        np.append(free[np.abs(free) < 1e100], transform.unconstrain(prior.median()) + np.array([0, 1e-3]))
    )
    tail = np.ptp(free) * np.geomspace(0.004, 20, 60)
    free = np.concatenate([free[0] - tail[::-1], free, free[-1] + tail])
    free = np.unique(np.interp(np.arange(0, len(free) - 1, 1 / _PIECES), np.arange(len(free)), free))
    free = free[np.abs(exact(free)) < 1e12]
    knots = np.zeros(len(free) - 1, KNOT)
    levels = exact(free)
    knots["free"], knots["level"], knots["slope"] = free[:-1], levels[:-1], np.diff(levels) / np.diff(free)
    error = np.abs(exact((free[1:] + free[:-1]) / 2) - (levels[1:] + levels[:-1]) / 2)
    error = np.pad(np.nan_to_num(error, nan=np.inf, posinf=np.inf), 1, constant_values=np.inf)
    knots["doubt"] = _CAUTION * np.max([error[:-2], error[1:-1], error[2:]], axis=0) + 1e-9
    return knots
