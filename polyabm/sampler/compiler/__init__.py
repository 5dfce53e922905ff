"""A polyhedron whose feasible points are a problem's trajectories (Tang and Malleson 2022, section 3)."""

from polyabm.sampler.compiler.compile import Compiled, compile_problem
from polyabm.sampler.compiler.continuity import continuity, quotas

__all__ = ["Compiled", "compile_problem", "continuity", "quotas"]
