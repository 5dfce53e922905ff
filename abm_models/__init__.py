"""What a model and an observation are; forward simulation; the ready-made models."""

from abm_models.simulator import Simulator

__all__ = [
    "Simulator",
]
