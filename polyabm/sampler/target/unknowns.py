"""Parameters that have priors: where chains begin, and the settings that the problem must suit."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from abm_models import InputError, Model, ModelError, Observations
from abm_models.language.structure import action_probabilities, structure_of
from abm_models.runtime.priors import Priors
from abm_models.support.errors import ChangesShape, suggest
from abm_models.support.parameters import field_names, get_value, has_value, with_parameters
from polyabm.sampler.refusals import Refusals, count_error
from polyabm.sampler.target.problem import Setting
from polyabm.sampler.target.sources import gather_sources, sources_by_time
from polyabm.sampler.target.traced import keeps_shape

_PROBE_QUANTILES = (0.02, 0.3, 0.7, 0.98)
_JOINT_PROBES, _TIMES = 4, 6
_LEVELS = (0, 1, 2, 5, 2**31)  # the readings at which the rule is tried, as far as they can go


class Unknowns(Priors):
    """The parameters in `priors`. Each is a field of the model, or is named by the observations or a prior.

    A value that the model refuses, such as one that makes a probability negative, has prior probability 0.
    `refusals` counts those among the trial values.
    """

    def __init__(
        self, model: Model, observations: Observations, priors: Mapping[str, Any] | None, steps: int
    ) -> None:
        super().__init__(model, priors)
        self.model, self._arguments, named = model, observations.arguments, observations.arguments.plain
        for name in self.names:
            if name not in self.of_model and name not in named and name not in self.hyperparameters:
                raise InputError(
                    f"{name!r} has a prior but is no parameter of {type(model).__name__} or of the "
                    f"observations; {suggest(name, field_names(model) + named)}"
                )
            if name not in self.of_model and has_value(model, name):
                raise _derived(model, name)
        with np.errstate(all="ignore"):
            self._arguments.blocks(model, dict.fromkeys(self.names, 0.5))  # refuses a name that nothing gives
        self.refusals: Refusals = {}
        self.keep_shape = not self.of_model or keeps_shape(model, structure_of(model), self.names, steps)
        for name, transform in zip(self.names, self.transforms, strict=True):
            self._arguments.check_prior(name, transform.lower, transform.upper)

    def within_bounds(self, values: np.ndarray) -> bool:
        """False where a value has rounded onto a bound of its prior."""
        return all(
            t.lower < value < t.upper for t, value in zip(self.transforms, values.tolist(), strict=True)
        )

    def setting(self, values: np.ndarray) -> Setting:
        """The model, and the observations' parameters, at these values."""
        given = dict(zip(self.names, values.tolist(), strict=True))
        model = with_parameters(self.model, {name: given[name] for name in self.of_model})
        named = self._arguments.values(model, given).tolist()
        return model, dict(zip(self._arguments.names, named, strict=True))

    def describe(self, values: np.ndarray) -> str:
        """The values, for a message."""
        return ", ".join(f"{name}={value:.6g}" for name, value in zip(self.names, values, strict=True))

    def rule_at(self, model: Model, steps: int, lenient: bool = True) -> np.ndarray:
        """The rule (level, S, A) at a few readings, averaged over a few times; 0 where it is invalid."""
        structure = structure_of(self.model if self.keep_shape else model)
        most = np.append(np.minimum(structure.caps, np.diff(structure.forms.indptr)), 0)[structure.form_of]
        states = np.tile(np.arange(len(most)), len(_LEVELS))
        sensed = np.vstack([np.minimum(most, level) for level in _LEVELS])
        times = np.unique(
            np.linspace(0, max(steps - 1, 0), _TIMES if structure.timed_rule else 1).astype(int)
        )
        rule = sum(action_probabilities(model, structure, states, sensed, t, lenient=lenient) for t in times)
        if not np.any(rule):
            return self.rule_at(model, steps, lenient=False)
        return np.reshape(rule, (len(_LEVELS), len(most), -1)) / len(times)

    def _rule_at(self, values: np.ndarray, steps: int) -> np.ndarray:
        """The same at some values. A refusal raises."""
        model = self.setting(values)[0]
        sources_by_time(model, structure_of(self.model if self.keep_shape else model).space, steps)
        return self.rule_at(model, steps)

    def _tried(self, values: np.ndarray, steps: int) -> np.ndarray | None:
        """Where the rule is positive, at those readings; `None` if the model refuses the values."""
        try:
            return self._rule_at(values, steps) > 0
        except ValueError as error:
            count_error(self.refusals, error, self.describe(values))
            return None

    def _reference(self, steps: int) -> np.ndarray:
        """The model's own values if the priors allow them, or else their medians: whatever is most valid."""
        medians = np.array([prior.median() for prior in self.priors.values()], dtype=float)
        own = medians.copy()
        for index, (name, prior) in enumerate(self.priors.items()):
            if name in self.of_model and 1e-4 < prior.cdf(self.of_model[name]) < 1 - 1e-4:
                own[index] = self.of_model[name]
        rng, best, most_valid = np.random.default_rng(0), own, 0.0
        for values in chain([own, medians], (self.at(rng.uniform(0.01, 0.99, len(self))) for _ in range(50))):
            positive = self._tried(values, steps)
            if positive is not None and (valid := positive.any(axis=2).mean()) > most_valid:
                best, most_valid = values, valid
            if most_valid == 1:
                break
        try:
            self._rule_at(best, steps)
        except ValueError as error:
            raise ModelError(f"the model refuses the values that the priors give: {error}") from error
        return best

    def probes(self, steps: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Legal values across the priors, singly and jointly; and the actions (S, A) that they made possible.

        Chains begin at the first. If the reference rules out actions that the observations may need, that is
        the one at which most are possible.
        """
        reference, rng = self._reference(steps) if self.names else np.zeros(0), np.random.default_rng(1)
        found = [(reference, self._rule_at(reference, steps) > 0)]
        for index, name in enumerate(self.names):
            for quantile in _PROBE_QUANTILES:
                values = reference.copy()
                values[index] = self.priors[name].ppf(quantile)
                if (positive := self._tried(values, steps)) is not None:
                    self._check_shape(name, reference, values, steps)
                    found.append((values, positive))
        for _ in range(_JOINT_PROBES if self.names else 0):
            values = self.at(rng.uniform(0.05, 0.95, len(self)))
            if (positive := self._tried(values, steps)) is not None:
                found.append((values, positive))
        found.insert(0, found.pop(np.argmax([positive.sum() for _, positive in found])))
        return [values for values, _ in found], np.any([positive for _, positive in found], axis=(0, 1))

    def _check_shape(self, name: str, reference: np.ndarray, values: np.ndarray, steps: int) -> None:
        models = self.setting(reference)[0], self.setting(values)[0]
        changed = name in self.of_model and not np.array_equal(reference, values)
        if changed and get_value(models[0], name) == get_value(models[1], name):
            self._check_overwritten(name, models[0])
        if not (self.keep_shape or same_structure(*models)):
            raise changes_shape([name], "states, outcomes or sensors")
        space = structure_of(self.model if self.keep_shape else models[0]).space
        first, second = (gather_sources(sources_by_time(model, space, steps), space.size) for model in models)
        if not first.same_support(second):
            raise changes_shape([name], "which agents can start or arrive")

    def _check_overwritten(self, name: str, model: Model) -> None:
        """A model may clip a field, but one that it sets whatever it is given cannot be sampled."""
        for value in self.priors[name].ppf(_PROBE_QUANTILES):
            with suppress(ValueError):
                if get_value(with_parameters(model, {name: value}), name) != get_value(model, name):
                    return
        raise _derived(model, name)


def same_structure(first: Model, second: Model) -> bool:
    """Whether two models have the same states, outcomes and sensors. `Sensing` judges real weights."""
    a, b = structure_of(first), structure_of(second)
    if a.real != b.real or (a.space != b.space or not np.array_equal(a.children, b.children)):
        return False
    arrays = all(np.array_equal(getattr(a, name), getattr(b, name)) for name in ("form_of", "caps"))
    return any(a.real) or (arrays and a.forms.shape == b.forms.shape and (a.forms != b.forms).nnz == 0)


def _derived(model: Model, name: str) -> ModelError:
    return ModelError(
        f"{name} has a prior, but {type(model).__name__} sets it itself; put the prior on the fields that it "
        "is derived from"
    )


def changes_shape(names: list[str], what: str) -> ModelError:
    """The refusal of a parameter that does more than change probabilities."""
    return ChangesShape(
        f"{' or '.join(names)} cannot be sampled, because its value changes {what}; fix it, "
        "narrow its prior, or let it act smoothly through the probabilities alone"
    )
