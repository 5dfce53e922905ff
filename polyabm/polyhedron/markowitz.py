"""Solving integer equalities by Gaussian elimination, with Markowitz's rule to keep the result sparse.

A pivot must be ±1 once its row is divided by the greatest common divisor, so that whole numbers stay whole.
The paper stops when no such pivot is left. Here Euclid's algorithm then changes variables until there is one,
so every equality is either solved, found redundant, or shown to have no integer solution.

The vectors that this leaves span the right lattice, but can be too long for a flip ever to be accepted.
Subtracting whole multiples of one from another keeps the lattice, and repeating that while it shortens any
(Lagrange's reduction, pair by pair) brings them down to about the size that the equalities force.
"""

import math
from collections import defaultdict
from itertools import islice
from typing import Any

import numpy as np
from sortedcontainers import SortedList

from abm_models import InputError

_CANDIDATES = 4  # of the shortest rows, and of the shortest columns (Suhl and Suhl 1990)
Number = Any  # a Python int here, and a float where the variables are real
Row = dict[int, Number]
Vector = dict[int, int]
Definitions = dict[int, tuple[int, Vector]]
_ORIGIN = -1


class Inconsistent(InputError):
    """The equalities have no solution in whole numbers. `equality` is the one at which that showed."""

    def __init__(self, equality: int) -> None:
        super().__init__(f"equality {equality} contradicts the others, or has no solution in whole numbers")
        self.equality = equality


class Elimination:
    """Turns equalities into definitions `x[j] = constant + Σ multiple * x[k]`, k defined later or never.

    `cost` adds to a column's count of non-zeros: those in other matrices, and any reluctance to pivot on it.
    """

    def __init__(self, rows: dict[int, Row], constants: dict[int, Number], cost: np.ndarray) -> None:
        self.definitions: dict[int, tuple[Number, Row]] = {}
        self.n_variables = len(cost)  # grows with each change of variables
        self._rows: dict[int, Row] = {}
        self._constants: dict[int, Number] = {}
        self._cost = cost
        self._columns: dict[int, set[int]] = defaultdict(set)
        self._rows_by_length = SortedList()
        self._columns_by_length = SortedList()
        for index, row in rows.items():
            self._insert(index, row, constants[index])
        while self._rows:
            self._step()
        if self.n_variables > len(cost):
            self.definitions = shortened(self.definitions, len(cost))

    def _length(self, column: int) -> float:
        return len(self._columns[column]) + (float(self._cost[column]) if column < len(self._cost) else 0.0)

    def _mark(self, index: int, row: Row, present: bool) -> None:
        for column in row:
            members = self._columns[column]
            self._columns_by_length.discard((self._length(column), column))
            (members.add if present else members.remove)(index)
            if members:
                self._columns_by_length.add((self._length(column), column))

    def _hold(self, index: int, row: Row, constant: Number) -> None:
        self._rows[index], self._constants[index] = row, constant
        self._rows_by_length.add((len(row), index))
        self._mark(index, row, True)

    def _insert(self, index: int, row: Row, constant: Number) -> None:
        divisor = math.gcd(*row.values())
        if constant % divisor if divisor else constant:
            raise Inconsistent(index)
        if divisor:
            self._hold(
                index, {column: value // divisor for column, value in row.items()}, constant // divisor
            )

    def _remove(self, index: int) -> tuple[Row, Number]:
        row = self._rows.pop(index)
        self._rows_by_length.remove((len(row), index))
        self._mark(index, row, False)
        return row, self._constants.pop(index)

    def _sum(self, first: Number, second: Number) -> Number:
        return first + second

    def _define(self, column: int, constant: Number, terms: Row) -> None:
        self.definitions[column] = constant, terms
        for index in sorted(self._columns[column]):
            row, total = self._remove(index)
            multiple = row.pop(column)
            for other, value in terms.items():
                row[other] = self._sum(row.get(other, 0), multiple * value)
            self._insert(index, {k: v for k, v in row.items() if v}, self._sum(total, -multiple * constant))

    def _may_pivot(self, index: int, column: int) -> bool:
        return bool(abs(self._rows[index][column]) == 1)

    def _best_pivot(self, searched: int | None) -> tuple[int, int] | None:
        pairs = [(i, j) for _, i in islice(self._rows_by_length, searched) for j in self._rows[i]]
        pairs += [(i, j) for _, j in islice(self._columns_by_length, _CANDIDATES) for i in self._columns[j]]
        scored = [
            ((len(self._rows[i]) - 1) * (self._length(j) - 1), i, j)
            for i, j in pairs
            if self._may_pivot(i, j)
        ]
        return min(scored)[1:] if scored else None

    def _step(self) -> None:
        if pivot := self._best_pivot(_CANDIDATES) or self._best_pivot(None):
            row, constant = self._remove(pivot[0])
            sign = row.pop(pivot[1])
            self._define(pivot[1], sign * constant, {column: -sign * value for column, value in row.items()})
            return
        # x[j] = y - Σ quotient * x[k] leaves each other coefficient of the row as its remainder.
        row = self._rows[self._rows_by_length[0][1]]
        column = min(row, key=lambda j: (abs(row[j]), j))
        quotients = {
            k: (2 * value + row[column]) // (2 * row[column]) for k, value in row.items() if k != column
        }
        self.n_variables += 1
        self._define(column, 0, {self.n_variables - 1: 1} | {k: -q for k, q in quotients.items() if q})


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
