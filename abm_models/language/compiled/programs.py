"""From symbols over n rows (states, say) to a `Program` and a row of constants for each.

Rows are sorted into kinds by which of their constants are 0 or true, and each kind gets a branch with all
that follows from this folded away. A factor of 0 removes its product, as the mask in `(status == "S") * p` is
meant to. A program holds only operations and positions: none of the model's text, and none of its numbers.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from abm_models.language.symbols import Symbol, Untraceable, in_order

LEAVES = ("literal", "constant", "timed", "value", "value_at", "reading", "time")
_STORED = ("constant", "timed", "value_at")  # the leaves that read the row of constants
_MOST_KINDS = 24
_UNKNOWN = 2

Instruction = tuple[Any, ...]  # an operation, then the positions of earlier instructions or a leaf's datum


class Branch(NamedTuple):
    """Straight-line code, and the positions in it of the results."""

    code: tuple[Instruction, ...]
    results: tuple[int, ...]


class Program(NamedTuple):
    """A row's first constant picks its branch.

    The results are whether the outputs are valid, the `n_outputs` outputs and, optionally, their logarithms.
    """

    branches: tuple[Branch, ...]
    n_outputs: int


class _Folder:
    """Collects instructions, once each, and simplifies those with known arguments."""

    def __init__(self) -> None:
        self.code: list[Instruction] = []
        self._positions: dict[Instruction, int] = {}

    def keep(self, *instruction: Any) -> int:
        if instruction not in self._positions:
            self._positions[instruction] = len(self.code)
            self.code.append(instruction)
        return self._positions[instruction]

    def literal(self, value: float) -> int:
        return self.keep("literal", float(value).hex())  # as text, NaN equals itself

    def apply(self, op: str, args: list[int]) -> int:
        known = [float.fromhex(self.code[a][1]) if self.code[a][0] == "literal" else None for a in args]
        if op == "positive":
            return args[0]
        if op == "where":
            decided = known[0] is not None or args[1] == args[2]
            return args[1 if known[0] else 2] if decided else self.keep(op, *args)
        if op == "share":
            return self.literal(1) if args[0] == args[1] else self.apply("divide", args)
        if None not in known:
            with np.errstate(all="ignore"):
                return self.literal((getattr(np, op, None) or getattr(special, op))(*known))
        if op in ("multiply", "logical_and") and 0 in known:
            return self.literal(0)
        if op == "logical_or" and 1 in known:
            return self.literal(1)
        neutral = {"add": 0, "logical_or": 0, "multiply": 1, "logical_and": 1}.get(op, np.nan)
        if neutral in known:
            return args[1 - known.index(neutral)]
        if (op, known[-1]) in (("subtract", 0), ("divide", 1), ("power", 1)):
            return args[0]
        return self.keep(op, *args)


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each set of equal rows, and the set that each row is in."""
    key = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        if np.any(column != column[:1]):
            codes = np.unique(column, return_inverse=True)[1]
            key = np.unique(key * len(rows) + codes, return_inverse=True)[1] if key.any() else codes
    first = np.zeros(key.max(initial=-1) + 1, dtype=np.int64)
    first[key[::-1]] = np.arange(len(rows))[::-1]
    return first, key


def _known(leaf: Symbol) -> np.ndarray:
    """For each row: 0 or 1 where the constant is worth folding, and otherwise `_UNKNOWN`."""
    if leaf.dtype.kind == "b" or (not leaf.shape and leaf.data == 1):
        return np.asarray(leaf.data, dtype=np.int64)
    return np.where(leaf.data == 0, 0, _UNKNOWN)


def _kinds(leaves: list[Symbol], size: int) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Each row's kind, and what is known of each leaf that is the same throughout every kind."""
    kind, known = np.zeros(size, dtype=np.int64), {}
    for leaf in sorted(leaves, key=lambda leaf: leaf.dtype.kind != "b"):
        codes = _known(leaf)
        if codes.size > 1:
            split = 3 * kind + codes
            present = np.bincount(split) > 0
            if present.sum() > _MOST_KINDS:
                continue
            kind = (np.cumsum(present) - 1)[split]
        known[id(leaf)] = codes.ravel()
    return kind, known


def _fold(
    nodes: list[Symbol], roots: Sequence[Symbol], known: dict[int, np.ndarray], row: int
) -> tuple[list[Instruction], list[int]]:
    """The code for the kind of one row. A stored leaf's datum is still its position among the nodes."""
    folder, at = _Folder(), dict[int, int]()
    for position, node in enumerate(nodes):
        codes = known.get(id(node))
        if node.args:
            at[id(node)] = folder.apply(node.op, [at[id(arg)] for arg in node.args])
        elif codes is not None and codes[row % len(codes)] != _UNKNOWN:
            at[id(node)] = folder.literal(codes[row % len(codes)])
        elif node.op == "value" and node.shape:
            at[id(node)] = folder.keep("value_at", position)
        else:
            at[id(node)] = folder.keep(node.op, position if node.op in _STORED else int(node.data or 0))
    return folder.code, [at[id(root)] for root in roots]


def _pruned(
    code: list[Instruction], results: list[int], nodes: list[Symbol]
) -> tuple[Branch, list[tuple[int, Symbol]], int]:
    """The branch without dead code, the first column of each leaf that it stores, and the columns in all."""
    live = set(results)
    for position in reversed(range(len(code))):
        if position in live and code[position][0] not in LEAVES:
            live.update(code[position][1:])
    moved = {old: new for new, old in enumerate(sorted(live))}
    kept, stored, width = list[Instruction](), [], 1
    for op, *args in (code[position] for position in moved):
        if op in _STORED:
            leaf = nodes[args[0]]
            stored.append((width, leaf))
            args, width = [width], width + (leaf.data.shape[-1] if op == "timed" else 1)
        kept.append((op, *(args if op in LEAVES else (moved[arg] for arg in args))))
    return Branch(tuple(kept), tuple(moved[result] for result in results)), stored, width


def lower(roots: Sequence[Symbol], size: int, branches: dict[Branch, int]) -> np.ndarray:
    """The constants (size, C) with which the branches compute the roots. New branches are added."""
    if any(root.shape not in ((), (1,), (size,)) for root in roots):
        raise Untraceable("a result has the wrong shape")
    nodes = in_order(roots)
    kind, known = _kinds([node for node in nodes if node.op == "constant"], size)
    members = [np.flatnonzero(kind == number) for number in range(kind.max(initial=-1) + 1)]
    parts = [_pruned(*_fold(nodes, roots, known, rows[0]), nodes) for rows in members]
    constants = np.zeros((size, max((width for _, _, width in parts), default=1)))
    for rows, (branch, stored, _) in zip(members, parts, strict=True):
        constants[rows, 0] = branches.setdefault(branch, len(branches))
        for column, leaf in stored:
            block = leaf.data.reshape(leaf.size, -1)
            constants[rows, column : column + block.shape[1]] = block[rows] if leaf.size > 1 else block
    return constants
