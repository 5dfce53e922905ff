"""Distributions on the integer points of a polyhedron, and a sparse basis for them. Nothing here knows agents."""

from polyabm.polyhedron.basis import Basis, find_basis
from polyabm.polyhedron.markowitz import Inconsistent
from polyabm.polyhedron.polyhedron import NO_TABLE, Lookup, Polyhedron, Scores

__all__ = ["NO_TABLE", "Basis", "Inconsistent", "Lookup", "Polyhedron", "Scores", "find_basis"]
