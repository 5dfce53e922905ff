from dataclasses import dataclass

import pytest

from abm_models import InputError, Model, Poisson, PredatorPrey

GRID = PredatorPrey(size=8)


@dataclass(frozen=True)
class Labelled(Model):
    """Agents that stay put, in states with whatever labels a test needs."""

    coordinates: dict

    def states(self):
        return self.coordinates

    def actions(self, agents):
        return {"stay": agents, "die": []}

    def rule(self, agents, sensed):
        return {"stay": 1.0}

    def start(self, agents):
        return Poisson(1.0)


def meaning(observations):
    """All that a sampler takes from the observations."""
    regions = observations.weights.tolil().rows.tolist() if len(observations) else []
    return [(o.time, region, o.actions, o.noise) for o, region in zip(observations, regions, strict=True)]


def refusal(function, *arguments, **options):
    """The message with which the call is refused, which must be one line."""
    with pytest.raises(InputError) as caught:
        function(*arguments, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)
