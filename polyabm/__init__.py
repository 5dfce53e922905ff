"""Bayesian inference on agent-based models: the polyhedral sampler, and the front door."""

from polyabm.fitting import as_posterior, fit
from polyabm.forecasting import check_predictions, forecast
from polyabm.posterior import Posterior, load

__all__ = [
    "Posterior",
    "as_posterior",
    "check_predictions",
    "fit",
    "forecast",
    "load",
]
