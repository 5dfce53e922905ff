"""The bootstrap, fully adapted auxiliary and controlled flows of SIS and SIR (algorithms 1, 3, 4 and 6).

A particle is a row of statuses. The twisted flows steer by reports of the total infected; any other
observation is weighed after the draw. For SIR, new infections and recoveries are drawn jointly, unlike the
paper's (59).
"""

from collections.abc import Mapping
from typing import Any, TypeGuard

import numpy as np

from abm_models.catalogue.epidemics import Epidemic, Rates, adjacency
from abm_models.support.errors import ModelError
from abm_models.support.limits import check_limit
from pf.distributions import as_probabilities
from pf.filters.flows.backward import BackwardFilter
from pf.filters.flows.base import Flow, Moved, Randomness
from pf.filters.flows.refutation import refute_by_states, refute_by_totals
from pf.filters.flows.survey import Survey, SurveyedProblem, log_likelihoods
from pf.kernels import epidemic as kernels
from pf.kernels.boxes import Twist
from pf.kernels.epidemic import INFECTED, SUSCEPTIBLE, Dynamics, Grouping
from pf.kernels.twisted import new_groups

_INHERITED = ("states", "actions", "sensors", "rule", "start", "arrivals", "degrees")


def is_plain_epidemic(model: Any) -> TypeGuard[Epidemic]:
    """Whether the kernels here describe this model. They would ignore a subclass's own rule."""
    kind = type(model)
    return (
        isinstance(model, Epidemic)
        and all(getattr(kind, name) is getattr(Epidemic, name) for name in _INHERITED)
        and kind.statuses
        == ("susceptible", "infected", "recovered")[: 2 + (kind.after_recovery == "recovered")]
        and kind.after_recovery != "infected"
    )


def rates_of(model: Epidemic) -> Rates:
    """The model's rates, checked, since a subclass may compute its own."""
    named = zip(Rates._fields, model.rates(), strict=True)
    rates = Rates(*(as_probabilities(f"the {name} rates", values) for name, values in named))
    if any(len(values) != model.n_agents for values in rates):
        raise ModelError(
            f"rates() must give three arrays, each with one entry for the {model.n_agents} agents"
        )
    return rates


class EpidemicProblem(SurveyedProblem):
    methods = ("bootstrap", "alive", "auxiliary", "controlled")

    def __init__(self, model: Epidemic, data: Any, steps: int | None) -> None:
        super().__init__(model, data, steps)
        self.size, self.n_statuses = self.space.shape
        self.immune = self.n_statuses == 3
        check_limit(
            "memory_bytes", 24.0 * self.n_times * self.size, "the filter", "use fewer steps or agents"
        )
        self.totalled = self._totalled_statuses()
        # In SIS the susceptible are the rest, so their total steers as well.
        steering = (self.totalled == INFECTED) | ((self.totalled == SUSCEPTIBLE) & (not self.immune))
        self.steering_rows = np.flatnonzero(steering)
        self.reported = np.bincount(self.known_at[steering], minlength=self.n_times) > 0
        self.others = Survey(self.observations, np.flatnonzero(~steering).tolist())
        self.particle_bytes = self.size * (16.0 if self.others else 3.0)
        self._first = self._targets = np.zeros(0, np.int64)
        if model.network is not None:
            spread = adjacency(model.network).T.tocsr()
            self._first, self._targets = spread.indptr.astype(np.int64), spread.indices.astype(np.int64)
        self._degrees = np.maximum(model.degrees(), 1)
        self._reports: tuple[Any, np.ndarray] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_reports": None}

    def _totalled_statuses(self) -> np.ndarray:
        """For each observation, the status that it counts over all agents, or -1."""
        weights, found = self.observations.weights, np.full(len(self.observations), -1)
        whole = np.arange(self.size) * self.n_statuses
        rows = np.flatnonzero(
            (np.diff(weights.indptr) == self.size) & (self.known_at == self.observations.times)
        )
        for some in np.array_split(rows, 1 + len(rows) * self.size // 500_000):
            entries = weights.indptr[some, None] + np.arange(self.size)
            statuses = weights.indices[entries] - whole
            plain = (statuses == statuses[:, :1]).all(axis=1) & (weights.data[entries] == 1).all(axis=1)
            found[some[plain]] = statuses[plain, 0]
        return found

    def log_reports(self, noise: Mapping[str, float]) -> np.ndarray:
        """(time, number infected): the log-likelihood of the steering reports. The last is remembered."""
        key, known = tuple(noise.items()), self._reports
        if known is None or known[0] != key:
            table, counts = np.zeros((self.n_times, self.size + 1)), np.arange(self.size + 1)
            n_batches = 1 + len(self.steering_rows) * self.size // 500_000
            for rows in np.array_split(self.steering_rows, n_batches):
                true = np.where(self.totalled[rows, None] == INFECTED, counts, self.size - counts)
                found = log_likelihoods([self.observations[row].noise for row in rows], true, noise)
                for time, values in zip(self.known_at[rows], found, strict=True):
                    table[time] += values
            self._reports = known = key, table
        return known[1]

    def dynamics(self, rates: Rates) -> tuple[Dynamics, Dynamics]:
        """The start, and every later step."""
        start = Dynamics(rates.initial, rates.recovery, self._first, self._targets, self.immune, True)
        return start, start._replace(exposure=rates.infection / self._degrees, starting=False)

    def flow(self, model: Any, noise: Mapping[str, float], method: str, **options: Any) -> Flow:
        if method in ("bootstrap", "alive"):
            return EpidemicFlow(self, rates_of(model), noise)
        rates, backward = rates_of(model), None
        if method == "controlled" and self.reported[1:].any():
            reports = self.log_reports(noise)[: np.flatnonzero(self.reported)[-1] + 1]
            backward = BackwardFilter(rates, self.immune, reports, options["backward"], options["clusters"])
        return TwistedFlow(self, rates, noise, backward)

    def mean(self, states: Any, weights: np.ndarray) -> Any:
        means = [np.einsum("p,pn->n", weights, states == status) for status in range(self.n_statuses)]
        return np.column_stack(means).ravel()

    def occupancy(self, states: Any) -> Any:
        return np.eye(self.n_statuses, dtype=np.uint8).take(states, axis=0).reshape(*states.shape[:-1], -1)

    def refutation(self, model: Any, noise: Mapping[str, float]) -> tuple[int, str] | None:
        rates = rates_of(model)
        proofs = [
            refute_by_totals(rates.initial, self.dynamics(rates)[1], self.observations, self.totalled, noise)
        ]
        if self.size <= 2000 and (self.others or model.network is not None):
            proofs.append(refute_by_states(model, self.observations, noise))
        return min(filter(None, proofs), default=None)


class EpidemicFlow(Flow):
    """Moves by the model itself."""

    def __init__(self, problem: EpidemicProblem, rates: Rates, noise: Mapping[str, float]) -> None:
        self.problem, self.noise, self.log_reports = problem, noise, problem.log_reports(noise)
        self.dynamics = problem.dynamics(rates)
        self.nobody, self._near = np.zeros((1, problem.size), np.uint8), np.zeros(problem.size)

    def _draw(self, states: np.ndarray, parents: np.ndarray, time: int, stream: np.ndarray) -> Moved:
        children, log_factors = np.empty((len(parents), self.problem.size), np.uint8), np.empty(len(parents))
        now = self.log_reports[time]
        kernels.step(self.dynamics[time > 0], now, states, parents, stream, self._near, children, log_factors)
        return children, log_factors if self.problem.reported[time] else None

    def move(self, states: Any, parents: np.ndarray, time: int, random: Randomness) -> Moved:
        if time == 0:
            states, parents = self.nobody, np.zeros_like(parents)
        children, log_factors = self._draw(states, parents, time, random.stream)
        if not self.problem.others:
            return children, log_factors

        def present(wanted: np.ndarray) -> np.ndarray:
            agents, statuses = np.divmod(wanted, self.problem.n_statuses)
            return children[:, agents] == statuses.astype(np.uint8)

        def acted(wanted: np.ndarray) -> np.ndarray:
            agents, statuses = np.divmod(wanted, self.problem.n_statuses)
            old, new = states[:, agents][parents], children[:, agents]
            stay, ill = new == old, new == INFECTED
            return np.stack([stay, ~stay & ill, ~stay & ~ill], axis=2) & (old == statuses)[:, :, None]

        others = self.problem.others.weigh(time, self.noise, present, acted)
        if others is None or log_factors is None:
            return children, log_factors if others is None else others
        return children, log_factors + others


def _has_one_mode(log_report: np.ndarray) -> bool:
    """Whether the report times any Poisson-binomial has one mode: it does if report / k! is log-concave."""
    counts = np.flatnonzero(log_report > -np.inf)
    if len(counts) and counts[-1] - counts[0] >= len(counts):
        return False
    return bool(np.all(np.diff(log_report[counts], 2) <= np.log1p(1 / counts[1:-1]) + 1e-7))


class TwistedFlow(EpidemicFlow):
    """Moves in proportion to the next report's likelihood and, with a backward filter, to those after it."""

    def __init__(
        self,
        problem: EpidemicProblem,
        rates: Rates,
        noise: Mapping[str, float],
        backward: BackwardFilter | None,
    ) -> None:
        super().__init__(problem, rates, noise)
        self.backward, self.guided = backward, backward is not None
        self.steered = problem.reported.copy()
        if backward is None:
            self.grouping, self.strides = Grouping(*np.zeros((2, 3, 0), np.int64)), np.ones(1, np.int64)
        else:
            self.grouping, self.strides = backward.grouping, backward.strides
            self.steered[: np.flatnonzero(problem.reported)[-1]] = True
        self.groups, self.no_future = new_groups(problem.size, len(self.strides)), np.zeros(problem.size + 1)
        self.thorough = np.zeros(problem.n_times, dtype=bool)
        for row in problem.steering_rows:
            if problem.observations[row].noise.family not in ("binomial", "poisson", "bounds"):
                time = problem.known_at[row]
                self.thorough[time] = not _has_one_mode(self.log_reports[time])

    def _prepare(self, states: np.ndarray, log_weights: np.ndarray, time: int) -> np.ndarray:
        future = self.no_future if self.backward is None else self.backward.log_future(time)
        twist = Twist(self.log_reports[time], future, self.strides)
        self._setting = self.dynamics[time > 0], self.grouping, twist, bool(self.thorough[time]), states
        self._ahead = kernels.look_ahead(*self._setting, log_weights, self.groups)
        return self._ahead[0]

    def look_ahead(self, states: Any, log_weights: np.ndarray, time: int) -> np.ndarray | None:
        return self._prepare(states, log_weights, time) if self.steered[time] else None

    def _draw(self, states: np.ndarray, parents: np.ndarray, time: int, stream: np.ndarray) -> Moved:
        if time == 0:
            self.groups.theta[:] = 0  # so that a run does not depend on the one before
        if not self.steered[time]:
            return super()._draw(states, parents, time, stream)
        at_start = self._prepare(states, np.zeros(1), 0)[0] if time == 0 else 0.0
        children, log_factors = kernels.twisted_step(
            *self._setting, self._ahead, parents, self.groups, stream
        )
        return children, log_factors + at_start
