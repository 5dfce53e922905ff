"""Tables that can be read, but probably do not mean what they would be taken to mean."""

import numpy as np

from abm_models.language.individuals import group_sizes
from abm_models.observations.misclassified import tested_groups
from abm_models.observations.observations import Observations
from abm_models.support.errors import InputError


def check_single(observations: Observations, rows: list[int]) -> None:
    """A positive result is a count of 1 only if one agent was tested, for something that may be absent."""
    if not rows:
        return
    counted = observations.weights[rows]
    groups = tested_groups(observations.model, counted)
    least, most = group_sizes(observations.model, groups, observations.times[rows])
    if (most > 1).any():
        raise InputError(
            f"{observations.source(rows[np.argmax(most > 1)])}: a positive result is not a count, since more "
            "than one agent may be there; name the agent, or write >=1 for present"
        )
    acting = np.array([bool(observations[row].actions) for row in rows])
    if (certain := (least == 1) & (np.diff(groups.indptr) == np.diff(counted.indptr)) & ~acting).any():
        raise InputError(
            f"{observations.source(rows[np.argmax(certain)])}: nothing says what a positive result shows; "
            "map its column to a name such as 'status=infected' with the option columns"
        )
