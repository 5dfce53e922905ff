"""Terms as products of factors, each a function of a few inputs. Equal factors are computed once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pf.filters.exact.counting import distinct
from pf.kernels.products import Products, log_terms, pull_back

_NUDGE = 1e-7


@dataclass(frozen=True, eq=False)
class _Curve:
    """Factors that NumPy computes together, from an array of inputs for each argument."""

    function: Callable[..., np.ndarray]
    entries: Sequence[np.ndarray]
    span: slice


@dataclass(frozen=True, eq=False)
class Factors:
    products: Products
    curves: list[_Curve]
    size: int
    varying: np.ndarray  # whether each input may depend on the parameters

    def log_terms(self, inputs: np.ndarray, factors: np.ndarray, logs: np.ndarray) -> None:
        """Fill the logarithms of the factors, and of the terms."""
        for curve in self.curves:
            with np.errstate(all="ignore"):
                factors[curve.span] = curve.function(*(inputs[entries] for entries in curve.entries))
        log_terms(self.products, inputs, factors, logs)

    def by_input(self, inputs: np.ndarray, factors: np.ndarray, by_term: np.ndarray) -> np.ndarray:
        """A derivative by the inputs, from that by the terms' logarithms. Curves' are by differences."""
        by_factor, by_input = np.zeros(self.size), np.zeros(len(inputs))
        pull_back(self.products, inputs, by_term, by_factor, by_input)
        for curve in self.curves:
            arguments = [inputs[entries] for entries in curve.entries]
            for index, (entries, x) in enumerate(zip(curve.entries, arguments, strict=True)):
                if self.varying[entries].any():
                    with np.errstate(all="ignore"):
                        lower = curve.function(*arguments[:index], x - _NUDGE * x, *arguments[index + 1 :])
                        slopes = by_factor[curve.span] * (factors[curve.span] - lower) / (_NUDGE * x)
                    by_input += np.bincount(entries, np.where(np.isfinite(slopes), slopes, 0), len(inputs))
        return by_input


class FactorList:
    """Collects the factors of `n_terms` terms. Of any `inputs`, only the `varying` change."""

    def __init__(self, n_terms: int, inputs: np.ndarray, varying: np.ndarray) -> None:
        self._constants, self._inputs, self._varying = np.zeros(n_terms), inputs, varying
        self._listed = [np.zeros((6, 0), dtype=np.int64)]
        self._curves: list[tuple[np.ndarray, np.ndarray, Any, Callable[..., np.ndarray], Any]] = []

    def multiply(self, terms: np.ndarray, logs: Any) -> None:
        """By constants."""
        np.add.at(self._constants, terms, logs)

    def add(
        self, terms: np.ndarray, kind: int, entries: Any, powers: Any, least: Any = 0, seen: Any = 0
    ) -> None:
        """Powers of factors of one of the kernels' kinds."""
        columns = np.array(np.broadcast_arrays(terms, powers, kind, entries, least, seen), dtype=np.int64)
        self._listed.append(columns[:, columns[1] != 0])

    def add_curve(
        self,
        terms: np.ndarray,
        function: Callable[..., np.ndarray],
        entries: Sequence[np.ndarray],
        which: np.ndarray | None = None,
        powers: Any = 1,
    ) -> None:
        """The factors whose logarithms a function gives: one for each term, or else number `which`."""
        which = np.arange(len(terms)) if which is None else which
        if any(self._varying[each].any() for each in entries):
            self._curves.append((terms, which, powers + 0 * which, function, entries))
        elif len(terms):
            with np.errstate(all="ignore"):
                self.multiply(terms, powers * function(*(self._inputs[each] for each in entries))[which])

    def finished(self) -> Factors:
        terms, powers, *described = np.hstack(self._listed)
        first, which = distinct(np.transpose(described))
        parts, curves, size = [(terms, which, powers)], [], len(first)
        for terms, which, powers, function, entries in self._curves:
            parts.append((terms, size + which, powers))
            curves.append(_Curve(function, entries, slice(size, size := size + len(entries[0]))))
        terms, which, powers = map(np.concatenate, zip(*parts, strict=True))
        kept = self._constants[terms] > -np.inf
        matrix = sparse.csr_array(
            (1.0 * powers[kept], (terms[kept], which[kept])), (len(self._constants), size)
        )
        matrix.eliminate_zeros()
        starts, factors = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)
        kind, entry, least, seen = (column[first] for column in described)
        return Factors(
            Products(kind, entry, least, seen, starts, self._constants, factors, matrix.data),
            curves,
            size,
            self._varying,
        )
