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
from abm_models.support.interrupts import check_stop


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
    temper: bool | None = None  # by default, only if there are signs of several modes

    def __post_init__(self) -> None:
        if not isinstance(self.temper, bool | np.bool_ | None):
            raise InputError(
                f"temper must be True, False, or None to let the run decide, not {self.temper!r}"
            )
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
    warnings: tuple[str, ...] = ()  # any one of them spoils the verdict
    figures: dict[str, float] = field(default_factory=dict)  # for the result's attributes
    searched: bool = False  # whether a search for other modes has found none
    tried: bool = False  # whether tempering was tried, and was out of reach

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


class Walker(ABC):
    """One chain's working memory, for a stretch of draws. It changes its state in place.

    Its `place` is where it stands, apart from its own adaptation. Tempering swaps places between walkers.
    """

    place: Any

    @abstractmethod
    def advance(self, rng: np.random.Generator, draw: int) -> None:
        """Take the steps of one draw. They are numbered from the start of the stretch."""

    @abstractmethod
    def record(self) -> None:
        """Add where it stands to its trace."""

    @abstractmethod
    def close(self) -> Trace:
        """Bring the state up to date, and return the trace."""


Step = Callable[[Any, int], Walker]  # from a state, and the number of draws that will be recorded


def walk(step: Step, state: Any, rng: np.random.Generator, n_draws: int) -> Trace:
    """Take and record some draws."""
    walker = step(state, n_draws)
    for draw in range(n_draws):
        check_stop()
        walker.advance(rng, draw)
        walker.record()
    return walker.close()


class Path(ABC):
    """The distributions between a reference, at power 0, and a kernel's target, at power 1."""

    has_prior: ClassVar[bool] = True  # whether the reference is the prior, which `draw` samples exactly
    tries = 1  # the number of its draws that cost no more than a step

    @abstractmethod
    def rung(self, power: float) -> "Kernel":
        """The kernel for one of them, with short draws whose length it does not tune."""

    @abstractmethod
    def first_tuning(self, rung: "Kernel", states: Sequence[Any]) -> Any:
        """For a rung whose chains begin at these states."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, n: int) -> Sequence[Any]:
        """Places from the reference. `None` stands for one that the target and every other rung rule out."""

    def weigh(self, places: Sequence[Any], power: float) -> np.ndarray:
        """The log weights of such draws, at one power above 0. They need not say which are barred."""
        found = [
            -np.inf if place is None else self.log_weights(place, np.array([power]))[0] for place in places
        ]
        return np.array(found)

    @abstractmethod
    def log_weights(self, place: Any, powers: np.ndarray) -> np.ndarray:
        """A place's log-density at each power, less that of the reference. NaN bars it from any swap."""


class Steps(ABC):
    """How chains move, and how warm-up tunes that."""

    batch: ClassVar[int | None] = (
        None  # the draws in each call of a warm-up step, if its trace depends on that
    )

    @abstractmethod
    def stage_length(self, run: Run) -> int:
        """The draws in the coming stage of warm-up; 0 if warm-up is over."""

    @abstractmethod
    def stepper(self, run: Run) -> Step:
        """What makes each chain's walker, under the run's tuning. It must pickle."""

    @abstractmethod
    def retune(self, run: Run, rng: np.random.Generator, spread: Spread, cut: bool) -> tuple[Any, list[Any]]:
        """The tuning and states after a stage of warm-up. With `cut`, time is up and it is the last."""

    def period(self, tuning: Any) -> int:
        """A chain may be cut only after a multiple of this many draws."""
        return 1


class Kernel(Steps, Generic[Result]):
    """One method, on one problem. It holds nothing that changes, so chains can share it or get copies."""

    name: ClassVar[str]  # of the call, for messages
    threads_pay = True  # whether its steps leave Python for long enough that threads run side by side
    result_name: ClassVar[str] = "posterior"  # under which `Interrupted` carries the result
    state_type: ClassVar[type]
    tuning_type: ClassVar[type]
    plan: Plan

    @abstractmethod
    def inputs(self) -> dict[str, Any]:
        """All that the draws depend on, besides the plan and the seed, under the names that an error uses."""

    @abstractmethod
    def start(self, rng: np.random.Generator, spread: Spread) -> tuple[Any, list[Any]]:
        """The first tuning, and a different state for each chain."""

    @abstractmethod
    def result(self, run: Run, interrupted: bool = False) -> Result:
        """What the user gets for the draws so far."""

    @abstractmethod
    def features(self, rows: Arrays) -> np.ndarray | None:
        """The (draw, feature) numbers by which modes differ, if these rows of a trace have them."""

    @abstractmethod
    def scouts(self, run: Run, rng: np.random.Generator, spread: Spread) -> list[Any] | None:
        """States from across the prior, found without the chains' help; `None` if no mode can be missed."""

    @abstractmethod
    def log_likelihood(self, state: Any) -> float:
        """How well a state fits the data."""

    @abstractmethod
    def path(self, tuning: Any) -> Path:
        """For tempering, given the tuning that the chains have reached."""

    @abstractmethod
    def step_seconds(self, tuning: Any) -> float:
        """Roughly what a rung's draw would cost, reckoned from the problem's size and never by the clock."""

    def rebased(self, base: Any, cold: Run, states: Sequence[Any]) -> Any:
        """The tuning from which a ladder's path is made, after a stage of warm-up on its `cold` rung.

        The `states` of all the rungs must suit the new path.
        """
        return base

    def explorer(self, run: Run) -> Step:
        """The scouts' steps."""
        return self.stepper(run)

    def restored(self, tuning: dict[str, Any], states: list[dict[str, Any]]) -> tuple[Any, list[Any]]:
        """The tuning and the states whose fields a checkpoint held."""
        return self.tuning_type(**tuning), [self.state_type(**state) for state in states]

    def verdict(self, result: Any) -> Verdict:
        """Whether a result has converged."""
        verdict: Verdict = result.verdict
        return verdict

    def hopeless(self, run: Run) -> bool:
        """Whether no number of further draws could converge."""
        return False

    def migrated(self, header: Header, arrays: Arrays, entropy: list[int]) -> Run:
        """The run in a checkpoint of version 1, with this `entropy` if it has none; or else a `Mismatch`."""
        raise ValueError("this method wrote no such checkpoints")
