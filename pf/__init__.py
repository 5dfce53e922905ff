"""Particle filters and particle MCMC, after Ju, Heng and Jacob (2021)."""

from pf import distributions
from pf.filtering import filter

__all__ = ["distributions", "filter"]
