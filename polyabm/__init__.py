"""Bayesian inference on agent-based models: the polyhedral sampler, and the front door."""

from abm_models.runtime.kernel import Converged
from abm_models.support.errors import Interrupted
from polyabm.assimilation import Assimilation
from polyabm.constrained import ConstrainedModel
from polyabm.fitting import as_posterior, fit
from polyabm.forecasting import (
    Cull,
    blank_surveys,
    check_predictions,
    compare_forecasts,
    forecast,
    rank_sites,
)
from polyabm.maximum import maximum_likelihood
from polyabm.results import Posterior, load
from polyabm.sampler.sampling import sample
from polyabm.sampler.start import ImpossibleObservations, StartTimeout

__all__ = [
    "Assimilation",
    "ConstrainedModel",
    "Converged",
    "Cull",
    "ImpossibleObservations",
    "Interrupted",
    "Posterior",
    "StartTimeout",
    "as_posterior",
    "blank_surveys",
    "check_predictions",
    "compare_forecasts",
    "fit",
    "forecast",
    "load",
    "maximum_likelihood",
    "rank_sites",
    "sample",
]
