"""How a reported count depends on the true one."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from abm_models.support.errors import InputError

NO_PARAMETERS: Mapping[str, float] = MappingProxyType({})
_RANGES = {
    "detection": (lambda v: 0 <= v <= 1, "between 0 and 1"),
    "dispersion": (lambda v: 0 < v < math.inf, "a positive number"),
    "background": (lambda v: 0 <= v < math.inf, "0 or more"),
}


def check_setting(name: str, value: Any) -> float | str:
    """A detection, dispersion or background: a legal number, or the name of a parameter."""
    if isinstance(value, str) and value:
        return value
    legal, wanted = _RANGES[name]
    if isinstance(value, bool) or not isinstance(value, Real) or not legal(value):
        raise InputError(f"{name} must be {wanted} or the name of a parameter, not {value!r}")
    return float(value)


@dataclass(frozen=True)
class Noise:
    """The likelihood of one report, as a function of the true count n.

    - `binomial`: count ~ Binomial(n, detection), which is exact when the detection is 1;
    - `poisson`: mean m = detection × n + background;
    - `negative_binomial`: mean m, variance m + m² / dispersion;
    - `bounds`: lower ≤ n ≤ upper;
    - `function`: the user's own log-likelihood.

    Text in place of a number names a parameter, whose value the methods take from `parameters`.
    """

    family: str
    count: int | None = None
    detection: float | str = 1.0
    dispersion: float | str = 1.0
    background: float | str = 0.0
    lower: int = 0
    upper: float = math.inf
    function: Callable[[int], float] | None = field(default=None, hash=False)  # it may be unhashable

    @property
    def parameter_names(self) -> list[str]:
        """The parameters that it names."""
        return [v for v in (self.detection, self.dispersion, self.background) if isinstance(v, str)]

    def settings(self, parameters: Mapping[str, float] = NO_PARAMETERS) -> tuple[float, float, float]:
        """The detection, dispersion and background, as numbers."""
        values = []
        for name in _RANGES:
            value = getattr(self, name)
            values.append(float(check_setting(name, parameters[value])) if isinstance(value, str) else value)
        return values[0], values[1], values[2]

    def support(self, parameters: Mapping[str, float] = NO_PARAMETERS) -> tuple[int, float]:
        """Bounds on the true counts that have any likelihood. A `function` may be zero within them too."""
        if self.count is None:
            return self.lower, self.upper
        detection, _, background = self.settings(parameters)
        if self.family == "binomial":
            return self.count, self.count if detection == 1 else math.inf
        return int(self.count > 0 and background == 0), math.inf

    def log_likelihood(self, true: Any, parameters: Mapping[str, float] = NO_PARAMETERS) -> np.ndarray:
        """The log-likelihood of each true count in an array; minus infinity where it is impossible."""
        n = np.asarray(true)
        if self.function is not None:
            return self._users_own(self.function, n)
        if self.count is None:
            return np.where((n >= self.lower) & (n <= self.upper), 0.0, -np.inf)
        y, (detection, k, background) = self.count, self.settings(parameters)
        if self.family == "binomial":
            missed = np.maximum(n - y, 0)
            ways = gammaln(y + missed + 1) - gammaln(missed + 1) - gammaln(y + 1)
            return np.where(n >= y, ways + xlogy(y, detection) + xlog1py(missed, -detection), -np.inf)
        mean = detection * n + background
        if self.family == "poisson":
            return xlogy(y, mean) - mean - gammaln(y + 1)
        ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        return ways + xlogy(y, mean / (mean + k)) - k * np.log1p(mean / k)

    @staticmethod
    def _users_own(function: Callable[[int], float], n: np.ndarray) -> np.ndarray:
        distinct, inverse = np.unique(n, return_inverse=True)
        values = np.array([float(function(int(value))) for value in distinct])
        if not np.all(values < np.inf):
            bad = int(np.argmin(values < np.inf))
            raise InputError(
                f"an observation's log_likelihood gave {values[bad]} for the count {distinct[bad]}; "
                "return a number, or -inf for an impossible count"
            )
        return values[inverse].reshape(n.shape)

    def draw(
        self, true: Any, rng: np.random.Generator, parameters: Mapping[str, float] = NO_PARAMETERS
    ) -> np.ndarray:
        """A simulated report of each true count. Bounds and functions report the true count itself."""
        n = np.asarray(true)
        if self.count is None:
            return n
        detection, k, background = self.settings(parameters)
        if self.family == "binomial":
            return np.asarray(rng.binomial(n, detection))
        mean = detection * n + background
        return np.asarray(rng.poisson(mean if self.family == "poisson" else rng.gamma(k, mean / k)))
