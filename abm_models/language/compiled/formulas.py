"""Arrays that are elementwise functions of the parameters, compiled and evaluated on distinct entries only.

    twin = with_symbols(model, names)                  # may raise anything, as may the twin's methods
    formulas, which = formulas_of([twin.start(agents).probability], [S])
    table = formulas.table(values)                     # entry e of array a is table[which[a][e]]
    ... or, in a kernel: fill(address, constants, C, values, table)

The caller compares the result with NumPy's, as `sensing` does. A 520 × 520 matrix `distance ** -power` on a
lattice has a few hundred distinct entries, and takes a few microseconds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm_models.language.compiled.calls import evaluate
from abm_models.language.compiled.native import address_of
from abm_models.language.compiled.programs import Branch, Program, distinct_rows, lower
from abm_models.language.symbols import symbol
from abm_models.support.jit import kernel


@kernel(lean=True)
def fill(address: int, constants: Any, width: int, values: Any, table: Any) -> bool:
    """Compute the whole `table`; false if an entry is negative or not finite. All arrays are flat."""
    for entry in range(len(table) - 1, -1, -1):  # each is written to the front, and moved to its place
        if not evaluate(address, constants, entry * width, values, 0, 0, values, table):
            return False
        table[entry] = table[0]
    return True


@dataclass(frozen=True, eq=False)
class Formulas:
    """W distinct numbers, each 0 or more and finite. Pickle this, and never its address."""

    program: Program
    constants: np.ndarray  # (W, C)

    @property
    def address(self) -> int:
        """The function, which is compiled on first use."""
        return address_of(self.program)

    def fill(self, values: np.ndarray, table: np.ndarray) -> bool:
        """Write the numbers at these parameter values; false if any is invalid."""
        width = self.constants.shape[1]
        return not len(table) or fill(self.address, self.constants.ravel(), width, values, table)

    def table(self, values: np.ndarray) -> np.ndarray | None:
        """The numbers at these parameter values; `None` if any is invalid."""
        table = np.empty(len(self.constants))
        return table if self.fill(values, table) else None


def formulas_of(arrays: Sequence[Any], sizes: Sequence[int]) -> tuple[Formulas, list[np.ndarray]]:
    """The distinct entries of flat arrays (symbols or numbers), and for each array where its entries are."""
    branches: dict[Branch, int] = {}
    blocks, places = [], []
    for array, size in zip(arrays, sizes, strict=True):
        value: Any = symbol(array) * 1.0
        constants = lower([(value >= 0) & (value < np.inf), value], size, branches)
        first, place = distinct_rows(constants)
        blocks.append(constants[first])
        places.append(place)
    width = max((block.shape[1] for block in blocks), default=1)
    rows = np.vstack([np.zeros((0, width)), *(np.pad(b, [(0, 0), (0, width - b.shape[1])]) for b in blocks)])
    first, merged = distinct_rows(rows)
    offsets = np.cumsum([0, *map(len, blocks)])
    which = [merged[offset + place] for offset, place in zip(offsets, places, strict=False)]
    return Formulas(Program(tuple(branches), 1), rows[first]), which
