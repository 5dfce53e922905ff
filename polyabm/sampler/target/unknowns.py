"""Parameters that have priors: where chains begin, and the settings that the problem must suit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit

from abm_models import InputError, Model, ModelError, Observations
from abm_models.language.structure import action_probabilities, structure_of
from abm_models.runtime.priors import Priors, Transform
from abm_models.support.errors import suggest
from abm_models.support.parameters import field_names, with_parameters
from polyabm.sampler.target.problem import Setting
from polyabm.sampler.target.sources import gather_sources, sources_by_time

_PROBE_QUANTILES = (0.02, 0.3, 0.7, 0.98)
_JOINT_PROBES = 4


def _tabulated(prior: Any, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
    """Points on the unconstrained scale that cover nearly all of a prior, and its log-density there."""
    with np.errstate(all="ignore"):
        free = transform.unconstrain(prior.ppf(expit(np.linspace(-11, 11, 221))))
        free = np.unique(np.clip(np.nan_to_num(free), -1e100, 1e100))
        return free, prior.logpdf(transform.constrain(free)) + transform.log_jacobian(free)


class Unknowns(Priors):
    """The parameters in `priors`. Each is a field of the model, is named by the observations, or both.

    A value that the model refuses, such as one that makes a probability negative, has prior probability 0.
    """

    def __init__(self, model: Model, observations: Observations, priors: Mapping[str, Any] | None) -> None:
        super().__init__(model, priors)
        self.model, named = model, observations.parameter_names
        for name in self.names:
            if name not in self.of_model and name not in named:
                raise InputError(
                    f"{name!r} has a prior but is no parameter of {type(model).__name__} or of the "
                    f"observations; {suggest(name, field_names(model) + named)}"
                )
        self._named = observations.parameters(model, dict.fromkeys(self.names, np.nan))
        self._check_noise_priors(observations)
        self._curves = [_tabulated(*pair) for pair in zip(self.priors.values(), self.transforms, strict=True)]

    def _check_noise_priors(self, observations: Observations) -> None:
        for noise in {item.noise for item in observations}:
            for role, top in (("detection", 1), ("dispersion", np.inf), ("background", np.inf)):
                if (name := getattr(noise, role)) in self.priors:
                    transform = self.transforms[self.names.index(name)]
                    if transform.lower < 0 or transform.upper > top:
                        raise InputError(f"{name} is a {role}, so its prior must lie between 0 and {top}")

    def rough_log_prior(self, free: np.ndarray) -> float:
        """`log_prior`, interpolated where that is safe. A call to SciPy costs as much as one to the model."""
        total = sum(np.interp(u, *curve, np.nan, np.nan) for u, curve in zip(free, self._curves, strict=True))
        return float(total) if np.isfinite(total) else self.log_prior(free)

    def setting(self, values: np.ndarray) -> Setting:
        """The model, and the observations' parameters, at these values."""
        given = dict(zip(self.names, values.tolist(), strict=True))
        model = with_parameters(self.model, {name: given[name] for name in self.of_model})
        return model, {name: given.get(name, value) for name, value in self._named.items()}

    def _refusal(self, values: np.ndarray, steps: int) -> str | None:
        """Why the model refuses these values, judged at a few readings; `None` if it does not."""
        try:
            model = self.setting(values)[0]
            structure = structure_of(model)
            sources_by_time(model, structure.space, steps)
            caps = np.append(np.minimum(structure.caps, np.diff(structure.forms.indptr)), 0)[
                structure.form_of
            ]
            for sensed in (0 * caps, np.minimum(caps, 1), caps):
                action_probabilities(model, structure, np.arange(len(caps)), sensed)
        except ValueError as error:
            return str(error)
        return None

    def _reference(self, steps: int) -> np.ndarray:
        """Where chains begin: the model's own values if the priors allow them, or else their medians."""
        medians = np.array([prior.median() for prior in self.priors.values()], dtype=float)
        own = medians.copy()
        for index, (name, prior) in enumerate(self.priors.items()):
            if name in self.of_model and 1e-4 < prior.cdf(self.of_model[name]) < 1 - 1e-4:
                own[index] = self.of_model[name]
        rng = np.random.default_rng(0)
        for values in (own, medians, *(self.at(rng.uniform(0.01, 0.99, len(self))) for _ in range(50))):
            if self._refusal(values, steps) is None:
                return values
        raise ModelError(f"the model refuses the values that the priors give: {self._refusal(own, steps)}")

    def probes(self, steps: int) -> list[np.ndarray]:
        """The starting values, then legal values across the priors, one parameter at a time and jointly."""
        if not self.names:
            return [np.zeros(0)]
        reference, rng = self._reference(steps), np.random.default_rng(1)
        found = [reference]
        for index, name in enumerate(self.names):
            for quantile in _PROBE_QUANTILES:
                values = reference.copy()
                values[index] = self.priors[name].ppf(quantile)
                if self._refusal(values, steps) is None:
                    self._check_shape(name, reference, values, steps)
                    found.append(values)
        joint = (self.at(rng.uniform(0.05, 0.95, len(self))) for _ in range(_JOINT_PROBES))
        return found + [values for values in joint if self._refusal(values, steps) is None]

    def _check_shape(self, name: str, reference: np.ndarray, values: np.ndarray, steps: int) -> None:
        models = self.setting(reference)[0], self.setting(values)[0]
        if not same_structure(*models):
            raise changes_shape([name], "states, outcomes or sensors")
        space = structure_of(models[0]).space
        first, second = (gather_sources(sources_by_time(model, space, steps), space.size) for model in models)
        if not first.same_support(second):
            raise changes_shape([name], "which agents can start or arrive")


def same_structure(first: Model, second: Model) -> bool:
    """Whether two models have the same states, outcomes and sensors."""
    a, b = structure_of(first), structure_of(second)
    arrays = all(
        np.array_equal(getattr(a, name), getattr(b, name)) for name in ("children", "form_of", "caps")
    )
    return arrays and a.space == b.space and a.forms.shape == b.forms.shape and (a.forms != b.forms).nnz == 0


def changes_shape(names: list[str], what: str) -> ModelError:
    """The refusal of a parameter that does more than change probabilities."""
    return ModelError(
        f"{' or '.join(names)} cannot be sampled, because its value changes {what}; fix it, "
        "narrow its prior, or let it act smoothly through the probabilities alone"
    )
