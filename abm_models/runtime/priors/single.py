"""One prior, in either of SciPy's interfaces: how samplers call it, and its closed form if it has one."""

import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from abm_models.runtime.priors import forms
from abm_models.runtime.priors.transform import Transform

_CHECKED = np.array([0.5, 1e-4, 0.1, 0.8, 1 - 1e-4])  # the quantiles at which a shortcut must equal SciPy
# From SciPy's shape arguments to the family, p and q of a form.
_FORMS: dict[str, Callable[..., tuple[int, float, float]]] = {
    **dict.fromkeys(("norm", "halfnorm", "truncnorm"), lambda *_: (forms.NORMAL, 0, 0)),
    **dict.fromkeys(("expon", "truncexpon"), lambda *_: (forms.GAMMA, 0, 1)),
    **dict.fromkeys(("cauchy", "halfcauchy"), lambda: (forms.STUDENT, 1, 0)),
    **dict.fromkeys(("logistic", "halflogistic"), lambda: (forms.LOGISTIC, 0, 0)),
    **dict.fromkeys(("loguniform", "reciprocal"), lambda *_: (forms.BETA, -1, 0)),
    "uniform": lambda: (forms.BETA, 0, 0),
    "beta": lambda a, b: (forms.BETA, a - 1, b - 1),
    "gamma": lambda a: (forms.GAMMA, a - 1, 1),
    "invgamma": lambda a: (forms.GAMMA, -a - 1, -1),
    "weibull_min": lambda c: (forms.GAMMA, c - 1, c),
    "t": lambda df: (forms.STUDENT, df, 0),
    "lognorm": lambda s: (forms.LOGNORMAL, s, 0),
}


@dataclass(frozen=True, eq=False)
class Newer:
    """A random variable of SciPy's newer interface, under the names that a frozen distribution has."""

    variable: Any

    def support(self) -> Any:
        return self.variable.support()

    def logpdf(self, value: Any) -> Any:
        return self.variable.logpdf(value)

    def cdf(self, value: Any) -> Any:
        return self.variable.cdf(value)

    def ppf(self, quantile: Any) -> Any:
        return self.variable.icdf(np.asarray(quantile, dtype=float))

    def median(self) -> float:
        return float(self.variable.median())


def as_frozen(prior: Any) -> Any:
    """Something with `support`, `logpdf`, `cdf`, `ppf` and `median`."""
    if hasattr(prior, "ppf") or not hasattr(prior, "icdf"):
        return prior
    if isinstance(prior, stats.Normal):
        return stats.norm(float(prior.mean()), float(prior.standard_deviation()))
    if isinstance(prior, stats.Uniform):
        return stats.uniform(float(prior.a), float(prior.b - prior.a))
    return Newer(prior)


def _arguments(prior: Any) -> tuple[str, tuple[float, ...], float, float] | None:
    """The family, shapes, location and scale of one of SciPy's own frozen distributions."""
    with suppress(Exception):  # a distribution may be the user's own, and SciPy's inner methods may change
        if type(prior.dist) is type(getattr(stats, prior.dist.name)):
            shapes, loc, scale = prior.dist._parse_args(*prior.args, **prior.kwds)
            return prior.dist.name, tuple(map(float, shapes)), float(loc), float(scale)
    return None


def identity(prior: Any) -> Hashable:
    """Equal for priors that are equal, as far as that is plain. They share SciPy's slow calls."""
    return _arguments(prior) or id(prior)


def _standardised(dist: Any, shapes: Any, loc: float, scale: float, values: np.ndarray) -> Any:
    with np.errstate(all="ignore"):
        return dist._logpdf((values - loc) / scale, *shapes) - math.log(scale)


def quick_logpdf(prior: Any) -> Callable[[np.ndarray], Any]:
    """`logpdf` inside the support. SciPy's checks take most of a call's time, so skip them if we can."""
    with suppress(Exception):  # as above
        shapes, loc, scale = prior.dist._parse_args(*prior.args, **prior.kwds)
        quick = partial(_standardised, prior.dist, np.reshape(shapes, (-1, 1)), loc, scale)
        values = prior.ppf(_CHECKED)
        expected, found = prior.logpdf(values), quick(values)
        if found.shape == expected.shape and np.allclose(found, expected, rtol=1e-13, atol=1e-13):
            return quick
    return prior.logpdf  # type: ignore[no-any-return]


def blank_form(transform: Transform) -> np.ndarray:
    """One `FORM`, of the family `OTHER`."""
    form = np.zeros(1, forms.FORM)
    form["lower"], form["upper"], form["mean"], form["sd"] = transform.lower, transform.upper, -1, -1
    return form


def form_of(prior: Any, transform: Transform) -> np.ndarray:
    """One `FORM`. Its constant is SciPy's, and it is `OTHER` unless the two agree at several points."""
    form, found = blank_form(transform), _arguments(prior)
    if found is None or found[0] not in _FORMS:
        return form
    name, shapes, form["loc"], form["scale"] = found
    form["family"], form["p"], form["q"] = _FORMS[name](*shapes)
    with np.errstate(all="ignore"):
        free = transform.unconstrain(prior.ppf(_CHECKED))
        free = np.append(free, 0.0) if np.abs(free).max() > 600 else free  # as for gamma(0.001)
        values = np.zeros((len(free), 1))
        ours = np.array([forms.log_terms(form, free[[i]], value) for i, value in enumerate(values)])
        gaps = prior.logpdf(values[:, 0]) + transform.log_jacobian(free) - ours
    gaps = gaps[np.isfinite(gaps)]
    if len(gaps) < 2 or np.ptp(gaps) > 1e-9:
        return blank_form(transform)
    form["constant"] = gaps[0]
    return form
