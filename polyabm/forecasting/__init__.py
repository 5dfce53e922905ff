"""What follows from a posterior: forecasts and scenarios, plans for surveys, and predictive checks."""

from polyabm.forecasting.checks import PredictiveCheck, check_predictions
from polyabm.forecasting.culls import Cull
from polyabm.forecasting.future import forecast
from polyabm.forecasting.scenarios import compare_forecasts
from polyabm.forecasting.surveys import blank_surveys, rank_sites

__all__ = [
    "Cull",
    "PredictiveCheck",
    "blank_surveys",
    "check_predictions",
    "compare_forecasts",
    "forecast",
    "rank_sites",
]
