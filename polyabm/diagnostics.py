"""Convergence statistics of any (chain, draw, ...) array."""

from abm_models.runtime.convergence import autocorrelation, measure

__all__ = ["autocorrelation", "measure"]
