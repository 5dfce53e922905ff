"""Estimates and confidence intervals from noisy log-likelihoods, by Park's quadratic metamodel."""

from metamodel.confidence import Interval, Region
from metamodel.errors import FitError
from metamodel.fitted import Fit, fit
from metamodel.scl import SCL, test_replicates

__all__ = ["SCL", "Fit", "FitError", "Interval", "Region", "fit", "test_replicates"]
