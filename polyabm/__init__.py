"""Bayesian inference on agent-based models: the polyhedral sampler, and the front door."""

from polyabm.forecasting import check_predictions, forecast
from polyabm.posterior import Posterior, load

__all__ = [
    "Posterior",
    "check_predictions",
    "forecast",
    "load",
]
