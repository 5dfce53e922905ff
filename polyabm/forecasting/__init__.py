"""Forecasts from a posterior, and checks of its predictions against held-back observations."""

from polyabm.forecasting.checks import PredictiveCheck, check_predictions
from polyabm.forecasting.future import forecast

__all__ = ["PredictiveCheck", "check_predictions", "forecast"]
