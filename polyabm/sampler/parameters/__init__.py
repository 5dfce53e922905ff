"""Updating the parameters given a trajectory, from its sufficient statistics.

Parameters whose part in the model was traced are moved by kernels: `blocks` sorts them into sets that share
no factor of the density, `density` has those factors, and `steps` moves each block. `interpreted` moves the
others, by calling the model. Both run on interpolated priors (`curves`), and then correct for that.
"""

from polyabm.sampler.parameters.update import ParameterUpdate, Updater

__all__ = ["ParameterUpdate", "Updater"]
