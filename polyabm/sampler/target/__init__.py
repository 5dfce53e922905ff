"""A model and its observations, laid out as arrays over one vector of counts."""

from polyabm.sampler.target.layout import Layout
from polyabm.sampler.target.problem import Problem, Weights, build_problem

__all__ = ["Layout", "Problem", "Weights", "build_problem"]
