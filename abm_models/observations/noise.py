"""How a reported count depends on the true one."""

import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from numbers import Real
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np

from abm_models.observations.families import BY_CHANCE, FORMULAS, REAL, Formula, draw_reports
from abm_models.support.errors import InputError

NO_PARAMETERS: Mapping[str, float] = MappingProxyType({})
_FEW_REPORTS, _TAIL_REPORTS = 32, 256  # how many are summed one by one: in all, and of a far tail
_TINY, _HUGE = 5e-324, sys.float_info.max
_RANGES = {
    **dict.fromkeys(("detection", "false_positive"), (0.0, 1.0, "between 0 and 1")),
    **dict.fromkeys(("dispersion", "sd"), (_TINY, _HUGE, "a positive number")),
    **dict.fromkeys(("detection rate", "background", "effort"), (0.0, _HUGE, "0 or more")),
}


def kind_of(family: str, role: str) -> str:
    """The kind of number that a role holds in a family, which gives its range and its name in messages."""
    if role == "detection" and family in FORMULAS and family not in BY_CHANCE:
        return "detection rate"
    if role == "dispersion" and family in REAL:
        return "sd"
    return "false_positive" if (role, family) == ("background", "presence") else role


def check_setting(name: str, value: Any) -> float | str:
    """An argument of the noise, of the kind `name`: a legal number, or the name of a parameter."""
    if isinstance(value, str) and value:
        return value
    least, most, wanted = _RANGES[name]
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        shown = value.item() if isinstance(value, np.generic) else value
        raise InputError(f"{name} must be {wanted} or the name of a parameter, not {shown!r}")
    return float(value)


class Limits:
    """The legal range of each entry of a vector, from its `uses`: its position, and a kind of argument."""

    def __init__(self, uses: Sequence[tuple[int, str]]) -> None:
        self._uses, self._positions = uses, np.array([position for position, _ in uses], dtype=int)
        self._least, self._most = np.reshape([_RANGES[kind][:2] for _, kind in uses], (-1, 2)).T

    def ranges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each use: the position, the least and the greatest."""
        return self._positions, self._least, self._most

    def broken(self, values: np.ndarray) -> list[tuple[int, str]]:
        """The uses whose values are out of range."""
        used = values[self._positions]
        wrong = np.flatnonzero(~((self._least <= used) & (used <= self._most)))
        return [self._uses[use] for use in wrong.tolist()]

    @staticmethod
    def top(kind: str) -> float:
        """The upper end of a kind's range."""
        return 1 if _RANGES[kind][1] == 1 else math.inf

    @staticmethod
    def complaint(kind: str, value: float, name: str) -> str:
        """The message for a name whose value is out of range."""
        return f"{kind} must be {_RANGES[kind][2]}, but {name} is {value:.6g}"


@dataclass(frozen=True)
class Noise:
    """The likelihood of one report, as a function of the true count n.

    - `binomial`: count ~ Binomial(n, detection), which is exact when the detection is 1;
    - `poisson`: mean m = detection × n + background;
    - `negative_binomial`: mean m, variance m + m² / dispersion;
    - `presence`: 0 with probability (1 − detection)^n × (1 − background), and otherwise 1;
    - `normal`: a real number with mean m, whose standard deviation is held in `dispersion`;
    - `lognormal`: one whose logarithm is normal, with mean log m and that standard deviation;
    - `bounds`: lower ≤ n ≤ upper;
    - `function`: the user's own log-likelihood.

    With no `count`, the first three say that the report lay from `lower` to `upper`.
    Text in place of a number names a parameter, whose value the methods take from `parameters`.
    """

    family: str
    count: Any = None  # a whole number, a real one for an index, or None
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
        return (
            self.detection == 0 and self.background == 0 and self.family not in ("false_positive", "normal")
        )

    @property
    def formula(self) -> Formula | None:
        """The log-likelihood as an elementwise function of the report, the true count and the `roles`."""
        return None if self.count is None or self.function is not None else FORMULAS.get(self.family)

    def kind(self, role: str) -> str:
        """The kind of number that one of the `roles` holds."""
        return kind_of(self.family, role)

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
            if isinstance(value, str):
                value = check_setting(self.kind(name), parameters[value])
            values.append(value)
        return values[0], values[1], values[2]

    def support(self, parameters: Mapping[str, float] = NO_PARAMETERS) -> tuple[int, float]:
        """Bounds on the true counts that have any likelihood. A `function` may be zero within them too."""
        if not self.is_report:
            return self.lower, self.upper
        least, most = (self.lower, self.upper) if self.count is None else (self.count, self.count)
        detection, _, background = self.settings(parameters)
        if self.family == "binomial":
            return least, most if detection == 1 else math.inf
        if self.family == "presence" and not least and detection == 1:
            return 0, 0
        return int(self.family != "normal" and least > 0 and background == 0), math.inf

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

    def _log_report(self, y: Any, n: np.ndarray, *settings: Any) -> np.ndarray:
        return np.asarray(FORMULAS[self.family](y, n, *settings))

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
        return np.asarray(draw_reports(self.family, rng, n, *self.settings(parameters)))
