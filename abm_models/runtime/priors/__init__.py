"""The parameters that have priors, as one vector on the whole line. Every sampler reads `priors` by this.

`single` reads one prior and `varying` the hierarchical ones. `joint` puts them together, and `forms` has its
kernels. `curves` stand in for those priors that have no closed form there.
"""

from abm_models.runtime.priors.joint import Priors
from abm_models.runtime.priors.transform import Transform
from abm_models.runtime.priors.varying import Effects, Varying

__all__ = ["Effects", "Priors", "Transform", "Varying"]
