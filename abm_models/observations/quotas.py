"""The totals on which `Exactly` conditions a start, as exact counts at time 0.

A method that takes the start's groups to be independent, and imposes these counts, has the right posterior.
Its likelihood is too low by the constant `Source.log_chance_of_totals()`.
"""

from collections.abc import Sequence

import numpy as np

from abm_models.language.model import Model
from abm_models.language.structure import source_of
from abm_models.observations.observations import Observation, Observations
from abm_models.support.errors import ChangesShape

_SOURCE = "the total that Exactly gives the start"


def with_quotas(observations: Observations, models: Sequence[Model]) -> Observations:
    """The observations, and then the quotas, which must be the same in the model at all trial values."""
    first, *others = (source_of(model, observations.space, 0) for model in models)
    assert first is not None
    for other in filter(None, others):
        same = np.array_equal(first.marked, other.marked) and np.array_equal(first.totals, other.totals)
        if not same:
            raise ChangesShape("a sampled parameter changes the count or the states of Exactly; fix it")
    if not len(first.totals):
        return observations
    quotas = (
        Observation(0, k, weights=first.marked == q, source=_SOURCE) for q, k in enumerate(first.totals)
    )
    return Observations(observations.model, [*(o for o in observations if o.source != _SOURCE), *quotas])
