"""A simulator that is only run whole. A task is one run, and its row holds no log-likelihood.

The row is the run's summaries, then its simulated reports, then its series. `pooling` reads the rows.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm_models import Observations, Simulator
from abm_models.external.command import Command
from abm_models.external.runs import External, WholeRuns
from abm_models.reading.simulators import as_data
from abm_models.runtime.fingerprint import fingerprint
from abm_models.support.errors import InputError
from metamodel.search.problem import Parameters, Problem
from metamodel.search.space import Space
from metamodel.search.summaries import Summaries
from pf.filters.flows.counted import Counted, SeriesProblem
from pf.filters.problems import at_values

SYNTHETIC = "synthetic"  # the `method` that asks for this


def wants_whole_runs(model: Any, method: Any) -> bool:
    return method == SYNTHETIC or (isinstance(model, WholeRuns) and method in (None, "auto"))


def runs_on_threads(model: Simulator) -> bool:
    """A function may hold one connection to its program, or write to one file. A command's runs are apart."""
    return not isinstance(model, External) or isinstance(model._engine, Command)


def laid_out(model: Any, observations: Any, steps: int | None = None) -> SeriesProblem:
    """Check what the user passed."""
    if not isinstance(model, Simulator):
        raise InputError("method='synthetic' is for a Simulator, such as from_runs makes of a function")
    if not isinstance(data := as_data(model, observations), Observations):
        raise InputError("whole runs are compared with a table; read it with read_observations(table, model)")
    return SeriesProblem(model, data, 1 + (int(data.times.max(initial=0)) if steps is None else steps))


@dataclass(frozen=True, eq=False)
class RunProblem(Problem):
    """`observations` are laid out. Runs get the `fixed` values too, but not the `unread` parameters."""

    summaries: Summaries
    purpose: str
    fixed: Mapping[str, float]
    unread: Collection[str]

    @classmethod
    def of(
        cls,
        layout: SeriesProblem,
        summaries: Any,
        purpose: str,
        fixed: Mapping[str, float] | None = None,
        unread: Collection[str] = (),
    ) -> "RunProblem":
        assert layout.counted is not None
        return cls(
            layout.model, layout, None, Summaries(layout.counted, summaries), purpose, fixed or {}, unread
        )

    @property
    def description(self) -> str:
        return self.purpose

    @property
    def compared(self) -> dict[str, Any]:
        return {"names": self.summaries.names, "observed": self.summaries.observed.tolist()}

    @property
    def threaded(self) -> bool:
        return runs_on_threads(self.model)

    def at(self, parameters: Parameters) -> tuple[Any, dict[str, float]]:
        """The model and the values of the noise."""
        read = {name: value for name, value in parameters.items() if name not in self.unread}
        return at_values(self.observations, {**self.fixed, **read})

    def _inputs(self, space: Space) -> dict[str, Any]:
        model, noise = self.at(space.named(space.first_window().centre))
        inputs = {
            "data": (self.observations.n_times, self.observations.data),
            "summaries": self.summaries._own,
        }
        if not isinstance(model, External):
            return inputs | {"model": (model, noise)}
        return inputs | {"model": (model._names, model._values(), noise), "function": model._engine}

    def fingerprints(self, space: Space) -> dict[str, Any]:
        found = super().fingerprints(space)
        if isinstance(engine := getattr(self.model, "_engine", None), Command):
            with suppress(InputError):
                found |= fingerprint({f"file {name}": digest for name, digest in engine.files().items()})
        return found

    def outcome(self, parameters: Parameters, rng: np.random.Generator) -> np.ndarray | str:
        """One run's row, or else why it failed."""
        counted: Counted = self.observations.counted
        try:
            model, noise = self.at(parameters)
            series = model._run(counted.names, self.observations.n_times - 1, rng)
            reports = counted.drawn(series, rng, noise)
            return np.concatenate([self.summaries(reports), reports, series.ravel()])
        except (Exception, SystemExit) as error:  # one run must never cost the others
            message = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            return message[:600].encode(errors="replace").decode()

    def parts(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (run, observation) reports and the (run, time, name) series in some rows."""
        counted, first = self.observations.counted, len(self.summaries.names)
        reports, series = np.split(rows[:, first:], [len(counted.observations)], axis=1)
        return reports, series.reshape(len(rows), -1, len(counted.names))
