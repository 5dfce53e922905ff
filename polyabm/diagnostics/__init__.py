"""Convergence diagnostics on plain arrays of draws. Users meet them through `Posterior`."""

from polyabm.diagnostics.estimators import autocorrelation, measure
from polyabm.diagnostics.verdict import Targets, Verdict, growth

__all__ = ["Targets", "Verdict", "autocorrelation", "growth", "measure"]
