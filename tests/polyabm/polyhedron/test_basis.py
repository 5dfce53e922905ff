"""The basis spans exactly the integer solutions, on random systems that a search of a box can settle."""

import itertools
import math

import numpy as np
import pytest
from scipy import sparse

from polyabm.polyhedron import NO_TABLE, Inconsistent, Polyhedron, Scores, find_basis
from tests.polyabm.sampler.access import exact_counts, sampler_of
from tests.polyabm.sampler.problems import each_case


def basis_of(matrix, constants, held=None):
    matrix, n = np.array(matrix), len(matrix[0])
    lower, upper = np.full(n, -50), np.full(n, 50)
    for variable, value in (held or {}).items():
        lower[variable] = upper[variable] = value
    polyhedron = Polyhedron(
        equalities=sparse.csr_array(matrix),
        constants=np.array(constants),
        forms=sparse.csr_array((0, n), dtype=int),
        lower=lower,
        upper=upper,
        table_start=np.full(n, NO_TABLE),
        slope=np.zeros(n),
        scores=Scores(np.zeros(0), np.zeros(n), np.zeros(0)),
    )
    return find_basis(polyhedron)


def determinant(rows):
    if not rows:
        return 1
    return sum(
        (-1) ** j * value * determinant([row[:j] + row[j + 1 :] for row in rows[1:]])
        for j, value in enumerate(rows[0])
        if value
    )


def minors_divisor(matrix, size):
    """The greatest common divisor of all the minors of one size."""
    rows, columns = (list(itertools.combinations(range(n), size)) for n in matrix.shape)
    return math.gcd(*(determinant(matrix[np.ix_(r, c)].tolist()) for r in rows for c in columns))


def random_system(rng):
    n, values = rng.integers(2, 7), [[-1, 0, 0, 1], [-2, -1, 0, 0, 1, 3], [0, 6, 10, -15, 4]][rng.integers(3)]
    matrix = rng.choice(values, (rng.integers(1, n), n))
    if rng.random() < 0.4:
        matrix = np.vstack([matrix, rng.integers(-2, 3, len(matrix)) @ matrix])
    return matrix, matrix @ rng.integers(-3, 4, n) + (rng.random(len(matrix)) < 0.25)


def test_random_systems():
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(200):
        matrix, constants = random_system(rng)
        rank, augmented = np.linalg.matrix_rank(matrix), np.column_stack([matrix, constants])
        # Heger's theorem: whole solutions exist just when the constants change neither of these.
        solvable = np.linalg.matrix_rank(augmented) == rank
        if not (solvable and minors_divisor(matrix, rank) == minors_divisor(augmented, rank)):
            with pytest.raises(Inconsistent):
                basis_of(matrix, constants)
            outcomes.append("inconsistent")
            continue
        basis = basis_of(matrix, constants)
        columns = basis.columns.toarray()
        assert np.array_equal(matrix @ basis.origin, constants)
        assert not (matrix @ columns).any()
        assert columns.shape[1] == matrix.shape[1] - rank
        # Coprime minors mean that the columns skip no whole point of the space that they span.
        assert minors_divisor(columns, columns.shape[1]) == 1
        own = np.flatnonzero(basis.own >= 0)
        assert np.array_equal(columns[basis.own[own]], np.eye(columns.shape[1])[own])
        outcomes.append("unreducible" if (basis.own < 0).any() else "redundant" if rank < len(matrix) else "")
    assert min(outcomes.count(kind) for kind in ("inconsistent", "unreducible", "redundant", "")) >= 10


def test_equalities_without_a_unit_get_short_columns():
    basis = basis_of([[1001, 1003, 1007, 1013]], [4024])
    assert np.sort(np.abs(basis.columns.toarray()).max(axis=0))[:2].max() < 10
    assert np.abs(basis.origin).max() < 200


def test_a_variable_whose_bounds_meet_is_held():
    basis = basis_of([[1, 2, 3]], [7], held={0: 2})
    assert basis.origin[0] == 2
    assert basis.origin @ [1, 2, 3] == 7
    assert np.abs(basis.columns.toarray().ravel()).tolist() == [0, 3, 2]
    with pytest.raises(Inconsistent):
        basis_of([[1, 2, 4]], [7], held={0: 2})


@each_case("predator-prey", "exact totals", "contagion", "twins", "arrivals")
def test_every_trajectory_lies_on_its_problems_lattice(case):
    sampler = sampler_of(case, ("flips",))
    basis = sampler.flips.laid_out[1].basis
    columns = basis.columns.toarray()
    for counts in exact_counts(case, 20, np.random.default_rng(0)):
        offset = sampler.flips.laid_out[0].point(counts) - basis.origin
        assert np.array_equal(columns @ np.rint(np.linalg.lstsq(columns, offset)[0]), offset)
