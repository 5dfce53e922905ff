"""The error of the interpolated priors on which kernels run. A call to SciPy costs as much as a sweep."""

import numpy as np

from abm_models.runtime.priors import Priors
from abm_models.runtime.priors.forms import OTHER


class Curves:
    """It concerns only those priors that have no closed form."""

    def __init__(self, priors: Priors) -> None:
        self._priors, (self.forms, self.knots) = priors, priors.curves
        self._others = np.flatnonzero(self.forms["family"] == OTHER).tolist()
        self._own = [self.knots[form["first_knot"] : form["end_knot"]] for form in self.forms[self._others]]
        self._places = [np.ascontiguousarray(knots["free"]) for knots in self._own]

    def rough(self, free: np.ndarray) -> tuple[float, float]:
        """The interpolated log-prior, and a bound on its error."""
        total = doubt = 0.0
        for u, places, knots in zip(free[self._others].tolist(), self._places, self._own, strict=True):
            place, level, slope, error = knots[max(int(places.searchsorted(u)) - 1, 0)].item()
            total, doubt = total + level + slope * (u - place), doubt + error
        return total, doubt

    def accepts(self, before: np.ndarray, after: np.ndarray, needed: float) -> bool:
        """Whether the exact log-prior rises by `needed` more than the rough one. SciPy settles ties."""
        (old, old_doubt), (new, new_doubt) = self.rough(before), self.rough(after)
        if abs(needed) > old_doubt + new_doubt:
            return needed < 0
        # The closed forms have no error, so they stay as they were.
        trial = before.copy()
        trial[self._others] = after[self._others]
        return self._priors.log_prior(trial) - new - (self._priors.log_prior(before) - old) > needed
