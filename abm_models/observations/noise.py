"""How a reported count depends on the true one."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from numbers import Real
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from abm_models.support.errors import InputError

NO_PARAMETERS: Mapping[str, float] = MappingProxyType({})
_FEW_REPORTS, _TAIL_REPORTS = 32, 256  # how many are summed one by one: in all, and of a far tail
_RANGES = {
    "detection": (lambda v: 0 <= v <= 1, "between 0 and 1"),
    "dispersion": (lambda v: 0 < v < math.inf, "a positive number"),
    "background": (lambda v: 0 <= v < math.inf, "0 or more"),
    "false_positive": (lambda v: 0 <= v <= 1, "between 0 and 1"),
}


def check_setting(name: str, value: Any) -> float | str:
    """An argument of the noise: a legal number, or the name of a parameter."""
    if isinstance(value, str) and value:
        return value
    legal, wanted = _RANGES[name]
    if isinstance(value, bool) or not isinstance(value, Real) or not legal(value):
        raise InputError(f"{name} must be {wanted} or the name of a parameter, not {value!r}")
    return float(value)


def log_binomial(seen: Any, n: np.ndarray, probability: Any) -> np.ndarray:
    """The log-probability of seeing so many out of n."""
    missed = np.maximum(n - seen, 0)
    ways = gammaln(seen + missed + 1) - gammaln(missed + 1) - gammaln(seen + 1)
    return np.where(n >= seen, ways + xlogy(seen, probability) + xlog1py(missed, -probability), -np.inf)


@dataclass(frozen=True)
class Noise:
    """The likelihood of one report, as a function of the true count n.

    - `binomial`: count ~ Binomial(n, detection), which is exact when the detection is 1;
    - `poisson`: mean m = detection × n + background;
    - `negative_binomial`: mean m, variance m + m² / dispersion;
    - `bounds`: lower ≤ n ≤ upper;
    - `function`: the user's own log-likelihood.

    With no `count`, the first three say that the report lay from `lower` to `upper`.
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

    roles: ClassVar[tuple[str, ...]] = ("detection", "dispersion", "background")  # these may be parameters

    @property
    def is_report(self) -> bool:
        """Whether it describes a reported count, or bounds on one, and not the true count itself."""
        return self.family not in ("bounds", "function")

    @property
    def never_reports(self) -> bool:
        """Whether the report is 0 whatever the true count and the parameters."""
        return self.detection == 0 and self.background == 0 and self.family != "false_positive"

    @property
    def law(self) -> tuple[Any, ...]:
        """What counts share if they differ only in their value."""
        return self.family, self.detection, self.dispersion, self.background

    @property
    def parameter_names(self) -> list[str]:
        """The parameters that it names."""
        return [name for role in self.roles if isinstance(name := getattr(self, role), str)]

    def settings(self, parameters: Mapping[str, float] = NO_PARAMETERS) -> tuple[float, float, float]:
        """The detection, dispersion and background, as numbers."""
        values = []
        for name in Noise.roles:
            value = getattr(self, name)
            values.append(float(check_setting(name, parameters[value])) if isinstance(value, str) else value)
        return values[0], values[1], values[2]

    def support(self, parameters: Mapping[str, float] = NO_PARAMETERS) -> tuple[int, float]:
        """Bounds on the true counts that have any likelihood. A `function` may be zero within them too."""
        if not self.is_report:
            return self.lower, self.upper
        least, most = (self.lower, self.upper) if self.count is None else (self.count, self.count)
        detection, _, background = self.settings(parameters)
        if self.family == "binomial":
            return least, most if detection == 1 else math.inf
        return int(least > 0 and background == 0), math.inf

    def log_likelihood(self, true: Any, parameters: Mapping[str, float] = NO_PARAMETERS) -> np.ndarray:
        """The log-likelihood of each true count in an array; minus infinity where it is impossible."""
        n = np.asarray(true)
        if self.function is not None:
            return self._users_own(self.function, n)
        if not self.is_report:
            return np.where((n >= self.lower) & (n <= self.upper), 0.0, -np.inf)
        if self.count is None:
            return self._log_within(n, *self.settings(parameters))
        return self._log_report(self.count, n, *self.settings(parameters))

    def _log_report(self, y: Any, n: np.ndarray, detection: Any, k: Any, background: Any) -> np.ndarray:
        if self.family == "binomial":
            return log_binomial(y, n, detection)
        mean = detection * n + background
        if self.family == "poisson":
            return xlogy(y, mean) - mean - gammaln(y + 1)
        ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        return ways + xlogy(y, mean / (mean + k)) - k * np.log1p(mean / k)

    def _log_within(self, n: np.ndarray, *settings: Any) -> np.ndarray:
        """The log-probability of a report within the bounds. It never underflows to minus infinity."""
        width = self.upper - self.lower + 1
        if width <= _FEW_REPORTS:
            return self._log_any(range(self.lower, int(self.upper) + 1), n, *settings)
        law, shape = self._distribution(n, *settings)
        ends = np.reshape([self.lower - 1, self.upper], (2,) + (1,) * n.ndim)
        below, above = law.cdf(ends, *shape), law.sf(ends, *shape)
        mass = np.where(below[0] < 0.5, below[1] - below[0], above[0] - above[1])
        result = np.array(np.log(np.maximum(mass, 1e-250)))
        if (far := mass <= 1e-250).any():  # there, the reports next to the nearer bound hold the mass
            terms = int(min(width, _TAIL_REPORTS))
            first = np.where(below[0] < 0.5, self.upper - terms + 1, self.lower)[far]
            parts = [np.broadcast_to(part, far.shape)[far] for part in (n, *settings)]
            result[far] = self._log_any((first + offset for offset in range(terms)), *parts)
        return result

    def _log_any(self, reports: Iterable[Any], n: np.ndarray, *settings: Any) -> np.ndarray:
        return reduce(np.logaddexp, (self._log_report(y, n, *settings) for y in reports))

    def _distribution(
        self, n: np.ndarray, detection: Any, k: Any, background: Any
    ) -> tuple[Any, tuple[Any, ...]]:
        """SciPy's distribution of the report, and its arguments."""
        from scipy import stats  # slow to import, and seldom needed

        if self.family == "binomial":
            return stats.binom, (n, detection)
        mean = detection * n + background
        return (stats.poisson, (mean,)) if self.family == "poisson" else (stats.nbinom, (k, k / (mean + k)))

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
        """A simulated report of each true count. Exact bounds and functions give the true count."""
        n = np.asarray(true)
        if not self.is_report:
            return n
        detection, k, background = self.settings(parameters)
        if self.family == "binomial":
            return np.asarray(rng.binomial(n, detection))
        mean = detection * n + background
        return np.asarray(rng.poisson(mean if self.family == "poisson" else rng.gamma(k, mean / k)))
