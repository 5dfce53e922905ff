"""The target that all moves share, and its layout as arrays over one vector of counts."""

from polyabm.sampler.target.layout import Layout
from polyabm.sampler.target.problem import Problem, Weights, build_problem
from polyabm.sampler.target.target import Target

__all__ = ["Layout", "Problem", "Target", "Weights", "build_problem"]
