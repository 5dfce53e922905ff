"""Forecasts from a posterior, and checks of its predictions against held-back observations."""

from polyabm.forecasting.checks import check_predictions
from polyabm.forecasting.future import forecast
from polyabm.forecasting.outcome import PredictiveCheck

__all__ = ["PredictiveCheck", "check_predictions", "forecast"]
