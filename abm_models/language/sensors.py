"""What an agent perceives: counts of agents, each a linear form in the occupancy with an optional cap."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from abm_models.language.states import Agents, flat_states
from abm_models.support.errors import ModelError, whole_number


def _whole_weights(weights: np.ndarray) -> np.ndarray:
    if not np.all(np.isfinite(weights) & (weights >= 0) & (weights == np.round(weights))):
        raise ModelError("a sensor's weights must be whole numbers, 0 or more; scale them in the rule")
    return weights.astype(np.int64)


class Sensor:
    """One count for each state: `forms[form_of[state]] @ occupancy`, or 0 where `form_of` is -1.

    The count includes the perceiving agent if its own state is among those counted. With a `cap`, larger
    counts read as the cap, which keeps the rule's table small: `cap=1` asks "is there any?".
    Build one with `Sensor.at`, `Sensor.total` or `Network.count_neighbours`.
    """

    def __init__(self, forms: Any, form_of: np.ndarray, cap: int | None = None) -> None:
        self.forms = sparse.csr_array(forms, copy=True)
        self.forms.sum_duplicates()
        self.forms.data = _whole_weights(self.forms.data)
        self.forms.eliminate_zeros()
        self.form_of = np.asarray(form_of, dtype=np.int64)
        self.cap = None if cap is None else whole_number("a sensor's cap", cap, 1)

    @classmethod
    def at(
        cls, places: Agents | Sequence[Agents], cap: int | None = None, weights: Sequence[Any] | None = None
    ) -> "Sensor":
        """Count the agents in the states `places`, given relative to each agent.

        A place named twice counts twice. `weights` has one whole number, or array, for each place.
        """
        places = [places] if isinstance(places, Agents) else list(places)
        if not places or not all(isinstance(place, Agents) for place in places):
            raise ModelError("Sensor.at takes states made from `agents`, such as agents.replace(x=0)")
        if weights is not None and len(weights) != len(places):
            raise ModelError(f"Sensor.at got {len(places)} places and {len(weights)} weights; match them")
        space, n = places[0].space, len(places[0])
        states, outside = (np.stack(part, axis=1) for part in zip(*map(flat_states, places), strict=True))
        if outside.any():
            raise ModelError(
                f"a sensor of the state ({space.describe(int(np.argwhere(outside)[0, 0]))}) looks outside "
                "the state space; wrap it round, or drop it there with .where(...)"
            )
        weights = [1] * len(places) if weights is None else weights
        values = np.stack([np.broadcast_to(w, n) for w in weights], axis=1)
        values = np.where(states >= 0, _whole_weights(values), 0)
        distinct, form_of = np.unique(np.hstack([states, values]), axis=0, return_inverse=True)
        states, values = np.hsplit(distinct, 2)
        rows, slots = np.nonzero(values)
        forms = sparse.coo_array(
            (values[rows, slots], (rows, states[rows, slots])), shape=(len(distinct), space.size)
        )
        return cls(forms, form_of.ravel(), cap)

    @classmethod
    def total(cls, counted: Any, cap: int | None = None, by: Any = None) -> "Sensor":
        """Count all agents whose states are marked (or weighted) in `counted`, an array over the states.

        With `by`, an array of group labels over the states, each agent counts only within its own group.
        """
        weights = np.ravel(counted)
        groups = np.zeros(len(weights), int) if by is None else np.unique(by, return_inverse=True)[1].ravel()
        if len(groups) != len(weights):
            raise ModelError("Sensor.total needs `counted` and `by` to have one entry for each state")
        return cls(
            sparse.coo_array((_whole_weights(weights), (groups, np.arange(len(weights))))), groups, cap
        )

    def where(self, condition: Any) -> "Sensor":
        """The same sensor for the states where the condition holds. The others read 0."""
        return Sensor(self.forms, np.where(condition, self.form_of, -1), self.cap)
