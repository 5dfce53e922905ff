"""Shortening the vectors that Euclid's changes of variables leave, in Python's unbounded whole numbers.

Those vectors span the right lattice but can be enormously long, and a flip along one would never be accepted.
Subtracting whole multiples of one from another keeps the lattice, and repeating that while it shortens any
(Lagrange's reduction, pair by pair) brings them down to about the size that the equalities force.
"""

from collections import defaultdict

Vector = dict[int, int]
Definitions = dict[int, tuple[int, Vector]]
_ORIGIN = -1


def _added(vector: Vector, multiple: int, other: Vector) -> Vector:
    total = vector | {k: vector.get(k, 0) + multiple * value for k, value in other.items()}
    return {k: value for k, value in total.items() if value}


def _by_free_variable(definitions: Definitions, n: int) -> dict[int, Vector]:
    """What the origin, and one more of each free variable, give each of the first n variables."""
    solved: dict[int, Vector] = {}
    vectors: dict[int, Vector] = defaultdict(dict)
    for variable, (constant, terms) in reversed(definitions.items()):
        solved[variable] = {_ORIGIN: constant}
        for other, multiple in terms.items():
            solved[variable] = _added(solved[variable], multiple, solved.get(other, {other: 1}))
        for free, value in solved[variable].items() if variable < n else ():
            vectors[free][variable] = value
    return vectors


def _shorten(vectors: dict[int, Vector], by: int) -> bool:
    """Subtract the best multiple of one vector from each other one. Returns whether any got shorter."""
    ruler, changed = vectors[by], False
    length = sum(value * value for value in ruler.values())
    for free, vector in vectors.items():
        overlap = sum(vector[k] * ruler[k] for k in vector.keys() & ruler.keys())
        if free != by and 2 * abs(overlap) > length:
            vectors[free], changed = _added(vector, -((2 * overlap + length) // (2 * length)), ruler), True
    return changed


def shortened(definitions: Definitions, n: int) -> Definitions:
    """The same solutions, directly in terms of the free variables. Those from n on are the invented ones.

    Only their vectors are subtracted from others, so each original free variable still counts its own column.
    """
    vectors = _by_free_variable(definitions, n)
    invented = [free for free in vectors if free >= n]
    while sum(_shorten(vectors, free) for free in invented):
        pass
    origin = vectors.pop(_ORIGIN, {})
    result: Definitions = {variable: (origin.get(variable, 0), {}) for variable in definitions}
    for free, vector in vectors.items():
        for variable, value in vector.items():
            result[variable][1][free] = value
    return result
