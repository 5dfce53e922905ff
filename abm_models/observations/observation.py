"""One observation: a weighted count of agents or of actions at one time, seen through some noise."""

import copy
import dataclasses
import datetime
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from abm_models.observations.families import FORMULAS, REAL
from abm_models.observations.misclassified import FAMILY, Misclassified
from abm_models.observations.noise import Noise, check_setting, kind_of
from abm_models.support.errors import InputError, one_of

LARGEST = 2**31 - 2


def _whole(name: str, value: Any) -> int:
    if not isinstance(value, Real | np.bool_) or not 0 <= float(value) <= LARGEST or float(value) % 1:
        shown = value.item() if isinstance(value, np.generic) else value
        raise InputError(f"{name} must be a whole number, 0 or more, not {shown!r}")
    return int(float(value))


def _reported(family: str, value: Any) -> float:
    if family not in REAL:
        if (count := _whole("count", value)) > 1 and family == "presence":
            raise InputError(f"a record of presence must be 0 or 1, not {count}; write 1 for any sighting")
        return count
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"an index must be a finite number, not {value!r}")
    if family == "lognormal" and not float(value) > 0:
        raise InputError(f"a log-normal index must be above 0, not {float(value):g}; use noise='normal'")
    return float(value)


def _covariate(name: Any, value: Any) -> Any:
    """A plain number, text or date, or `None` where it is missing."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, np.datetime64 | datetime.date):
        return np.datetime64(pd.Timestamp(value).tz_localize(None), "s")
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(name, str) or not isinstance(value, str | int | float):
        raise InputError(f"the covariate {name!r} must be a number, text or a date, not {value!r:.60}")
    return None if value == "" else value


def _could_select(value: Any) -> bool:
    return not isinstance(value, Mapping) and not (isinstance(value, float) and not value.is_integer())


class Observation:
    """One observation of the agents at `time`, the start of that step.

    Keywords named after the model's coordinates choose the states that are counted, each by a label or
    several labels; the other coordinates are summed over. `weights`, whole numbers over the states, marks any
    other region. With `action` (a name or several), it counts the agents that take it in step `time`.

    If `weights` names a method `(rows, agents)` of the model, this is a detector. The method returns real
    weights (rows × agents), which may depend on parameters, and the true count is the sum of the agents'.

    Say what was seen in one of three ways:

    - `count`: the report, which follows the `noise`;
    - `at_least`, `at_most` or both: bounds on such a count, and so by default on the true one;
    - `log_likelihood`: a function from the true count to a log-likelihood.

    For a true count n, let m = `effort` × (`detection` × n + `background`). The `noise` is one of:

    - "binomial": each agent is seen with the chance `detection`, and so the count is exact by default;
    - "poisson" or "negative_binomial": a count with mean m, and variance m or m + m² / `dispersion`;
    - "presence": 1 if any agent is seen, each with the chance `detection`, and otherwise 0;
    - "normal" or "lognormal": a real index of abundance, which is m plus a normal error, or m times the
      exponential of one, whose standard deviation is `sd`.

    Where `detection` is a chance, it is that of one unit of `effort`, and 1 − (1 − detection)^effort in all.
    Each of these numbers may be the name of a parameter, or of a field, property or method of the model. A
    method is given the rows, with their time, coordinates and `covariates`, and returns a value for each.

    With `false_positive`, a number or a parameter's name, the binomial count also takes in each of the same
    agents in any other status with that probability. The model must fix the size of that group. For
    presence, it is the chance of a record that no agent caused.

    The `effort` is 1 by default. `source` says where it came from, in error messages.
    """

    site: Any = None  # the `Site` on a landscape at which it was made, if a reader found one
    _given: Any = None  # what `resolved` needs, where a keyword may turn out to name a coordinate

    def __init__(
        self,
        time: int,
        count: float | None = None,
        *,
        action: str | Sequence[str] | None = None,
        weights: Any = None,
        detection: float | str = 1.0,
        noise: str = "binomial",
        dispersion: float | str | None = None,
        background: float | str = 0.0,
        at_least: int | None = None,
        at_most: int | None = None,
        log_likelihood: Callable[[int], float] | None = None,
        source: str | None = None,
        false_positive: Any = None,
        sd: Any = None,
        effort: Any = None,
        covariates: Any = None,
        **coordinates: Any,
    ) -> None:
        self.time = _whole("time", time)
        self.actions = (action,) if isinstance(action, str) else tuple(action or ())
        self.weights = weights
        self.coordinates = {k: list(v) if isinstance(v, Iterator) else v for k, v in coordinates.items()}
        self.source = source
        first: Any = count, noise, detection, dispersion, background, at_least, at_most, log_likelihood
        named = {"false_positive": false_positive, "sd": sd, "effort": effort, "covariates": covariates}
        more: Any = {k: list(v) if isinstance(v, Iterator) else v for k, v in named.items() if v is not None}
        problem = None
        try:
            self._describe(*first, **more)
        except InputError as error:
            labels = [name for name, value in more.items() if _could_select(value)]
            if not labels or noise in (*REAL, "presence") or self.is_detector:
                raise
            try:
                self._describe(*first, **{name: value for name, value in more.items() if name not in labels})
            except InputError:
                raise error from None
            problem = str(error)
        if any(not isinstance(value, Mapping) for value in more.values()):
            self._given = first, more, problem

    def resolved(self, coordinates: Collection[str]) -> "Observation":
        """As it reads for a model with these coordinates, which a keyword of the same name selects.

        Models could name coordinates `effort`, `sd` and so on before those were keywords, and still may.
        """
        if self._given is None:
            return self
        first, more, problem = self._given
        own = {k: v for k, v in more.items() if k in coordinates and not isinstance(v, Mapping)}
        if not own:
            if problem:
                raise InputError(problem)
            return self
        item = copy.copy(self)
        item.coordinates, item._given = self.coordinates | own, None
        item._describe(*first, **{name: value for name, value in more.items() if name not in own})
        return item

    def _describe(
        self,
        count: Any,
        noise: str,
        detection: Any,
        dispersion: Any,
        background: Any,
        at_least: int | None,
        at_most: int | None,
        log_likelihood: Any,
        false_positive: Any = 0.0,
        sd: Any = None,
        effort: Any = 1.0,
        covariates: Any = None,
    ) -> None:
        """Check and set what was seen, and how."""
        self.effort = check_setting("effort", effort)
        if not isinstance(covariates, Mapping | None):
            raise InputError(
                f"covariates must map names to values, as in {{'wind': 3}}, not {covariates!r:.60}"
            )
        self.covariates = {name: _covariate(name, value) for name, value in (covariates or {}).items()}
        bounded = at_least is not None or at_most is not None
        if (count is not None) + bounded + (log_likelihood is not None) != 1:
            raise InputError("an observation needs just one of: count, at_least/at_most, log_likelihood")
        settings = noise, detection, dispersion, background, sd
        if log_likelihood is None:
            report = self._misclassified(self._counted(count, *settings), false_positive)
            self.noise = self._bounded(report, at_least, at_most) if bounded else report
        elif (*settings, false_positive, effort) != ("binomial", 1, None, 0, None, 0, 1):
            raise InputError(
                "detection and noise go with a count or bounds; put them inside a log_likelihood"
            )
        elif callable(log_likelihood):
            self.noise = Noise("function", function=log_likelihood)
        else:
            raise InputError(f"log_likelihood must be a function of the true count, not {log_likelihood!r}")
        if self.effort == 0 and (self.noise.count or self.noise.lower) and noise != "normal":
            raise InputError("something was seen with an effort of 0; correct the effort or the count")
        if self.is_detector:
            self._check_detector()
        self.stated = self.noise  # `Observations` takes the row and the effort into `noise`, and leaves this

    def _misclassified(self, report: Noise, false_positive: Any) -> Noise:
        if (rate := check_setting("false_positive", false_positive)) == 0:
            return report
        if report.family == "presence":
            return dataclasses.replace(report, background=rate)
        if self.effort != 1 and report.family == "binomial":
            raise InputError("a test with false_positive takes no effort; let its detection be a method")
        if report.family != "binomial" or self.actions or self.weights is not None:
            raise InputError(
                "false_positive goes with a binomial count of agents, with no action or weights; "
                "for other false reports, use noise='poisson' with a background"
            )
        return Misclassified(FAMILY, report.count, report.detection, false_positive=rate)

    def _bounded(self, report: Noise, at_least: int | None, at_most: int | None) -> Noise:
        if report.family in (*REAL, "presence"):
            raise InputError(f"noise={report.family!r} takes a count, and no at_least or at_most")
        lower = _whole("at_least", at_least or 0)
        upper = math.inf if at_most is None else _whole("at_most", at_most)
        if lower > upper:
            raise InputError(f"at_least ({at_least}) is above at_most ({at_most}); swap them")
        exact = (report.family, report.detection) == ("binomial", 1)
        exact = exact and not isinstance(self.effort, str) and self.effort > 0
        return dataclasses.replace(Noise("bounds") if exact else report, lower=lower, upper=upper)

    @staticmethod
    def _counted(count: Any, family: str, detection: Any, dispersion: Any, background: Any, sd: Any) -> Noise:
        one_of("noise", family, tuple(FORMULAS))
        if (dispersion is None) == (family == "negative_binomial"):
            raise InputError("a dispersion and noise='negative_binomial' go together; give both or neither")
        if (sd is None) == (family in REAL):
            raise InputError("an sd and noise='normal' or 'lognormal' go together; give both or neither")
        if family in ("binomial", "presence") and background != 0:
            raise InputError(
                "a background needs noise='poisson' or noise='negative_binomial', or an index; "
                "for a test or for presence, give a false_positive"
            )
        spread = next(value for value in (dispersion, sd, 1.0) if value is not None)
        settings = zip(Noise.roles, (detection, spread, background), strict=True)
        checked: list[Any] = [check_setting(kind_of(family, role), value) for role, value in settings]
        return Noise(family, None if count is None else _reported(family, count), *checked)

    @property
    def is_detector(self) -> bool:
        """Whether its weights come from a method of the model."""
        return isinstance(self.weights, str)

    def _check_detector(self) -> None:
        if self.noise.family not in FORMULAS or self.noise.family == "binomial" or self.noise.count is None:
            raise InputError(
                "a detector's weights are real numbers, so it needs a count with noise='poisson', "
                "'negative_binomial', 'presence', 'normal' or 'lognormal'"
            )
        if (self.noise.family, self.noise.detection) == ("presence", 1):
            raise InputError(
                "a detector of presence needs a detection below 1: it detects an agent of weight w with the "
                "chance 1 − (1 − detection)^w"
            )

    @property
    def false_positive(self) -> float | str:
        """The chance of a false positive, as it was stated."""
        stated = self.stated
        return stated.background if stated.family == "presence" else getattr(stated, "false_positive", 0.0)

    def shifted(self, steps: int) -> "Observation":
        """The same observation, `steps` later."""
        moved = copy.copy(self)
        moved.time = _whole("time", self.time + steps)
        return moved

    def _identity(self) -> Any:
        """What a checkpoint compares: not where it came from."""
        parts = self.time, self.actions, self.weights, sorted(self.coordinates.items()), self.noise
        return (*parts, self.effort, self.covariates) if self.effort != 1 or self.covariates else parts

    def __repr__(self) -> str:
        parts: dict[str, Any] = {"time": self.time, **self.coordinates}
        if self.actions:
            parts["action"] = "+".join(self.actions)
        if self.noise.count is not None:
            parts["count"] = self.noise.count
        elif self.noise.function is None:
            parts |= {"at_least": self.noise.lower, "at_most": self.noise.upper}
        return "Observation(" + ", ".join(f"{k}={selection_text(v)}" for k, v in parts.items()) + ")"


def selection_text(value: Any) -> str:
    """Labels as a table would hold them."""
    if isinstance(value, int | str):
        return str(value)
    if isinstance(value, range) and value.step == 1 and len(value):
        return f"{value[0]}..{value[-1]}"
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return "|".join(map(str, value)) if several else str(value)
