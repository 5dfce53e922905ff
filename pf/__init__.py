"""Particle filters and particle MCMC, after Ju, Heng and Jacob (2021)."""

from abm_models.runtime.kernel import Converged
from abm_models.support.errors import Interrupted
from pf import distributions
from pf.filters.replicates import replicate, smooth, surface
from pf.filters.run import filter
from pf.filters.static import static_log_likelihood, static_posterior
from pf.mcmc.fitting import gibbs, pmmh
from pf.reproduction import reproduction_numbers

__all__ = [
    "Converged",
    "Interrupted",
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
