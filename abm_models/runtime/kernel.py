"""The kernel protocol: what a method offers, so that one runner can do the rest.

A method gives a start, a step, its tuning, and a result. Its state (one chain's) and its tuning (shared by
the chains) are dataclasses of arrays and plain values, or of lists and dictionaries of those, which is all
that a checkpoint needs to know.

A chain's future may depend only on its state, the tuning and its generator: never on the clock, the thread or
where a run was cut. That is what makes serial, parallel and resumed runs equal.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from abm_models.runtime.archive import Arrays, Header
from abm_models.runtime.convergence import Targets, Verdict
from abm_models.support.errors import InputError, positive_number, whole_number


@dataclass(frozen=True)
class Converged:
    """Sample until every quantity has `ess` effective draws and an R-hat below `r_hat`, or for `seconds`.

    The time that compiling takes is not counted.
    """

    ess: float = 400
    r_hat: float = 1.01
    seconds: float = 300

    def __post_init__(self) -> None:
        Targets(self.r_hat, self.ess)
        positive_number("seconds", self.seconds)


@dataclass(frozen=True)
class Plan:
    """How much to draw. `draws` and `warmup` count each chain's draws, and `thin` the steps in a draw."""

    chains: int
    draws: int
    warmup: int | None = None
    thin: int | None = None
    until: Converged | None = None

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("draws", 1), ("warmup", 0), ("thin", 1)):
            if (value := getattr(self, name)) is not None or name in ("chains", "draws"):
                object.__setattr__(self, name, whole_number(name, value, least))
        if not isinstance(self.until, Converged | None):
            raise InputError(
                f"until must be a polyabm.Converged(ess=..., r_hat=..., seconds=...), not {self.until!r}"
            )
        if self.until and self.chains < 2:
            raise InputError("one chain can never show convergence; with until=, use chains=2 or more")

    @property
    def targets(self) -> Targets:
        """What the verdict asks of each quantity."""
        return Targets(self.until.r_hat, self.until.ess) if self.until else Targets()


@dataclass(frozen=True, eq=False)
class Trace:
    """What a chain recorded over some draws. `rows` are joined end to end, and `totals` are added up."""

    n_draws: int
    rows: Arrays
    totals: Arrays = field(default_factory=dict)
    cpu_seconds: float = 0.0

    @classmethod
    def joined(cls, traces: Sequence["Trace"]) -> "Trace":
        """Consecutive traces, as one."""
        if len(traces) == 1:
            return traces[0]
        names = {name for trace in traces for name in trace.totals}
        return cls(
            sum(trace.n_draws for trace in traces),
            {
                name: np.concatenate([t.rows[name] for t in traces])
                for name in (traces[0].rows if traces else ())
            },
            {name: np.asarray(sum(t.totals.get(name, 0) for t in traces)) for name in sorted(names)},
            sum(trace.cpu_seconds for trace in traces),
        )


@dataclass(eq=False)
class Chain:
    """Where one chain stands, with its `traces` in the present stage of warm-up, or since warm-up."""

    state: Any
    rng: np.random.Generator
    traces: list[Trace] = field(default_factory=list)

    @property
    def n_draws(self) -> int:
        return sum(trace.n_draws for trace in self.traces)

    @property
    def trace(self) -> Trace:
        """All that it has recorded."""
        if len(self.traces) > 1:
            self.traces = [Trace.joined(self.traces)]
        return Trace.joined(self.traces)


@dataclass(frozen=True, eq=False)
class Run:
    """All that a checkpoint holds. It is only ever replaced whole, so it is sound whenever Ctrl-C comes."""

    entropy: list[int]  # of the seed
    tuning: Any
    chains: list[Chain]
    warming: bool = True
    stage: int = 0  # the stages of warm-up that have ended ...
    warmed: int = 0  # ... and the draws in them
    goal: int = 0  # the number of kept draws that the run is heading for
    notes: tuple[str, ...] = ()

    @property
    def states(self) -> list[Any]:
        return [chain.state for chain in self.chains]

    @property
    def n_draws(self) -> int:
        """The number of draws that every chain has recorded."""
        return min(chain.n_draws for chain in self.chains)

    @property
    def cpu_seconds(self) -> float:
        return sum(chain.trace.cpu_seconds for chain in self.chains)

    def rows(self, name: str) -> np.ndarray:
        """One of the traces' arrays, as (chain, draw, ...)."""
        return np.stack([chain.trace.rows[name][: self.n_draws] for chain in self.chains])

    def totals(self, name: str) -> np.ndarray:
        """One of the traces' totals, as (chain, ...). One that was never counted is 0."""
        return np.stack([chain.trace.totals.get(name, 0) for chain in self.chains])

    def pooled(self, name: str) -> np.ndarray | None:
        """One of the totals, added up over the chains, if they have it."""
        found = [chain.trace.totals[name] for chain in self.chains if name in chain.trace.totals]
        return np.sum(found, axis=0) if found else None


Result = TypeVar("Result")
Spread = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]  # a map, wherever the chains run
Step = Callable[[Any, np.random.Generator, int], Trace]


class Kernel(ABC, Generic[Result]):
    """One method, on one problem. It holds nothing that changes, so chains can share it or get copies."""

    name: ClassVar[str]  # of the call, for messages
    result_name: ClassVar[str] = "posterior"  # under which `Interrupted` carries the result
    state_type: ClassVar[type]
    tuning_type: ClassVar[type]
    batch: ClassVar[int | None] = (
        None  # the draws in each call of a warm-up step, if its trace depends on that
    )
    plan: Plan

    @abstractmethod
    def inputs(self) -> dict[str, Any]:
        """All that the draws depend on, besides the plan and the seed, under the names that an error uses."""

    @abstractmethod
    def start(self, rng: np.random.Generator, spread: Spread) -> tuple[Any, list[Any]]:
        """The first tuning, and a different state for each chain."""

    @abstractmethod
    def stage_length(self, run: Run) -> int:
        """The draws in the coming stage of warm-up; 0 if warm-up is over."""

    @abstractmethod
    def stepper(self, run: Run) -> Step:
        """`step(state, rng, n_draws)` under the run's tuning. It changes the state in place, and pickles."""

    @abstractmethod
    def retune(self, run: Run, rng: np.random.Generator, spread: Spread, cut: bool) -> tuple[Any, list[Any]]:
        """The tuning and states after a stage of warm-up. With `cut`, time is up and it is the last."""

    @abstractmethod
    def result(self, run: Run, interrupted: bool = False) -> Result:
        """What the user gets for the draws so far."""

    def verdict(self, result: Any) -> Verdict:
        """Whether a result has converged."""
        verdict: Verdict = result.verdict
        return verdict

    def period(self, tuning: Any) -> int:
        """A chain may be cut only after a multiple of this many draws."""
        return 1

    def hopeless(self, run: Run) -> bool:
        """Whether no number of further draws could converge."""
        return False

    def migrated(self, header: Header, arrays: Arrays, entropy: list[int]) -> Run:
        """The run in a checkpoint of version 1, with this `entropy` if it has none; or else a `Mismatch`."""
        raise ValueError("this method wrote no such checkpoints")
