"""Estimates and confidence intervals from noisy log-likelihoods, by Park's quadratic metamodel.

`calibrate` does the whole job for a model and its data. `fit` takes simulations that you already have.
"""

from metamodel.confidence import Interval, Region
from metamodel.driver.calibration import Calibration, load
from metamodel.driver.run import calibrate
from metamodel.errors import FitError
from metamodel.fitted import Fit, fit
from metamodel.scl import SCL, test_replicates

__all__ = [
    "SCL",
    "Calibration",
    "Fit",
    "FitError",
    "Interval",
    "Region",
    "calibrate",
    "fit",
    "load",
    "test_replicates",
]
