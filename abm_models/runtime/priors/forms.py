"""The log-density of the usual priors on the unconstrained scale, and its slope, as kernels.

A `FORM` describes one parameter. With z = (value − loc) / scale, its log-density is `constant` plus:

    NORMAL     −z² / 2                       STUDENT    −(p + 1) / 2 × log(1 + z² / p)
    BETA       p log z + q log(1 − z)        LOGNORMAL  −log z − (log z / p)² / 2
    GAMMA      p log z − z^q                 LOGISTIC   −z − 2 log(1 + exp(−z))

An `EFFECT` is normal on the unconstrained scale. Its mean and sd are the values of the parameters `mean` and
`sd`, or `loc` and `scale` where those are -1. Any `OTHER` prior is left to SciPy, or to its `KNOT`s.
"""

import math
from typing import Any

import numpy as np

from abm_models.support.jit import kernel
from abm_models.support.records import record_type

OTHER, EFFECT, NORMAL, BETA, GAMMA, STUDENT, LOGNORMAL, LOGISTIC = range(8)
FORM = record_type(i8="family mean sd first_knot end_knot", f8="lower upper loc scale p q constant")
KNOT = record_type(f8="free level slope doubt")
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@kernel(inner=True, inline=True)
def constrained(form: Any, free: float) -> float:
    """As `Transform.constrain`."""
    lower, upper = form.lower, form.upper
    if lower > -np.inf:
        return float(lower + ((upper - lower) / (1 + math.exp(-free)) if upper < np.inf else math.exp(free)))
    return float(upper - math.exp(-free) if upper < np.inf else free)


@kernel(inner=True, inline=True)
def _log_jacobian(form: Any, free: float) -> float:
    if form.lower > -np.inf and form.upper < np.inf:
        return math.log(form.upper - form.lower) - abs(free) - 2 * math.log1p(math.exp(-abs(free)))
    return free if form.lower > -np.inf else -free if form.upper < np.inf else 0.0


@kernel(inner=True, inline=True)
def stretch(form: Any, value: float) -> tuple[float, float]:
    """The derivatives of the value, and of the log of that, with respect to the unconstrained one."""
    above, below = value - form.lower, form.upper - value
    if form.lower > -np.inf and form.upper < np.inf:
        return above * below / (above + below), (below - above) / (above + below)
    return (above, 1.0) if form.lower > -np.inf else (below, -1.0) if form.upper < np.inf else (1.0, 0.0)


@kernel(inner=True)
def _shape(form: Any, z: float) -> float:
    if form.family == NORMAL:
        return -z * z / 2
    if form.family == BETA:
        return float((form.p * math.log(z) if form.p else 0.0) + (form.q * math.log1p(-z) if form.q else 0.0))
    if form.family == GAMMA:
        return float((form.p * math.log(z) if form.p else 0.0) - (z if form.q == 1 else z**form.q))
    if form.family == STUDENT:
        return float(-(form.p + 1) / 2 * math.log1p(z * z / form.p))
    if form.family == LOGNORMAL:
        return float(-math.log(z) - (math.log(z) / form.p) ** 2 / 2)
    return -abs(z) - 2 * math.log1p(math.exp(-abs(z)))


@kernel(inner=True)
def _shape_slope(form: Any, z: float) -> float:
    if form.family == NORMAL:
        return -z
    if form.family == BETA:
        return float((form.p / z if form.p else 0.0) - (form.q / (1 - z) if form.q else 0.0))
    if form.family == GAMMA:
        return float((form.p - form.q * z**form.q) / z)
    if form.family == STUDENT:
        return float(-(form.p + 1) * z / (form.p + z * z))
    if form.family == LOGNORMAL:
        return float(-(1 + math.log(z) / form.p**2) / z)
    return -math.tanh(z / 2)


@kernel(inner=True, inline=True)
def piece(form: Any, knots: np.ndarray, free: float) -> int:
    """The last knot below a point, or else the first."""
    low, high = form.first_knot, form.end_knot
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if knots[middle].free < free else (low, middle)
    return int(low)


@kernel(inner=True, inline=True)
def mean_and_sd(form: Any, values: np.ndarray) -> tuple[float, float]:
    """Those of an effect."""
    return form.loc if form.mean < 0 else values[form.mean], form.scale if form.sd < 0 else values[form.sd]


@kernel(inner=True)
def log_term(form: Any, free: float, value: float, values: np.ndarray) -> float:
    """One parameter's term, given the others' `values`. For an `OTHER` prior it is only the Jacobian's."""
    if not form.lower < value < form.upper:
        return -np.inf
    if form.family == EFFECT:
        mean, sd = mean_and_sd(form, values)
        return -(((free - mean) / sd) ** 2) / 2 - math.log(sd) - _LOG_ROOT_TWO_PI
    own = 0.0 if form.family == OTHER else form.constant + _shape(form, (value - form.loc) / form.scale)
    return own + _log_jacobian(form, free)


@kernel(lean=True)
def fill_values(forms: np.ndarray, free: np.ndarray, values: np.ndarray) -> None:
    """The `values` of one point."""
    for i in range(len(forms)):
        values[i] = constrained(forms[i], free[i])


@kernel(lean=True)
def log_terms(forms: np.ndarray, free: np.ndarray, values: np.ndarray) -> float:
    """Fill in the `values`, and add up the terms."""
    fill_values(forms, free, values)
    total = 0.0
    for i in range(len(forms)):
        total += log_term(forms[i], free[i], values[i], values)
    return total if total < np.inf else -np.inf


@kernel(lean=True)
def fill_slope(
    forms: np.ndarray, knots: np.ndarray, free: np.ndarray, values: np.ndarray, slope: np.ndarray
) -> None:
    """`slope` comes with a gradient with respect to the values, and leaves as `Priors.slope`."""
    fill_values(forms, free, values)
    for i in range(len(forms)):
        form = forms[i]
        if form.family == EFFECT:
            mean, sd = mean_and_sd(form, values)
            if form.mean >= 0:
                slope[form.mean] += (free[i] - mean) / sd**2
            if form.sd >= 0:
                slope[form.sd] += (((free[i] - mean) / sd) ** 2 - 1) / sd
    for i in range(len(forms)):
        form = forms[i]
        rate, own = stretch(form, values[i])
        if form.family == EFFECT:
            mean, sd = mean_and_sd(form, values)
            own = (mean - free[i]) / sd**2
        elif form.family == OTHER:
            own = knots[piece(form, knots, free[i])].slope
        else:
            own += rate * _shape_slope(form, (values[i] - form.loc) / form.scale) / form.scale
        slope[i] = rate * slope[i] + own
