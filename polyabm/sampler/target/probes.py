"""Trial values across the priors: where chains begin, and the settings that the problem must suit.

They show which actions are possible, and which parameters cannot be sampled. They set no cap.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import chain

import numpy as np

from abm_models import Model, ModelError
from abm_models.language.families import FIXED
from abm_models.language.source import Source
from abm_models.language.structure import structure_of
from abm_models.runtime.priors.forms import EFFECT
from abm_models.support.errors import ChangesShape
from abm_models.support.parameters import get_value, split_name, with_parameters
from polyabm.sampler.refusals import count_error
from polyabm.sampler.target.sources import Sources, gather_sources, sources_by_time
from polyabm.sampler.target.unknowns import Unknowns, changes_shape, derived_field, same_structure

_QUANTILES = np.array([0.02, 0.3, 0.7, 0.98])
_JOINT_PROBES = 4
_FARTHEST = 30.0  # on the unconstrained scale, for a value that rounds onto a bound of its prior
_HALVINGS, _ROUNDING = 22, 1e-11  # a support that changes with so small a jump has only been rounded


class Probing:
    """Refusals are counted in those of the `unknowns`."""

    def __init__(self, unknowns: Unknowns, steps: int) -> None:
        self._unknowns, self._steps = unknowns, steps

    def _by_time(self, model: Model) -> dict[int, Source]:
        space = structure_of(self._unknowns.model if self._unknowns.keep_shape else model).space
        return sources_by_time(model, space, self._steps)

    def _sources(self, values: np.ndarray) -> Sources:
        by_time = self._by_time(self._unknowns.setting(values)[0])
        return gather_sources(by_time, len(by_time[0].value))

    def _positive(self, values: np.ndarray) -> np.ndarray:
        """Where the rule is positive, at a few readings. A refusal raises."""
        self._by_time(model := self._unknowns.setting(values)[0])
        return self._unknowns.rule_at(model, self._steps) > 0

    def _tried(self, values: np.ndarray) -> np.ndarray | None:
        """The same; `None` if the model refuses the values."""
        try:
            return self._positive(values)
        except ValueError as error:
            count_error(self._unknowns.refusals, error, self._unknowns.describe(values))
            return None

    @cached_property
    def _reference(self) -> np.ndarray:
        """The usual values, or else the priors' medians, or others: whatever is most valid."""
        unknowns, rng = self._unknowns, np.random.default_rng(0)
        if not (n := len(unknowns)):
            return np.zeros(0)
        best, most_valid = unknowns.usual(), 0.0
        quantiles = chain([np.full(n, 0.5)], (rng.uniform(0.01, 0.99, n) for _ in range(50)))
        for values in chain([best], map(unknowns.at, quantiles)):
            if values is not best and not self._inside(values):
                continue
            positive = self._tried(values)
            if positive is not None and (valid := positive.any(axis=2).mean()) > most_valid:
                best, most_valid = values, valid
            if most_valid == 1:
                break
        try:
            self._positive(best)
        except ValueError as error:
            raise ModelError(f"the model refuses the values that the priors give: {error}") from error
        return best

    @cached_property
    def _first(self) -> tuple[Model, Sources]:
        return self._unknowns.setting(self._reference)[0], self._sources(self._reference)

    def _inside(self, values: np.ndarray) -> bool:
        forms = self._unknowns.forms
        return bool(np.all((forms["lower"] < values) & (values < forms["upper"])))

    def _towards(self, values: np.ndarray, share: float) -> np.ndarray:
        """Part of the way from the reference to some values, on the unconstrained scale."""
        unknowns, first = self._unknowns, self._unknowns.free(self._reference)
        with np.errstate(all="ignore"):
            offset = np.nan_to_num(unknowns.free(values) - first, posinf=_FARTHEST, neginf=-_FARTHEST)
        return np.where(offset == 0, self._reference, unknowns.values(first + share * offset))

    def _unrounded(self, values: np.ndarray) -> np.ndarray | None:
        """These values, or nearer ones if a source rounds to 0 or 1 there; `None` if it truly changes."""
        first = self._first[1]
        if first.same_support(beyond := self._sources(values)):
            return values
        low, high, within = 0.0, 1.0, first
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            if first.same_support(sources := self._sources(self._towards(values, middle))):
                low, within = middle, sources
            else:
                high, beyond = middle, sources
        if first.weights_under(beyond.by_time) is None:
            return None
        near, far = (first.arguments(each.by_time, "value") for each in (within, beyond))
        rounded = (far == 0) | ((far == 1) & (first.family != FIXED))
        return self._towards(values, low / 2) if np.all(np.abs(near - far)[rounded] < _ROUNDING) else None

    def _singly(self) -> Iterator[tuple[str, np.ndarray]]:
        """Values that differ from the reference in one parameter, or in one whole vector of effects."""
        unknowns, rng, together = self._unknowns, np.random.default_rng(2), dict[str, list[int]]()
        for index, name in enumerate(unknowns.names):
            if name not in unknowns.unread:
                varies = unknowns.forms["family"][index] == EFFECT
                together.setdefault(split_name(name)[0] if varies else name, []).append(index)
        for indices in together.values():
            quantiles = np.tile(_QUANTILES, (len(indices), 1))
            if len(indices) > 1:
                quantiles = rng.permuted(quantiles, axis=1) + rng.uniform(-0.015, 0.015, quantiles.shape)
            values = np.tile(self._reference, (len(_QUANTILES), 1))
            with np.errstate(all="ignore"):
                for index, own in zip(indices, quantiles, strict=True):
                    values[:, index] = unknowns.priors[unknowns.names[index]].ppf(own)
            yield from ((unknowns.names[indices[0]], row) for row in values)

    def _checked(self, name: str | None, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """A probe and where its rule is positive, if it has any use. It differs in one `name`, or in all."""
        values = values if self._inside(values) else self._towards(values, 1.0)
        if not self._inside(values) or (positive := self._tried(values)) is None:
            return None
        if name:
            self._check_shape(name, values)
        try:
            nearer = self._unrounded(values)
        except ChangesShape:
            raise
        except ValueError:  # the model refuses values on the way there
            return None
        if nearer is None and name:
            raise changes_shape([name], "which agents can start or arrive")
        if nearer is None or nearer is values:
            return values, positive
        return None if (positive := self._tried(nearer)) is None else (nearer, positive)

    def probes(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Legal values across the priors, singly and jointly; and the actions (S, A) that they made possible.

        Chains begin at the first. If the reference rules out actions that the observations may need, that is
        the one at which most are possible.
        """
        unknowns, rng = self._unknowns, np.random.default_rng(1)
        found = [(self._reference, self._positive(self._reference))]
        joint = (rng.uniform(0.05, 0.95, len(unknowns)) for _ in range(_JOINT_PROBES * bool(len(unknowns))))
        for name, values in chain(self._singly(), ((None, unknowns.at(each)) for each in joint)):
            if probe := self._checked(name, values):
                found.append(probe)
        found.insert(0, found.pop(np.argmax([positive.sum() for _, positive in found])))
        return [values for values, _ in found], np.any([positive for _, positive in found], axis=(0, 1))

    def _check_shape(self, name: str, values: np.ndarray) -> None:
        unknowns, models = self._unknowns, (self._first[0], self._unknowns.setting(values)[0])
        changed = name in unknowns.of_model and not np.array_equal(self._reference, values)
        if changed and get_value(models[0], name) == get_value(models[1], name):
            self._check_overwritten(name, models[0])
        if not (unknowns.keep_shape or same_structure(*models)):
            raise changes_shape([name], "states, outcomes or sensors")

    def _check_overwritten(self, name: str, model: Model) -> None:
        """A model may clip a field, but one that it sets whatever it is given cannot be sampled."""
        for value in self._unknowns.priors[name].ppf(_QUANTILES):
            with suppress(ValueError, OverflowError):
                if get_value(with_parameters(model, {name: value}), name) != get_value(model, name):
                    return
        raise derived_field(model, name)
