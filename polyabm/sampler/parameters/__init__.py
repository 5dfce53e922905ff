"""Updating the parameters given a trajectory, from its sufficient statistics.

Parameters whose part in the model was traced are moved by kernels: `blocks` sorts them into sets that share
no factor of the density, `density` has those factors, and `steps` moves each block. `interpreted` moves the
others, by calling the model. Priors with no closed form are interpolated for kernels, and `curves` corrects
for that. Each vector of effects has a turn of its own, and hyperparameters are moved by a `Weave`, to which
`shifts` adds directions. `update` has what all chains share, and `updater` runs it.
"""

from polyabm.sampler.parameters.update import ParameterUpdate
from polyabm.sampler.parameters.updater import Updater

__all__ = ["ParameterUpdate", "Updater"]
