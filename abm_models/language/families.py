"""The families of a state's count in a start or in arrivals, and the log-probability of a count in each.

The formulas are plain elementwise NumPy, so their arguments may be symbols.
"""

from typing import Any

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

FIXED, BERNOULLI, POISSON, ONE_OF, NEGATIVE_BINOMIAL, INFLATED_POISSON, INFLATED_NEGATIVE_BINOMIAL = range(7)
SIZED = (NEGATIVE_BINOMIAL, INFLATED_NEGATIVE_BINOMIAL)
INFLATED = (INFLATED_POISSON, INFLATED_NEGATIVE_BINOMIAL)
CLUMPED = (NEGATIVE_BINOMIAL, *INFLATED)  # one agent makes another more likely
UNBOUNDED = (POISSON, *CLUMPED)
LARGE_SIZE = 1e4  # beyond it, Stirling's series has less error than a difference of log-gammas


def _log_rising(k: Any, size: Any) -> Any:
    """The log of size × (size + 1) × … × (size + k − 1) / size^k."""
    series = (size + k - 0.5) * np.log1p(k / size) - k - k / (12 * size * (size + k))
    return np.where(size > LARGE_SIZE, series, gammaln(size + k) - gammaln(size) - k * np.log(size))


def log_count(family: int, k: Any, value: Any, size: Any = 1.0, zero: Any = 0.0) -> Any:
    """The log-probability of counts `k` that lie within the family's bounds. It may take the log of 0.

    `value` is the probability or the mean, before any inflation. For `ONE_OF` this is one state's factor in
    its group's probability.
    """
    if family == FIXED:
        return 0.0 * k
    if family == ONE_OF:
        return xlogy(k, value)
    if family == BERNOULLI:
        return xlogy(k, value) + xlog1py(1 - k, -value)
    spread = _log_rising(k, size) - (size + k) * np.log1p(value / size) if family in SIZED else -value
    plain = xlogy(k, value) - gammaln(k + 1) + spread
    if family not in INFLATED:
        return plain
    present = np.log1p(-zero) + plain
    return np.where(k == 0, np.logaddexp(np.log(zero), present), present)
