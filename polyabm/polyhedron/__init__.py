"""Distributions on the points of a polyhedron, and a sparse basis for them. Nothing here knows agents."""

from polyabm.polyhedron.basis import Basis, MixedBasis, find_basis, find_mixed_basis
from polyabm.polyhedron.markowitz import Inconsistent
from polyabm.polyhedron.polyhedron import NO_TABLE, Curves, Lookup, Polyhedron, Scores

__all__ = [
    "NO_TABLE",
    "Basis",
    "Curves",
    "Inconsistent",
    "Lookup",
    "MixedBasis",
    "Polyhedron",
    "Scores",
    "find_basis",
    "find_mixed_basis",
]
