"""Convergence diagnostics on plain arrays of draws. Users meet them through `Posterior`."""

from abm_models.runtime.convergence.estimators import autocorrelation, measure
from abm_models.runtime.convergence.verdict import Targets, Verdict, growth

__all__ = ["Targets", "Verdict", "autocorrelation", "growth", "measure"]
