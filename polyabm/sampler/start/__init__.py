"""A feasible trajectory to start from: by insertion, then annealed flips, then CP-SAT, under a time limit."""

from polyabm.sampler.start.errors import ImpossibleObservations, StartTimeout
from polyabm.sampler.start.search import explain_conflict, find_start

__all__ = ["ImpossibleObservations", "StartTimeout", "explain_conflict", "find_start"]
