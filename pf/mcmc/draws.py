"""The draws of a fit, and what follows from them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from abm_models.language.simulator import Simulator, as_series, observe_one
from abm_models.runtime.convergence.verdict import FinalMap, Quantities, Targets, Verdict, judge
from abm_models.support import pages
from abm_models.support.errors import InputError, whole_number
from abm_models.support.limits import check_limit
from abm_models.support.parallel import Seed, seed_sequence
from pf.filters.flows.base import Problem
from pf.filters.particles import each, take
from pf.filters.problems import at_values

_ADVICE = "Convergence is not judged here: pass these draws to polyabm.as_posterior for that."


@dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """Draws from the posterior. Arrays begin with (chain, draw), except for the occupancy's mean and sd.

    `polyabm.as_posterior(draws)` adds diagnostics, a summary, a file and a report.
    """

    parameters: dict[str, np.ndarray]
    log_likelihood: np.ndarray  # the filter's estimate; by Gibbs sampling, of the states and data together
    log_prior: np.ndarray
    acceptance_rate: np.ndarray  # since the draw before
    final_states: Any  # a model's last occupancy, flat over its states, or a simulator's last state
    population: np.ndarray | None  # (chain, draw, time[, kind])
    occupancy_mean: np.ndarray | None  # (time, state)
    occupancy_sd: np.ndarray | None
    sampler: str
    exact: bool
    settings: dict[str, Any]  # as warm-up left them
    cpu_seconds: float  # all chains, after warm-up
    notes: tuple[str, ...]
    interrupted: bool
    fixed: dict[str, float]  # parameters that were set, and have no prior
    _problem: Problem
    _targets: Targets = field(default_factory=Targets)
    _entries: np.ndarray | None = None  # what `Individuals.count` added up
    _warnings: tuple[str, ...] = ()
    hidden_series: dict[str, np.ndarray] = field(default_factory=dict)  # a simulator's: (chain, draw, time)

    def to_frame(self) -> pd.DataFrame:
        """The parameters, with one row for each draw."""
        index = pd.MultiIndex.from_product(map(range, self.log_likelihood.shape), names=["chain", "draw"])
        return pd.DataFrame({name: draws.ravel() for name, draws in self.parameters.items()}, index=index)

    def forecast(self, steps: int, seed: Seed = None) -> np.ndarray:
        """A simulator's predicted observations at the next `steps` times: (chain, draw, step, ...).

        Each draw runs on from its own last state with its own parameters. For a `Model`, use
        `polyabm.forecast`.
        """
        if not isinstance(self._problem.model, Simulator):
            raise InputError(
                "forecast a Model with polyabm.forecast(polyabm.as_posterior(draws), model, steps)"
            )
        if self.final_states is None:
            raise InputError(
                "this forecast needs the last states; fit with states=True, and keep Python objects out of "
                "them or use polyabm.forecast"
            )
        steps, rng = whole_number("steps", steps, 1), np.random.default_rng(seed_sequence(seed))
        check_limit(
            "memory_bytes", 150.0 * steps * self.log_likelihood.size, "the forecast", "use fewer steps"
        )
        finals = each(lambda array: array.reshape(-1, *array.shape[2:]), self.final_states)
        now, futures = self._problem.n_times - 1, []
        for row in range(self.log_likelihood.size):
            values = {name: float(draws.flat[row]) for name, draws in self.parameters.items()}
            model, states = at_values(self._problem, self.fixed | values)[0], take(finals, [row])
            for time in range(now, now + steps):
                states = model.step(states, time, rng)
                futures.append(observe_one(model, states, time + 1, rng))
        return np.reshape(as_series(futures), (*self.log_likelihood.shape, steps, *futures[0].shape))

    def _table(self) -> pd.DataFrame:
        frame = self.to_frame()
        return pd.DataFrame(
            {"mean": frame.mean(), "sd": frame.std(), "5%": frame.quantile(0.05), "95%": frame.quantile(0.95)}
        )

    def _headline(self) -> str:
        chains, draws = self.log_likelihood.shape
        return f"{self.sampler}: {chains} chains of {draws:,} draws" + ", interrupted" * self.interrupted

    def __repr__(self) -> str:
        return "\n".join([self._headline(), self._table().to_string(), *self._warnings, *self.notes, _ADVICE])

    def _repr_html_(self) -> str:
        blocks = [pages.paragraph(self._headline()), pages.table(self._table())]
        return pages.fragment([*blocks, pages.bullets([*self._warnings, *self.notes, _ADVICE])])


def judged(draws: Draws) -> Verdict:
    """The verdict that `polyabm.as_posterior` would give."""
    groups = [
        Quantities([name], values[..., None], continuous=True) for name, values in draws.parameters.items()
    ]
    for name, values in draws.hidden_series.items():
        groups.append(Quantities([f"{name}[{time}]" for time in range(values.shape[2])], values))
    if draws.population is None:
        return judge(
            groups or [Quantities(["log_likelihood"], draws.log_likelihood[..., None])],
            None,
            draws._targets,
            draws._warnings,
        )
    population = draws.population.reshape(*draws.population.shape[:2], -1)
    groups.append(Quantities([f"population {index}" for index in range(population.shape[2])], population))
    return judge(groups, FinalMap(draws.final_states), draws._targets, draws._warnings)
