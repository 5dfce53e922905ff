"""Each family of noise as one elementwise formula, which is unimodal in the true count.

A formula takes the report y, the true count n and the three settings of a `Noise`, and gives the
log-likelihood. Any of them may be an array or a symbol.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

Formula = Callable[..., Any]
REAL = ("normal", "lognormal")  # their reports are real numbers, and their likelihoods are densities
BY_CHANCE = ("binomial", "presence", "false_positive")  # their detection is a probability, and not a rate
_LOG_ROOT = math.log(2 * math.pi) / 2


def log_binomial(y: Any, n: Any, detection: Any, *_: Any) -> Any:
    """The log-probability of seeing y out of n."""
    missed = np.maximum(n - y, 0)
    ways = gammaln(y + missed + 1) - gammaln(missed + 1) - gammaln(y + 1)
    return np.where(n >= y, ways + xlogy(y, detection) + xlog1py(missed, -detection), -np.inf)


def _log_poisson(y: Any, n: Any, detection: Any, _: Any, background: Any) -> Any:
    mean = detection * n + background
    return xlogy(y, mean) - mean - gammaln(y + 1)


def _log_negative_binomial(y: Any, n: Any, detection: Any, k: Any, background: Any) -> Any:
    mean = detection * n + background
    ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
    return ways + xlogy(y, mean / (mean + k)) - k * np.log1p(mean / k)


def log_blank(n: Any, detection: Any, false_positive: Any) -> Any:
    """The log-probability that no agent is detected, and that nothing else is taken for one."""
    return xlog1py(n, -detection) + xlog1py(1, -false_positive)


def _log_presence(y: Any, n: Any, detection: Any, _: Any, false_positive: Any) -> Any:
    blank = log_blank(n, detection, false_positive)
    return xlogy(y, -np.expm1(blank)) + np.where(y > 0, 0.0, blank)


def _log_normal(y: Any, n: Any, detection: Any, sd: Any, background: Any) -> Any:
    return -(((y - detection * n - background) / sd) ** 2) / 2 - np.log(sd) - _LOG_ROOT


def _log_lognormal(y: Any, n: Any, detection: Any, sd: Any, background: Any) -> Any:
    gap = np.log(y) - xlogy(1, detection * n + background)
    return -((gap / sd) ** 2) / 2 - np.log(sd * y) - _LOG_ROOT


FORMULAS: dict[str, Formula] = {
    "binomial": log_binomial,
    "poisson": _log_poisson,
    "negative_binomial": _log_negative_binomial,
    "presence": _log_presence,
    "normal": _log_normal,
    "lognormal": _log_lognormal,
}


def draw_reports(
    family: str, rng: np.random.Generator, n: np.ndarray, detection: Any, spread: Any, background: Any
) -> Any:
    """A simulated report of each true count."""
    if family == "binomial":
        return rng.binomial(n, detection)
    if family == "presence":
        return rng.binomial(1, -np.expm1(log_blank(n, detection, background)))
    mean = detection * n + background
    if family == "normal":
        return rng.normal(mean, spread)
    if family == "lognormal":
        return mean * rng.lognormal(np.zeros(np.shape(mean)), spread)
    return rng.poisson(mean if family == "poisson" else rng.gamma(spread, mean / spread))
