"""A model and its observations, laid out as arrays over one vector of counts."""

from polyabm.problem.layout import Layout
from polyabm.problem.problem import Problem, Weights, build_problem

__all__ = ["Layout", "Problem", "Weights", "build_problem"]
