"""The observations that tell nodes apart, as one factor for each noise and true count."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from abm_models import Observations
from abm_models.observations.noise import Noise
from pf.filters.exact.roots import Outgrown

Supports = Mapping[Noise, tuple[float, float]]
SHIFT = 40  # a label is the number of a noise, shifted by this, plus the true count


def supports_of(observations: Observations, trials: Sequence[Mapping[str, float]], loose: bool) -> Supports:
    """Bounds on the true counts that hold in all the `trials` or, if `loose`, at any parameter values."""
    found = dict[Noise, tuple[float, float]]()
    for noise in {item.noise for item in observations}:
        lower, upper = zip(*(noise.support(parameters) for parameters in trials), strict=True)
        found[noise] = (0, math.inf) if loose and noise.parameter_names else (min(lower), max(upper))
    return found


class Reports:
    """`uses` counts the layers of each noise, in the order of their numbers. `labels` are sorted."""

    def __init__(self, uses: Mapping[Noise, int], labels: np.ndarray, supports: Supports) -> None:
        numbers, self._true = np.divmod(labels, 1 << SHIFT)
        starts = np.searchsorted(numbers, np.arange(len(uses) + 1))
        self._fixed, self._log_scale = np.zeros(len(labels)), 0.0
        self._varying, self._supports = [], [pair for pair in supports.items() if pair[0].parameter_names]
        for (noise, n), first, end in zip(uses.items(), starts, starts[1:], strict=False):
            if noise.parameter_names:
                self._varying.append((noise, n, slice(first, end)))
            else:
                self._log_scale += n * self._fill(self._fixed, noise, slice(first, end), {})

    def _fill(self, logs: np.ndarray, noise: Noise, span: slice, parameters: Mapping[str, float]) -> float:
        """A density may exceed 1, which a factor may not. Returns the logarithm that was taken out."""
        found = noise.log_likelihood(self._true[span], parameters)
        logs[span] = found - (excess := max(float(found.max()), 0.0))
        return excess

    def log_factors(self, parameters: Mapping[str, float]) -> tuple[np.ndarray, float]:
        """The factors, and what must be added to the log-likelihood."""
        logs, log_scale = self._fixed.copy(), self._log_scale
        for noise, (least, most) in self._supports:
            lower, upper = noise.support(parameters)
            if lower < least or upper > most:
                raise Outgrown("which counts can lie behind an observation")
        for noise, n, span in self._varying:
            log_scale += n * self._fill(logs, noise, span, parameters)
        return logs, log_scale
