"""One iteration of each sampler. Both leave the exact posterior of parameters and states invariant."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from abm_models.language.simulation import simulate
from abm_models.observations.softened import nearest_possible, tempered
from abm_models.runtime.kernel import Run, Spread
from abm_models.runtime.proposals import LEAP, Patches, Walk
from abm_models.support.errors import InputError, LimitError, Overflow
from abm_models.support.limits import get_limit
from pf.filters import static
from pf.filters.flows.base import Problem
from pf.filters.flows.epidemic import EpidemicProblem, rates_of
from pf.filters.flows.simulated import SimulatorFlow
from pf.filters.flows.survey import Survey, SurveyedProblem
from pf.filters.particles import Genealogy, arrays_of
from pf.filters.pilots import AS_ASKED, choose, explain_zero, log_likelihoods
from pf.filters.problems import Settings, at_values
from pf.filters.smc import sweep
from pf.kernels import gibbs
from pf.kernels.epidemic import INFECTED
from pf.kernels.stream import new_stream
from pf.mcmc.unknowns import Unknowns

_FEWEST_PARTICLES, _MOST_PARTICLES = 16, 20_000
_SECOND_LOOK = 2  # the stage of warm-up after which the filter is chosen again
_STARTS = 8  # draws from the priors, of which a chain starts at the best
_PATIENCE = 20  # rejections in a row, after which warm-up draws the current estimate again
Evaluation = tuple[float, Callable[[], list[np.ndarray]]]  # a log-likelihood, and a way to get its path


@dataclass(eq=False)
class State(Walk):
    """One chain. Under Gibbs sampling, `log_likelihood` is that of the history and the reports together."""

    log_prior: float
    log_likelihood: float
    path: list[np.ndarray]  # a model's history (time, ...), or a simulator's last state and its series
    visited: np.ndarray  # the parameters at each iteration of the stages of warm-up so far
    rejections: int = 0  # in a row


@dataclass(frozen=True, eq=False)
class Tuning:
    """What the chains share. Warm-up changes it between stages; after that it is fixed."""

    method: str
    reason: str
    n_particles: int
    noise: float = 0.0  # the variance of the log-likelihood
    temperature: float = 1.0  # the log-likelihood is divided by it; it is 1 from the middle of warm-up on
    thin: int = 1
    leap_share: float = 0.0
    patch_centres: np.ndarray = field(default_factory=lambda: np.zeros(0))
    patch_factors: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def acceptance(self, dimension: int, heat: float) -> float:
        """The rate to aim at: lower for a noisy likelihood, which often refuses even the smallest step."""
        noise = min(self.noise / heat**2, 4.0)
        return (0.234 + 0.2 / max(dimension, 1)) * (0.35 + 0.65 * math.erfc(math.sqrt(noise) / 2))


def _tolerated(evaluate: Callable[[], Evaluation]) -> Evaluation:
    """A prior may reach values that the chains never would, and at which the model breaks down."""
    try:
        with np.errstate(all="ignore"):
            return evaluate()
    except (ValueError, ArithmeticError, MemoryError):
        return -math.inf, list


class Sampler(ABC):
    """A problem, its unknowns and a filter. It holds nothing that changes, so chains can share it."""

    name: str
    exact = True
    power = 1.0  # of the likelihood, on a rung of a ladder
    lenient = False  # whether parameters that the model refuses are only rejected, as in a search
    pools = False  # whether the chains' draws show the shape that proposals should have

    def __init__(self, problem: Problem, unknowns: Unknowns, settings: Settings, states: bool) -> None:
        self.problem, self.unknowns, self.settings, self.states = problem, unknowns, settings, states

    def filter_of(self, tuning: Tuning) -> Settings:
        return replace(self.settings, method=tuning.method, n_particles=tuning.n_particles)

    @contextmanager
    def _at(self, free: np.ndarray) -> Iterator[dict[str, float]]:
        """The parameters' values, which any error in the model then names."""
        values = self.unknowns.named(free)
        try:
            yield values
        except InputError as error:
            if isinstance(error, LimitError) or not values:
                raise
            point = ", ".join(f"{name}={value:.6g}" for name, value in values.items())
            raise type(error)(f"at {point}: {error} (or narrow the priors to exclude such values)") from error

    def estimate(
        self, free: np.ndarray, tuning: Tuning, rng: np.random.Generator, floor: float = -math.inf
    ) -> Evaluation:
        """Run the filter. It may give up on a log-likelihood below `floor`."""
        settings = self.filter_of(tuning)
        with self._at(free) as values:
            flow = settings.flow(self.problem, values)
            past = flow.trail() if isinstance(flow, SimulatorFlow) else Genealogy()
            result = sweep(self.problem, flow, settings, rng, past.add if self.states else None, floor)

        def path() -> list[np.ndarray]:
            if not self.states:
                return []
            row = rng.choice(len(result.weights), 1, p=result.weights)
            return [array[0] for array in arrays_of(past.paths(row))]

        return result.log_likelihood, path

    def first_tuning(self, rng: np.random.Generator) -> Tuning:
        with self._at(self.unknowns.centre) as values:
            settings, reason = choose(self.problem, self.settings, values, rng, by_cost=True)
        return Tuning(settings.method, reason, settings.n_particles, noise=1.0 * self.pools)

    def state_at(self, free: np.ndarray, log_likelihood: float, path: list[np.ndarray]) -> State:
        """A new chain."""
        factor = np.diag(0.3 * np.minimum(self.unknowns.spread, 2) / math.sqrt(max(len(free), 1)))
        return State(
            free, factor, 0, self.unknowns.log_prior(free), log_likelihood, path, np.zeros((0, len(free)))
        )

    def from_prior(self, tuning: Tuning, rng: np.random.Generator) -> State | None:
        """A chain at parameters drawn from the priors; `None` if the likelihood is 0 there."""
        free = self.unknowns.draws(rng, 1)[0]
        if self.unknowns.log_prior(free) == -math.inf:
            return None
        log_likelihood, path = _tolerated(partial(self.estimate, free, tuning, rng))
        return self.state_at(free, log_likelihood, path()) if log_likelihood > -math.inf else None

    def heated_draw(self, tuning: Tuning, rng: np.random.Generator) -> State | None:
        """A draw at power 0 of this sampler's own target."""
        return self.from_prior(tuning, rng)

    def log_weights(self, state: State, powers: np.ndarray) -> np.ndarray:
        """An estimate of the likelihood is raised to a power as the likelihood itself would be."""
        return powers * state.log_likelihood

    def start(self, tuning: Tuning, task: tuple[int, np.random.Generator]) -> State:
        """The best of a few points: for every other chain from the priors, or else near the model's values.

        If none of those has any likelihood, come closer, and add particles.
        """
        unknowns, (chain, rng) = self.unknowns, task
        drawn = [self.from_prior(tuning, rng) for _ in range(_STARTS * (chain % 2) * bool(len(unknowns)))]
        if any(drawn):
            return max(filter(None, drawn), key=lambda state: state.log_likelihood)
        for reach, more in ((1, 1), (1, 1), (0.3, 4), (0.1, 16), (0, 16)):
            trial = replace(
                tuning,
                n_particles=max(min(more * tuning.n_particles, self.most_particles), tuning.n_particles),
            )
            points = [unknowns.scattered(reach, rng) for _ in range(3)]
            tried = [
                (free, prior, *self.estimate(free, trial, rng))
                for free in points
                if (prior := unknowns.log_prior(free)) > -math.inf
            ]
            if tried and (best := max(tried, key=lambda point: point[1] + point[2]))[2] > -math.inf:
                return self.state_at(best[0], best[2], best[3]())
        values, settings = unknowns.named(unknowns.centre), self.filter_of(trial)
        time = sweep(self.problem, settings.flow(self.problem, values), settings, rng).zero_at
        why = (
            "the estimate is nearly always zero"
            if time is None
            else explain_zero(self.problem, settings, values, time)
        )
        raise InputError(
            f"no chain can start near the model's values, where {why}; check those values and the data"
        )

    def is_possible(self, state: State) -> bool:
        """Whether a saved history has this problem's shape, and fits its counts of agents."""
        problem = self.problem
        if not state.path or not isinstance(problem, SurveyedProblem):
            return True
        occupancy = problem.occupancy(state.path[0])
        if occupancy.shape != (problem.n_times, problem.space.size):
            return False
        noise, seen = at_values(problem, self.unknowns.named(state.free))[1], problem.observations
        survey = Survey(seen, (row for row, item in enumerate(seen) if not item.actions))
        for time in range(problem.n_times):
            present = partial(np.take, occupancy[[time]], axis=1)
            if (found := survey.weigh(time, noise, present, present)) is not None and not found[
                0
            ] > -math.inf:
                return False
        return True

    @property
    def most_particles(self) -> int:
        size = self.problem.particle_bytes + self.problem.model_bytes + 80
        return int(min(_MOST_PARTICLES, 1 + get_limit("memory_bytes") / 16 / size))

    def _metropolis(
        self,
        state: State,
        tuning: Tuning,
        evaluate: Callable[[np.ndarray, float], Evaluation],
        warming: bool,
        rng: np.random.Generator,
    ) -> tuple[bool, bool]:
        """Update the parameters. Returns whether the proposal was accepted, and whether it was a leap."""

        heat = tuning.temperature / (self.power if self.pools else 1)  # Gibbs sampling tempers its reports

        def rises(free: np.ndarray, needed: float) -> bool:
            if (log_prior := self.unknowns.log_prior(free)) == -math.inf:
                return False
            floor = state.log_likelihood + (needed + state.log_prior - log_prior) * heat
            try:
                log_likelihood, path = (
                    _tolerated(partial(evaluate, free, floor)) if self.lenient else evaluate(free, floor)
                )
            except Overflow:  # a proposal far into a vague prior
                return False
            if accepted := log_likelihood > floor:
                state.log_prior, state.log_likelihood, state.path = log_prior, log_likelihood, path()
            return accepted

        patches = Patches(tuning.patch_centres, tuning.patch_factors, tuning.leap_share)
        accepted, kind = state.step(
            rises, rng, tuning.acceptance(len(state.free), heat) if warming else None, patches
        )
        self.unknowns.weave(state, rises, patches, rng)
        return accepted, kind == LEAP

    @abstractmethod
    def step(
        self, state: State, tuning: Tuning, warming: bool, rng: np.random.Generator
    ) -> tuple[float, bool]:
        """One iteration, in place. Returns the share of proposals accepted, and whether it was a leap."""

    def retune(
        self, tuning: Tuning, run: Run, rng: np.random.Generator, spread: Spread, last: bool
    ) -> Tuning:
        """The filter for the next stage of warm-up, or after the `last`."""
        return tuning


class Marginal(Sampler):
    """Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010)."""

    name, pools = "particle marginal Metropolis-Hastings", True
    tunes_particles = False

    def step(
        self, state: State, tuning: Tuning, warming: bool, rng: np.random.Generator
    ) -> tuple[float, bool]:
        # Warm-up need not be exact, and should not be held up by one lucky estimate.
        if warming and (state.age == 0 or state.rejections >= _PATIENCE):
            (log_likelihood, path), state.rejections = (
                _tolerated(partial(self.estimate, state.free, tuning, rng)),
                0,
            )
            if log_likelihood > -math.inf:
                state.log_likelihood, state.path = log_likelihood, path()
        accepted, leapt = self._metropolis(
            state, tuning, lambda free, floor: self.estimate(free, tuning, rng, floor), warming, rng
        )
        state.rejections = 0 if accepted else state.rejections + 1
        return accepted, leapt

    def _noise(self, tuning: Tuning, task: tuple[State, np.random.Generator]) -> float:
        state, rng = task
        with self._at(state.free) as values:
            estimates = log_likelihoods(self.problem, self.filter_of(tuning), values, 12, rng)
        finite = estimates[np.isfinite(estimates)]
        return float(finite.var(ddof=1) + len(estimates) / len(finite) - 1) if len(finite) > 1 else 100.0

    def retune(
        self, tuning: Tuning, run: Run, rng: np.random.Generator, spread: Spread, last: bool
    ) -> Tuning:
        """Aim at a variance of 1, where the cost of an effective draw is near its least."""
        tasks = list(zip(run.states, rng.spawn(len(run.chains)), strict=True))
        noise = float(np.median(spread(partial(self._noise, run.tuning), tasks)))
        tuning = replace(tuning, noise=noise)
        if run.stage == _SECOND_LOOK and not last and self.settings.method == "auto":
            best = max(run.states, key=lambda state: state.log_likelihood + state.log_prior)
            with self._at(best.free) as values:
                settings, reason = choose(
                    self.problem, replace(self.filter_of(tuning), method="auto"), values, rng, True
                )
            if settings.method != tuning.method:
                return replace(tuning, method=settings.method, reason=reason)
        if last or not self.tunes_particles:
            return tuning
        growth = np.clip(noise / tuning.temperature**2, 0.25 if tuning.temperature == 1 else 1, 10)
        n = int(np.clip(math.ceil(tuning.n_particles * growth), _FEWEST_PARTICLES, self.most_particles))
        return replace(tuning, n_particles=n, noise=noise * tuning.n_particles / n)


class Approximate(Sampler):
    """Metropolis-Hastings on the static model's translated-Poisson likelihood."""

    name, exact, pools = "Metropolis-Hastings with the translated-Poisson likelihood", False, True

    def estimate(
        self, free: np.ndarray, tuning: Tuning, rng: np.random.Generator, floor: float = -math.inf
    ) -> Evaluation:
        with self._at(free) as values:
            return static.approximate_log_likelihood(static.as_static(self.problem), values), list

    def first_tuning(self, rng: np.random.Generator) -> Tuning:
        return Tuning("auxiliary", AS_ASKED, 1)

    def step(
        self, state: State, tuning: Tuning, warming: bool, rng: np.random.Generator
    ) -> tuple[float, bool]:
        return self._metropolis(state, tuning, lambda free, _: self.estimate(free, tuning, rng), warming, rng)


class Augmented(Sampler):
    """Gibbs sampling: the history given the parameters, then Metropolis steps on them given the history."""

    problem: EpidemicProblem

    def __init__(
        self,
        problem: EpidemicProblem,
        unknowns: Unknowns,
        settings: Settings,
        block_size: int | None,
        swaps: bool,
    ) -> None:
        super().__init__(problem, unknowns, settings, states=True)
        self.block_size, self.swaps = block_size, swaps
        self.name = "Gibbs sampler (" + (f"blocks of {block_size}" if block_size else "single sites")
        self.name += ", and swaps)" if swaps else ")"

    def law(self, free: np.ndarray) -> gibbs.Law:
        with self._at(free) as values:
            model, noise = at_values(self.problem, values)
            rates = rates_of(model)
            reports = self.problem.log_reports(noise)
            if self.power < 1:
                reports = tempered(*nearest_possible(reports), self.power)
            return gibbs.Law(rates.initial, self.problem.dynamics(rates)[1], reports)

    def heated_draw(self, tuning: Tuning, rng: np.random.Generator) -> State | None:
        free, problem = self.unknowns.draws(rng, 1)[0], self.problem
        try:
            occupancy = simulate(
                at_values(problem, self.unknowns.named(free))[0], problem.n_times - 1, rng
            ).occupancy
        except ValueError:
            return None
        possible = self.unknowns.log_prior(free) > -math.inf
        return self.state_at(free, 0.0, [occupancy.argmax(axis=2).astype(np.uint8)]) if possible else None

    def log_weights(self, state: State, powers: np.ndarray) -> np.ndarray:
        reports = self.problem.log_reports(at_values(self.problem, self.unknowns.named(state.free))[1])
        seen = np.arange(len(reports)), (state.path[0] == INFECTED).sum(axis=1)
        nearest, distance = nearest_possible(reports)
        return tempered(nearest[seen].sum(), distance[seen].sum(), powers)

    def _scan(self, history: gibbs.History, law: gibbs.Law, rng: np.random.Generator) -> None:
        stream, size = new_stream(rng), self.block_size
        if self.swaps and rng.random() < 0.5:
            gibbs.swap_scan(history, law, stream)
            return
        if size is None:
            gibbs.single_site_scan(history, law, stream)
            if not self.problem.immune:
                return
        # In SIR, single sites cannot turn "never infected" into "infected at the start and then recovered".
        order = rng.permutation(self.problem.size)
        for start in range(0, len(order), size or 1):
            gibbs.block_update(history, law, order[start : start + (size or 1)], stream)

    def step(
        self, state: State, tuning: Tuning, warming: bool, rng: np.random.Generator
    ) -> tuple[float, bool]:
        law = self.law(state.free)
        history = gibbs.new_history(state.path[0], law.dynamics)
        self._scan(history, law, rng)
        state.path, state.log_likelihood = [history.x], gibbs.log_joint(history, law)

        def evaluate(free: np.ndarray, _: float) -> Any:
            return gibbs.log_joint(history, self.law(free)), lambda: state.path

        accepted = [self._metropolis(state, tuning, evaluate, warming, rng)[0] for _ in state.free]
        return (float(np.mean(accepted)) if accepted else 1.0), False
