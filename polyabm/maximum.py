"""The maximum-likelihood fit, where the likelihood is exact.

Standard errors come from the curvature at the maximum, so they are approximate: they hold for large samples,
and for estimates that are not at the end of their range.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from abm_models import InputError, Model, Observation, Observations
from abm_models.language.removals import check_removals
from abm_models.runtime.peaks import quadratic
from abm_models.support import pages
from abm_models.support.parallel import Seed, seed_sequence
from pf.filters.exact import LEFT_OUT, TooLarge
from polyabm.sampler.moves.exact.marginal import Marginal
from polyabm.sampler.moves.exact.move import likelihood_of
from polyabm.sampler.sampling import with_steps
from polyabm.sampler.target import Target
from polyabm.sampler.target.unknowns import changes_shape, same_structure

_STARTS, _ROUNDS = 8, 30
_STEP = 0.03  # of the differences, in standard errors
_FLAT = 1e-3  # a fall in log-likelihood that counts as none
_FAR, _LONGEST = 25.0, 10.0  # on the free scale: an end of a range, and a standard error that says nothing


@dataclass(frozen=True, eq=False)
class MaximumLikelihood:
    """The `estimates`, and the `model` that has them.

    `standard_errors` and `covariance` have NaN for a parameter that is at the end of its range, or that the
    data cannot tell apart from others. `warnings` names those. `converged` is whether a maximum was found.
    """

    model: Model
    estimates: pd.Series
    covariance: pd.DataFrame
    log_likelihood: float
    converged: bool
    warnings: tuple[str, ...]
    _free: np.ndarray  # the estimates, and their standard errors, on the unconstrained scale
    _values: Any

    @property
    def standard_errors(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.estimates.index)

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts every parameter that was free."""
        return 2 * len(self.estimates) - 2 * self.log_likelihood

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """With Wald intervals. They are taken on the log or logit scale, so they keep within the ranges."""
        if not isinstance(level, Real) or not 0 < level < 1:
            raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}")
        reach = ndtri((1 + level) / 2) * self._free[1]
        ends = {"lower": self._values(self._free[0] - reach), "upper": self._values(self._free[0] + reach)}
        return pd.DataFrame({"estimate": self.estimates, "standard_error": self.standard_errors} | ends)

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("log-likelihood", f"{self.log_likelihood:.4f} (exact)"), ("AIC", f"{self.aic:.2f}")]
        return facts + [("warning", warning) for warning in self.warnings]

    def __repr__(self) -> str:
        return "\n".join([self.summary().to_string(), *(f"{name}: {text}" for name, text in self._facts())])

    def _repr_html_(self) -> str:
        return pages.fragment([pages.table(self.summary()), pages.facts(self._facts())])


def _as_prior(name: str, given: Any) -> Any:
    """A distribution on a range, from which the search draws its starts."""
    from scipy import stats

    if not isinstance(given, tuple | list):
        return given
    ends = [sign * math.inf if end is None else end for sign, end in zip((-1, 1), given, strict=False)]
    if len(given) != 2 or not all(isinstance(end, Real) for end in ends) or not ends[0] < ends[1]:
        raise InputError(
            f"the range of {name} must be (lower, upper), such as (0, 1) or (0, None), not {given!r}"
        )
    if math.isfinite(ends[1] - ends[0]):
        return stats.uniform(ends[0], ends[1] - ends[0])
    if math.isfinite(ends[0]):
        return stats.lognorm(1.5, ends[0])
    return stats.weibull_max(1, ends[1]) if math.isfinite(ends[1]) else stats.norm()


def _highest(marginal: Marginal, starts: np.ndarray) -> tuple[Marginal, np.ndarray]:
    marginal, top = marginal.settled(starts[0])
    best = max([top, *map(marginal.climbed, starts[1:])], key=marginal)
    return marginal.settled(best, effort=10)


def _at_ends(marginal: Marginal, top: np.ndarray) -> np.ndarray:
    """Those parameters for which an end of the range is as likely, which are put there."""
    ended = np.zeros(len(top), dtype=bool)
    for index, transform in enumerate(marginal.priors.transforms):
        for end, far in ((transform.lower, -_FAR), (transform.upper, _FAR)):
            moved, nearer = (np.where(np.arange(len(top)) == index, each, top) for each in (far, -far / 10))
            if math.isfinite(end) and marginal(moved) > marginal(top) - 1e-9 > marginal(nearer):
                ended[index], top[index] = True, far
    return ended


def _polished(marginal: Marginal, top: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, ...]:
    """Newton's steps along a factor's columns, by differences.

    Returns the top; axes as long as their standard errors; and those along which the likelihood is flat, or
    has not settled.
    """
    for _ in range(_ROUNDS if factor.size else 0):
        with np.errstate(invalid="ignore"):
            slope, bends = quadratic(partial(_along, marginal, top, _STEP * factor), factor.shape[1])
        if not np.isfinite(bends).all():
            factor = factor / 4
            continue
        curvatures, axes = np.linalg.eigh(bends / _STEP**2)
        lengths = np.linalg.norm(factor @ axes, axis=0)
        scales = np.minimum(np.maximum(np.abs(curvatures), 0.01) ** -0.5, _LONGEST / lengths)
        factor, step = factor @ axes * scales, scales * (slope @ axes) / _STEP
        level, bent = marginal(top), curvatures * scales**2 > 0.99
        top = max([top, *(top + factor @ step / 4**n for n in range(4))], key=marginal)
        if marginal(top) < level + 1e-7 and np.abs(np.log(scales)).max() < 0.1:
            return top, factor[:, bent], factor[:, ~bent]
    return top, factor[:, :0], factor


def _along(marginal: Marginal, top: np.ndarray, axes: np.ndarray, z: np.ndarray) -> float:
    return marginal(top + axes @ z)


def _described(marginal: Marginal, top: np.ndarray, target: Target) -> MaximumLikelihood:
    unknowns, ended = target.unknowns, _at_ends(marginal, top)
    top, axes, flat = _polished(marginal, top, 0.1 * np.eye(len(top))[:, ~ended])
    unsure, level = (np.abs(flat) > 0.05 * np.linalg.norm(flat, axis=0)).any(axis=1), marginal(top)
    found = marginal.at(top).found
    converged = marginal(marginal.climbed(top, 3)) < level + _FLAT and bool(found and found.doubt < _FLAT)
    axes[ended | unsure], names = np.nan, pd.Index(unknowns.names)
    errors = np.where(ended | unsure, np.nan, np.linalg.norm(axes, axis=1))
    slopes = np.exp([t.log_jacobian(free) for t, free in zip(unknowns.transforms, top, strict=True)])
    slopes[ended | unsure] = np.nan
    sentences = {
        "These are at an end of their range, and have no standard error: {}.": ended,
        "The likelihood is flat along a mixture of these, so the data do not estimate them: {}.": unsure,
    }
    warnings = [text.format(", ".join(names[which])) for text, which in sentences.items() if which.any()]
    warnings += ["Not converged: the likelihood was still rising. Do not rely on this fit."] * (not converged)
    return MaximumLikelihood(
        target.setting(top)[0],
        pd.Series(unknowns.values(top), names),
        pd.DataFrame(axes @ axes.T * np.outer(slopes, slopes), names, names),
        level,
        converged,
        tuple(warnings),
        np.array([top, errors]),
        unknowns.values,
    )


def maximum_likelihood(
    model: Model,
    observations: Iterable[Observation],
    steps: int | None = None,
    *,
    parameters: Mapping[str, Any],
    seed: Seed = 0,
) -> MaximumLikelihood:
    """The parameters at which the exact likelihood is greatest, with standard errors and AIC.

    `parameters` gives the range of each one that is free, such as `(0, 1)` or `(0, None)`. A prior will do,
    so the `priors` of `sample` can be passed: only its range counts. The search climbs from the model's own
    values and from a few others, which `seed` draws.

    Every independent component of the problem must have few joint states, as for `moves="exact"`.
    """
    if not isinstance(parameters, Mapping) or not parameters:
        raise InputError("parameters must map names to ranges, such as {'p': (0, 1), 'mean': (0, None)}")
    given, steps = with_steps(model, observations, steps)
    check_removals(model, seen := Observations.of(model, given), 0, steps)
    target = Target(model, seen, steps, {name: _as_prior(name, each) for name, each in parameters.items()})
    if (unknowns := target.unknowns).effects:
        raise InputError("maximum_likelihood cannot sum out Varying effects; use polyabm.sample")
    quantiles = np.random.default_rng(seed_sequence(seed)).uniform(0.1, 0.9, (len(unknowns), _STARTS))
    starts = np.vstack([target.first_free, unknowns.free(unknowns.at(quantiles)).T])
    try:
        likelihood = likelihood_of(target)
        if (likelihood.levels == LEFT_OUT).any():
            raise TooLarge(likelihood.reason)
        marginal, top = _highest(Marginal(likelihood, unknowns, likelihood.levels, flat=True), starts)
    except TooLarge as error:
        raise InputError(
            f"there is no exact likelihood here: {error}; use polyabm.sample, or metamodel.calibrate"
        ) from None
    if marginal(top) == -math.inf:
        raise InputError(
            "no trajectory fits the observations at any values that were tried; see polyabm.sample"
        )
    if not (unknowns.keep_shape or same_structure(target.settings[0][0], target.setting(top)[0])):
        raise changes_shape(unknowns.names, "states, outcomes or sensors")
    return _described(marginal, top.copy(), target)
