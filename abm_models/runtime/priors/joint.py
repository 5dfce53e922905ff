"""All the priors of a run together: their density, its slope, and draws."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from abm_models.runtime.priors import forms
from abm_models.runtime.priors.curves import curve
from abm_models.runtime.priors.single import as_frozen, blank_form, form_of, identity, quick_logpdf
from abm_models.runtime.priors.transform import Transform
from abm_models.runtime.priors.varying import SCALES, Marginal, Varying, grouped
from abm_models.support.errors import InputError
from abm_models.support.parameters import by_entry, get_parameter, has_parameter, usual_name

_VAGUE, _WIDE = 10.0, 1000.0  # between the quartiles, on the unconstrained scale and on a prior's own
_RARE = 1e-4
_MIXED = 512  # the values of the hyperparameters behind an effect's marginal prior


def _usual(model: Any, prior: Varying) -> Varying:
    """An entry of a vector may be named by its position or its label."""
    mean, sd = (usual_name(model, h) if isinstance(h, str) else h for h in (prior.mean, prior.sd))
    return Varying(mean, sd, prior.scale)


class Priors:
    """A user's `priors`, checked, with one for each real number. `free` vectors are unconstrained.

    A name that is not the model's is let through, since the observations may name it, or it may be one of the
    `hyperparameters`. Each of `priors` has the methods of a frozen distribution. For the entries of `effects`
    that is only a rough marginal: `log_prior`, `at` and `draws` have the joint distribution.
    """

    def __init__(self, model: Any, priors: Mapping[str, Any] | None) -> None:
        if not isinstance(priors, Mapping | None) or not all(isinstance(name, str) for name in priors or {}):
            raise InputError(
                "priors must map names to distributions, such as {'rate': scipy.stats.beta(2, 5)}"
            )
        given = by_entry(model, priors or {})
        given = {name: p.varying if isinstance(p, Marginal) else p for name, p in given.items()}
        varying = {name: _usual(model, prior) for name, prior in given.items() if isinstance(prior, Varying)}
        self.names, self.priors = list(given), given.copy()
        transforms = {name: SCALES[varying[name].scale] if name in varying else Transform() for name in given}
        alike: dict[Hashable, list[int]] = {}
        for index, name in enumerate(self.names):
            if name not in varying:
                alike.setdefault(identity(given[name]), []).append(index)
        self._alike = []  # each ordinary prior, and the parameters that have it
        for indices in alike.values():
            first = self.names[indices[0]]
            transform, prior = Transform.of_prior(first, given[first]), as_frozen(given[first])
            self._alike.append((prior, np.array(indices)))
            for name in (self.names[index] for index in indices):
                transforms[name] = transform
                self.priors[name] = given[name] if prior is given[first] else prior
        self.transforms = list(transforms.values())
        self.effects = grouped(varying, transforms)
        self.hyperparameters = {name for prior in varying.values() for name in prior.names}
        self.of_model = {
            name: get_parameter(model, name) for name in self.names if has_parameter(model, name)
        }
        if varying:
            self.priors |= self._marginals(varying)

    def _marginals(self, varying: Mapping[str, Varying]) -> dict[str, Marginal]:
        strata = np.tile((np.arange(_MIXED) + 0.5) / _MIXED, (len(self), 1))
        values, made = self.at(np.random.default_rng(0).permuted(strata, axis=1)), {}
        for group in self.effects:
            means, sds, _ = np.broadcast_arrays(*group.at(values), strata[0])
            means, sds = np.nan_to_num(means).clip(-1e100, 1e100), np.nan_to_num(sds).clip(1e-100, 1e100)
            for prior in {varying[self.names[index]] for index in group.entries}:
                made[prior] = Marginal(prior, means, sds)
        return {name: made[prior] for name, prior in varying.items()}

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def forms(self) -> np.ndarray:
        """Each parameter's `FORM`, without knots."""
        found = np.concatenate([np.zeros(0, forms.FORM), *map(blank_form, self.transforms)])
        for prior, indices in self._alike:
            found[indices] = form_of(prior, self.transforms[indices[0]])
        for group in self.effects:
            own = forms.EFFECT, group.mean, group.sd, group.fixed_mean, group.fixed_sd
            for field, value in zip(("family", "mean", "sd", "loc", "scale"), own, strict=True):
                found[field][group.entries] = value
        return found

    @cached_property
    def _others(self) -> list[tuple[Any, Any, np.ndarray]]:
        """Each prior that has no closed form, its log-density, and the parameters that have it."""
        family = self.forms["family"]
        return [(p, quick_logpdf(p), own) for p, own in self._alike if family[own[0]] == forms.OTHER]

    @cached_property
    def curves(self) -> tuple[np.ndarray, np.ndarray]:
        """The `forms`, and the knots that they refer to, for those priors that have no closed form."""
        found, knots = self.forms.copy(), np.zeros(0, forms.KNOT)
        for prior, _, indices in self._others:
            found["first_knot"][indices] = len(knots)
            with np.errstate(all="ignore"):
                knots = np.append(knots, curve(prior, self.transforms[indices[0]]))
            found["end_knot"][indices] = len(knots)
        return found, knots

    def __getstate__(self) -> dict[str, Any]:
        """Without the kernels' arrays, which a worker might get back as read-only."""
        return {name: value for name, value in vars(self).items() if name not in ("forms", "curves")}

    def _point(self, free: np.ndarray) -> np.ndarray:
        if len(free) != len(self.names):
            raise ValueError(f"{len(free)} numbers were given for {len(self.names)} parameters")
        return np.array(free, dtype=float)

    def values(self, free: np.ndarray) -> np.ndarray:
        """From the unconstrained scale to the parameters' own. The parameters are on the first axis."""
        if np.ndim(free) == 1:
            values = self._point(free)
            forms.fill_values(self.forms, values, values)
            return values
        with np.errstate(over="ignore"):
            return np.array([t.constrain(u) for t, u in zip(self.transforms, free, strict=True)], dtype=float)

    def free(self, values: np.ndarray) -> np.ndarray:
        """From the parameters' own scale to the unconstrained one."""
        return np.array([t.unconstrain(v) for t, v in zip(self.transforms, values, strict=True)], dtype=float)

    def at(self, quantiles: np.ndarray) -> np.ndarray:
        """The values at one quantile of each prior. That of an effect is given its hyperparameters."""
        quantiles = np.asarray(quantiles, dtype=float)
        values = np.zeros(quantiles.shape)
        with np.errstate(all="ignore"):
            for prior, indices in self._alike:
                values[indices] = prior.ppf(quantiles[indices])
            for group in self.effects:
                mean, sd = group.at(values)
                for index in group.entries:
                    values[index] = self.transforms[index].constrain(mean + sd * ndtri(quantiles[index]))
        return values

    def usual(self) -> np.ndarray:
        """Values to begin at: the model's own where a prior favours them, or else its median.

        The median of a vague prior may be absurd, so it gives way to 0 on the unconstrained scale, or to a
        distance of 1 from the lower bound.
        """
        values = self.at(np.full(len(self), 0.5))
        lower, upper = (self.at(np.full(len(self), quartile)) for quartile in (0.25, 0.75))
        with np.errstate(all="ignore"):
            vague = ~(self.free(upper) - self.free(lower) < _VAGUE) | (upper - lower > _WIDE)
            for index, (name, prior) in enumerate(self.priors.items()):
                bounds, median = self.transforms[index], values[index]
                modest = bounds.lower + 1 if bounds.lower > -1 else 0.0
                modest = modest if modest < bounds.upper else bounds.constrain(0.0)
                for value in [self.of_model.get(name, np.nan)] + [modest] * bool(vague[index]):
                    if bounds.lower < value < bounds.upper and (
                        _RARE < prior.cdf(value) < 1 - _RARE or prior.logpdf(value) > prior.logpdf(median) - 2
                    ):
                        values[index] = value
                        break
        return values

    def draws(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """(n, parameter) draws from the priors, on the unconstrained scale."""
        with np.errstate(all="ignore"):
            return self.free(self.at(rng.random((len(self), n)))).T.reshape(n, len(self))

    def log_jacobian(self, free: np.ndarray) -> float:
        """The log of the determinant of the derivative of `values`."""
        return float(sum(t.log_jacobian(u) for t, u in zip(self.transforms, free, strict=True)))

    def log_prior(self, free: np.ndarray) -> float:
        """The log-density on the unconstrained scale; minus infinity where a value rounds onto a bound."""
        values = np.empty(len(free))
        total: float = forms.log_terms(self.forms, self._point(free), values)
        if total > -np.inf:
            for _, logpdf, indices in self._others:
                total += float(logpdf(values[indices]).sum())
        return total

    def slope(self, free: np.ndarray, by_value: np.ndarray) -> np.ndarray:
        """The gradient by `free` of `log_prior` plus a function whose gradient by the values is `by_value`.

        It is exact for effects and the usual families, and interpolated for the others.
        """
        slope = self._point(by_value)
        forms.fill_slope(*self.curves, self._point(free), np.empty(len(slope)), slope)
        return slope
