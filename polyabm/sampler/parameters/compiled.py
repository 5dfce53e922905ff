"""The blocks of parameters that kernels move, as one chain runs them, and what warm-up learns for them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from abm_models.language.compiled.formulas import Formulas
from abm_models.language.compiled.rule import CompiledRule
from abm_models.runtime.proposals import Walk
from polyabm.sampler.moves.protocol import Settings
from polyabm.sampler.parameters import density, steps
from polyabm.sampler.parameters.curves import Curves
from polyabm.sampler.target import Target
from polyabm.sampler.target.situations import Books

_FIRST_REFLECTS, _MOST_REFLECTS = 0.4, 0.9
_FEWEST_LEAPS, _MOST_LEAPS = 0.05, 0.8


def _members(of_parameter: np.ndarray) -> Iterator[np.ndarray]:
    return (np.flatnonzero(of_parameter == block) for block in range(of_parameter.max() + 1))


def learnt(of_parameter: np.ndarray, free: np.ndarray, factors: list[np.ndarray]) -> Settings:
    """Each block's shape from draws (n, parameter), and how often it should leap and reflect.

    Both follow from the share of the posterior's variance that is left once the trajectory is given. Near 1,
    a leap is likely to be accepted. Below a half, the parameters and the trajectory creep along together.
    """
    n, leaps, reflects = free.shape[1], [], []
    root, inverse = np.zeros((2, n, n))
    for members in _members(of_parameter):
        within, size = np.ix_(members, members), len(members)
        given = (
            np.mean([f[within] @ f[within].T for f in factors], axis=0) / steps.step_in_deviations(size) ** 2
        )
        whole = np.atleast_2d(np.cov(free[:, members].T, ddof=0))
        whole = (len(free) * whole + 3 * size * given) / (len(free) + 3 * size)
        try:
            root[within] = np.linalg.cholesky(whole)
        except np.linalg.LinAlgError:  # a chain has run off so far that rounding drowns the others
            return {}
        inverse[within] = np.linalg.inv(root[within])
        left = np.linalg.eigvalsh(inverse[within] @ given @ inverse[within].T).clip(1e-6, 1)
        leaps.append(np.clip(2 * np.sqrt(left).prod() - 0.2, _FEWEST_LEAPS, _MOST_LEAPS))
        reflects.append(min(0.7 * (1 / left.min() - 1), _MOST_REFLECTS))
    shape = {"centre": free.mean(axis=0), "root": root.ravel(), "inverse_root": inverse.ravel()}
    return shape | {"leaps": np.array(leaps), "reflects": np.array(reflects)}


def _code(name: str, code: CompiledRule | Formulas | None) -> dict:
    constants = np.zeros((0, 1)) if code is None else code.constants
    return {
        f"{name}_address": code.address if code is not None and len(constants) else 0,
        f"{name}_width": constants.shape[1],
        f"{name}_constants": np.require(constants.ravel(), requirements=["W"]),
    }


class CompiledBlocks:
    """One chain's working memory. `shared` are the arrays of `Blocks`, and `settings` were `learnt`.

    Among the blocks of the settings, its own begin at `first`.
    """

    def __init__(
        self, target: Target, shared: dict[str, Any], curves: Curves, settings: Settings, first: int = 0
    ) -> None:
        n, compiled = len(target.unknowns), target.is_compiled
        own: dict[str, Any] = {
            name: np.zeros(n) for name in ("free", "trial", "values", "refused", "z", "centre")
        }
        own |= {name: np.zeros(n * n) for name in ("factor", "root", "inverse_root")}
        own |= {
            name: np.array(settings[name]) for name in ("centre", "root", "inverse_root") if name in settings
        }
        self.terms = terms = density.Terms(
            **_code("rule", target.rule if compiled else None),
            **_code("formula", target.traced.formulas),
            **_code("weight", target.sensing.formulas if compiled else None),
            **{name: array.copy() for name, array in shared.items()},
            **own,
            knots=np.require(curves.knots, requirements=["W"]),
            out=np.zeros(1),
            stream=np.zeros(1, dtype=np.uint64),
            now=np.zeros(1, density.NOW),
        )
        for name, usual in (("leaps", 0), ("reflects", _FIRST_REFLECTS)):
            shares = settings.get(name, usual)
            terms.blocks[name][:-1] = (
                shares[first : first + len(terms.blocks) - 1] if np.ndim(shares) else shares
            )
        self._curves, self._budget = curves, 800 + target.layout.size / 40
        self._free: np.ndarray | None = None
        self._factor: np.ndarray | None = None

    def load(self, walk: Walk, books: Books) -> None:
        """Take in what others have changed."""
        if walk.factor is not self._factor:
            self.terms.factor[:], self.terms.now["age"], self._factor = (
                walk.factor.ravel(),
                walk.age,
                walk.factor,
            )
        if walk.free is not self._free:
            self.terms.free[:] = self._free = walk.free
            steps.settle(self.terms, books)

    def forget(self) -> None:
        """Make the next `load` start afresh."""
        self._free = None

    def _judge(self, before: np.ndarray, books: Books) -> None:
        """Undo the doubted moves that the exact priors reject."""
        terms = self.terms
        for block in np.flatnonzero(terms.blocks["doubted"]):
            members = terms.members[slice(*terms.blocks["members"][block : block + 2])]
            after = before.copy()
            after[members] = terms.free[members]
            if not self._curves.accepts(before, after, terms.blocks["needed"][block]):
                terms.free[members] = before[members]
        steps.settle(terms, books)

    def move(self, walk: Walk, books: Books, counts: np.ndarray, seed: float, adapt: bool) -> int:
        """Move the walk, and return the number of refusals. The first was at `terms.refused`."""
        terms = self.terms
        if (outcome := steps.move_blocks(terms, books, counts, seed, self._budget, adapt)) == 2:
            self._judge(walk.free, books)
        if outcome:
            walk.free = self._free = terms.free.copy()
        if adapt:
            walk.factor = self._factor = terms.factor.reshape(walk.factor.shape).copy()
            walk.age = int(terms.now["age"][0])
        return int(terms.now["refused"][0]) if outcome == 2 else 0
