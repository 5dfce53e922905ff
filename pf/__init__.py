"""Particle filters and particle MCMC, after Ju, Heng and Jacob (2021)."""

from pf import distributions
from pf.filtering import filter
from pf.mcmc.fitting import gibbs, pmmh
from pf.replicates import replicate, smooth, surface
from pf.reproduction import reproduction_numbers
from pf.static import static_log_likelihood, static_posterior

__all__ = [
    "distributions",
    "filter",
    "gibbs",
    "pmmh",
    "replicate",
    "reproduction_numbers",
    "smooth",
    "static_log_likelihood",
    "static_posterior",
    "surface",
]
