"""A start in which some agent can have caused each detector's report."""

import copy
import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from abm_models import Observation, Observations
from polyabm.sampler.start.errors import ImpossibleObservations
from polyabm.sampler.target import Target

_WITHIN_REACH = 1e-90


def with_reach(target: Target) -> Target:
    """The target at its first parameters, with bounds in place of detectors: an agent within their reach."""
    assert target.hearing is not None
    (model, named), recorded, detectors = target.settings[0], target.recorded, target.hearing.detectors
    items = [copy.copy(item) for item in target.observations]
    for item in items:
        noise: Any = getattr(item.noise, "original", item.noise)
        roles = [role for role in noise.roles if isinstance(getattr(noise, role), str)]
        item.noise = dataclasses.replace(noise, **{role: named[getattr(noise, role)] for role in roles})
        item.stated, item.effort = item.noise, 1.0
    reach = sparse.csr_array(target.hearing.matrix(model) > _WITHIN_REACH)
    blind = target.hearing.batch.log_likelihood(
        np.ones(len(detectors)), target.hearing.named(target.settings[0])
    )
    for index in target.hearing.unexplained(np.zeros(target.layout.size), target.settings[0]):
        item, place = recorded[row := detectors.rows[index]], recorded.source(row)
        if blind[index] == -np.inf:
            raise ImpossibleObservations(
                f"{place}: {item} cannot arise, since its detection or effort is 0; correct one of them",
                [row],
            )
        items[row] = Observation(
            item.time,
            at_least=1,
            action=item.actions,
            weights=reach[[detectors.beam_of[index]]].toarray().ravel(),
            source=f"{place} (within the reach of {item.weights}(), at the model's own parameters)",
        )
    return Target(model, Observations(model, items), target.steps, None, target.fermionic, target.cap_scale)
