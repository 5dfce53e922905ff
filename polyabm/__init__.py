"""Bayesian inference on agent-based models: the polyhedral sampler, and the front door."""

from abm_models.runtime.kernel import Converged
from abm_models.support.errors import Interrupted
from polyabm.assimilation import Assimilation
from polyabm.constrained import ConstrainedModel
from polyabm.fitting import as_posterior, fit
from polyabm.forecasting import check_predictions, forecast
from polyabm.results import Posterior, load
from polyabm.sampler.sampling import sample
from polyabm.sampler.start import ImpossibleObservations, StartTimeout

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
