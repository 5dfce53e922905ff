"""Bayesian inference on agent-based models: the polyhedral sampler, and the front door."""

from polyabm.assimilation import Assimilation
from polyabm.chain.session import Converged, Interrupted
from polyabm.fitting import as_posterior, fit
from polyabm.forecasting import check_predictions, forecast
from polyabm.general import ConstrainedModel
from polyabm.posterior import Posterior, load
from polyabm.sampling import sample
from polyabm.start import ImpossibleObservations, StartTimeout

__all__ = [
    "Assimilation",
    "ConstrainedModel",
    "Converged",
    "ImpossibleObservations",
    "Interrupted",
    "Posterior",
    "StartTimeout",
    "as_posterior",
    "check_predictions",
    "fit",
    "forecast",
    "load",
    "sample",
]
