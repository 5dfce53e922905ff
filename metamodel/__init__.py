"""Estimates and confidence intervals from noisy log-likelihoods, by Park's quadratic metamodel.

`calibrate` does the whole job for a model and its data. `fit` takes simulations that you already have.
"""

from metamodel.errors import FitError, Interrupted
from metamodel.inference.confidence import Interval, Region
from metamodel.inference.fitted import Fit, fit
from metamodel.inference.scl import SCL, test_replicates
from metamodel.search.calibration import Calibration, load
from metamodel.search.run import calibrate

__all__ = [
    "SCL",
    "Calibration",
    "Fit",
    "FitError",
    "Interrupted",
    "Interval",
    "Region",
    "calibrate",
    "fit",
    "load",
    "test_replicates",
]
