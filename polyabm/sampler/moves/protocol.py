"""The move protocol. A move goes from one feasible point of the polyhedron to another, and keeps the target.

A `Move` is what all chains share: it says whether it applies, builds its own arrays when they are first
needed, and learns in warm-up. It prepares a `Mover`, which is one chain's working memory, and steps. Moves
meet only at a chain's `Position`.

Costs are counted in units of work, not in seconds, so that the same seed gives the same draws on a busy
machine. A unit takes some 25 ns.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from abm_models.runtime.archive import Arrays
from polyabm.sampler.refusals import Refusals, count_error
from polyabm.sampler.target import Target, Weights
from polyabm.sampler.target.problem import Setting
from polyabm.sampler.target.situations import Panels

Settings = dict[str, Any]  # a move's own tuning: arrays and plain values, which checkpoints hold


class Position:
    """Where a chain stands: its parameters, unconstrained, and its trajectory as `rows` or dense `counts`.

    `free` is replaced, and never changed in place. What follows from it is worked out when it is first read.
    """

    def __init__(
        self, target: Target, free: np.ndarray, rows: np.ndarray, refusals: Refusals | None = None
    ) -> None:
        self.target, self._free, self.refusals = target, free, {} if refusals is None else refusals
        self.counts = target.layout.counts(rows, target.structure)

    @property
    def free(self) -> np.ndarray:
        """The parameters, on the unconstrained scale."""
        return self._free

    @free.setter
    def free(self, free: np.ndarray) -> None:
        if free is not self._free and len(free):
            self._free = free
            for name in ("values", "setting", "weights"):
                vars(self).pop(name, None)

    @cached_property
    def values(self) -> np.ndarray:
        """The parameters, on their own scales."""
        return self.target.unknowns.values(self.free)

    @cached_property
    def setting(self) -> Setting:
        """The model, and the observations' parameters."""
        return self.target.unknowns.setting(self.values)

    @cached_property
    def weights(self) -> Weights:
        """Those of the dense tables, which reading this builds."""
        return self.target.weights(self.free)

    def refuse(self, error: ValueError, free: np.ndarray) -> None:
        """Whoever gives parameters no probability because of an error must say so here, for the verdict."""
        unknowns = self.target.unknowns
        count_error(self.refusals, error, unknowns.describe(unknowns.values(free)))

    @property
    def rows(self) -> np.ndarray:
        """The sorted rows (time, state, action, count). Assign to this to move."""
        return self.target.layout.rows(self.counts)

    @rows.setter
    def rows(self, rows: np.ndarray) -> None:
        self.counts[:] = self.target.layout.counts(rows, self.target.structure)


@dataclass(frozen=True, eq=False)
class Conditions:
    """What a move is prepared for."""

    free: np.ndarray  # typical parameters, for guides
    rate: float = 0.0  # at which a mover may adapt as it goes: 0 after warm-up
    held: bool = False  # whether the agents at time 0 must stay as they are


@dataclass(frozen=True, eq=False)
class Stage:
    """One stage of warm-up, over all chains, as a move may learn from it."""

    n_draws: int
    occupancy: np.ndarray  # (batch, time, state): the means of batches of one chain's draws
    stakes: np.ndarray  # (time, state): how much an error of one agent matters there
    costly: bool  # whether draws cost nearly as much as is allowed, and chains can be compared cell by cell
    slow: bool  # whether the slowest quantities still mix too slowly
    free: np.ndarray  # (chain, draw, parameter): the parameters, unconstrained


class Mover(ABC):
    """One chain's working memory for one move."""

    def load(self, position: Position, rng: np.random.Generator) -> None:  # noqa: B027
        """Called before a step, unless this mover made the last one. Forget all else that affects draws."""

    def reweigh(self, position: Position) -> None:  # noqa: B027
        """Called before `load` and `step` if there are parameters, and this mover has not met them."""

    @abstractmethod
    def step(self, position: Position, rng: np.random.Generator, n_units: int) -> None:
        """Move, in place, by some of this move's own units."""

    def panels(self) -> Panels | None:
        """What the agents did, as of its last step, if that is at hand. It speeds up the parameters."""
        return None

    def log_likelihoods(self) -> np.ndarray | None:
        """That of each of `Move.components`, as of its last step."""
        return None

    def watch(self) -> None:  # noqa: B027
        """Called after each draw of warm-up."""

    def adapted(self) -> dict[str, float]:
        """The settings that it has changed as it went. Chains share their mean after each stage."""
        return {}

    def experience(self) -> dict[str, Any]:
        """Totals, for `Move.retune` and `Move.sample_stats`. Unless one is `work`, a unit costs 1,000."""
        return {}


class Move(ABC):
    """One kind of move on one target. Making it must be cheap: it may never be used."""

    name: ClassVar[str]
    purpose: str  # why `moves="auto"` takes it
    knows: ClassVar[frozenset[str]] = frozenset()  # of `Target.features`
    irreducible: ClassVar[bool] = False  # whether it can reach every feasible point
    tabled: ClassVar[bool] = False  # whether it reads `Target.problem`, and so keeps within its caps
    # Whether a step draws the trajectory afresh. It is then the only move, and moves `position.free` itself.
    draws_exactly: bool = False
    suffices: ClassVar[bool] = False  # whether "auto" takes it alone for detectors, wherever it applies
    moves_parameters: bool = False  # whether its steps move them all, so that they need no other update
    refocuses: ClassVar[bool] = False  # whether more stages of a costly warm-up make it faster
    sweep_units: int = 1  # alone, the units in which it changes as much as a visit to every agent

    def __init__(self, target: Target, alone: bool) -> None:
        self.target, self.alone = target, alone
        # If it leads a mixture that "auto" chose: why not each other move.
        self.passed_over: dict[str, str] = {}

    def declines(self) -> str | None:
        """Why it does not apply, if it does not."""
        unknown = sorted(self.target.features - self.knows)
        return f"they cannot handle {' or '.join(unknown)}" if unknown else None

    def find_start(self, rng: np.random.Generator, free: np.ndarray, deadline: float) -> np.ndarray | None:
        """Feasible counts at these parameters, if it has a way to find some by `time.monotonic()`."""
        return None

    @property
    def components(self) -> tuple[np.ndarray, np.ndarray] | None:
        """If it sums every trajectory out: labels for the independent parts, and each observation's part."""
        return None

    def join(self, others: Sequence["Move"]) -> bool:
        """If it could draw only a part exactly: become one move among these, if it can."""
        return False

    def climbed(self, free: np.ndarray) -> np.ndarray:
        """If it draws exactly: the parameters at the peak above these, for a scout."""
        return free

    def first_settings(self, counts: np.ndarray) -> Settings:
        """Given the mean of the chains' first vectors of counts."""
        return {}

    def first_thin(self, n_agents: float) -> float:
        """The units in a draw, if it leads the mixture, before anything is known of how it mixes."""
        return 200 / (n_agents + 10)

    def ample_thin(self, settings: Settings) -> int | None:
        """The units in a draw that it has learnt are enough, if it leads. Otherwise thinning only grows."""
        return None

    def threads_pay(self) -> bool:
        """If it leads: whether its kernels run for long enough that chains gain by threads."""
        return True

    def least_share(self) -> float:
        """Of the work, if another move leads, however few changes it makes."""
        return 0.02

    @abstractmethod
    def prepare(self, settings: Settings, conditions: Conditions) -> Callable[..., Mover]:
        """What makes each chain's mover, from the keywords that it had `adapted`. It must pickle."""

    def retune(self, settings: Settings, total: Arrays, stage: Stage) -> tuple[Settings, float]:
        """New settings, and a unit's work under them. `total` has the `experience`, `units` and `work`."""
        return settings, float((total["work"] + 100) / (total["units"] + 0.1))

    def sample_stats(self, settings: Settings, totals: Arrays) -> Arrays:
        """Figures for the posterior, from each chain's `experience`."""
        return {}
