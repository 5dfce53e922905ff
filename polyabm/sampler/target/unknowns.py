"""Parameters that have priors: their checks, and the model at any values of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from abm_models import InputError, Model, ModelError, Observations
from abm_models.language.structure import action_probabilities, structure_of
from abm_models.runtime.priors import Priors
from abm_models.support.errors import ChangesShape, Overflow, suggest
from abm_models.support.parameters import field_names, has_value, with_parameters
from polyabm.sampler.refusals import Refusals
from polyabm.sampler.target.problem import Setting
from polyabm.sampler.target.traced import keeps_shape

_TIMES = 6
_LEVELS = (0, 1, 2, 5, 2**31)  # the readings at which the rule is tried, as far as they can go


class Unknowns(Priors):
    """The parameters in `priors`. Each is a field of the model, or is named by the observations or a prior.

    A value that the model refuses, such as one that makes a probability negative, has prior probability 0.
    `refusals` counts those among the trial values of `probes.py`.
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
                raise derived_field(model, name)
        with np.errstate(all="ignore"):
            self._arguments.blocks(model, dict.fromkeys(self.names, 0.5))  # refuses a name that nothing gives
        self.unread = self.hyperparameters - {*self.of_model, *named}
        self.refusals: Refusals = {}
        self.keep_shape = not self.of_model or keeps_shape(model, structure_of(model), self.names, steps)
        for name, transform in zip(self.names, self.transforms, strict=True):
            self._arguments.check_prior(name, transform.lower, transform.upper)

    def setting(self, values: np.ndarray) -> Setting:
        """The model, and the observations' parameters, at these values."""
        given = dict(zip(self.names, values.tolist(), strict=True))
        try:
            with np.errstate(over="ignore"):
                model = with_parameters(self.model, {name: given[name] for name in self.of_model})
            named = self._arguments.values(model, given).tolist()
        except OverflowError as error:
            raise Overflow(f"the model overflows ({error})") from error
        return model, dict(zip(self._arguments.names, named, strict=True))

    def describe(self, values: np.ndarray) -> str:
        """The values, for a message."""
        return ", ".join(f"{name}={value:.6g}" for name, value in zip(self.names, values, strict=True))

    def rules_at(self, model: Model, steps: int, n_times: int, lenient: bool = True) -> list[np.ndarray]:
        """The rule (level, S, A) at a few readings, at up to `n_times` times; 0 where it is invalid."""
        structure = structure_of(self.model if self.keep_shape else model)
        most = np.append(np.minimum(structure.caps, np.diff(structure.forms.indptr)), 0)[structure.form_of]
        states = np.tile(np.arange(len(most)), len(_LEVELS))
        sensed = np.vstack([np.minimum(most, level) for level in _LEVELS])
        times = np.unique(
            np.linspace(0, max(steps - 1, 0), n_times if structure.timed_rule else 1).astype(int)
        )
        rules = (action_probabilities(model, structure, states, sensed, t, lenient=lenient) for t in times)
        return [rule.reshape(len(_LEVELS), len(most), -1) for rule in rules]

    def rule_at(self, model: Model, steps: int) -> np.ndarray:
        """The same, averaged over a few times. If it is invalid throughout, that raises."""
        if not np.any(rules := self.rules_at(model, steps, _TIMES)):
            rules = self.rules_at(model, steps, _TIMES, lenient=False)
        return np.asarray(sum(rules) / len(rules))


def same_structure(first: Model, second: Model) -> bool:
    """Whether two models have the same states, outcomes and sensors. `Sensing` judges real weights."""
    a, b = structure_of(first), structure_of(second)
    if a.real != b.real or (a.space != b.space or not np.array_equal(a.children, b.children)):
        return False
    arrays = all(np.array_equal(getattr(a, name), getattr(b, name)) for name in ("form_of", "caps"))
    return any(a.real) or (arrays and a.forms.shape == b.forms.shape and (a.forms != b.forms).nnz == 0)


def derived_field(model: Model, name: str) -> ModelError:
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
