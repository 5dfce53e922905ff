"""The result of any sampler, as users hold it."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from abm_models.runtime.convergence import Verdict
from abm_models.support import pages
from abm_models.support.errors import InputError
from abm_models.support.files import PathLike
from polyabm.results import exports, individuals, reading
from polyabm.results.answers import standing
from polyabm.results.answers.regions import states_in
from polyabm.results.reading import population_bands, trajectory_table
from polyabm.results.record import Record
from polyabm.results.report import figures, histories, maps, priors
from polyabm.results.report.scene import Scene
from polyabm.results.report.sections import Report
from polyabm.results.report.truth import align_truth
from polyabm.results.storage import read_tree, write_tree
from polyabm.results.tree import build_tree

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Estimate(NamedTuple):
    """A number, with its Monte Carlo standard error."""

    estimate: float
    error: float


class Posterior:
    """Draws from a posterior, with their diagnostics. Samplers and `polyabm.load` make these.

    `data` is an `xarray.DataTree` in ArviZ's conventions; docs/formats.md lists its nodes.
    """

    def __init__(self, data: xr.DataTree) -> None:
        self._data = data

    @classmethod
    def from_record(cls, record: Record) -> "Posterior":
        """For samplers: label what a run produced."""
        return cls(build_tree(record))

    @property
    def data(self) -> xr.DataTree:
        """The labelled draws. This tree is what `save` writes."""
        return self._data

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """The (chain, draw) draws of each unknown parameter, under the name that you gave it.

        The entries of a labelled vector are listed by label, as `beta[forest]`. They can also be looked up by
        position, as `beta[2]`, and all together as `beta`, with one more axis.
        """
        return reading.Parameters(reading.with_role(self.data, "parameter"))

    @property
    def derived(self) -> dict[str, np.ndarray]:
        """The (chain, draw) draws of each quantity that was derived from the parameters."""
        return {reading.label(draws): draws.to_numpy() for draws in reading.with_role(self.data, "derived")}

    @property
    def statistics(self) -> dict[str, np.ndarray]:
        """The (chain, draw, ...) draws of each statistic, under the name that you gave it."""
        return {reading.label(draws): draws.to_numpy() for draws in reading.with_role(self.data, "statistic")}

    @cached_property
    def verdict(self) -> Verdict:
        """Whether the chains have converged, with the reasons. Print it."""
        return reading.verdict(self.data)

    @property
    def converged(self) -> bool:
        """Whether the run passed every check in `verdict`."""
        return self.verdict.converged

    @property
    def interrupted(self) -> bool:
        """Whether the run was stopped before it had made all the draws asked of it."""
        return bool(self.data.attrs["interrupted"])

    @property
    def moves(self) -> pd.DataFrame:
        """Each move that ran: its `time_share`, its `change_share` and the `reason` for it. May be empty.

        `attrs["why"]` also says why the others did not, and why any part of the model was not compiled.
        """
        return reading.moves(self.data)

    @property
    def log_marginal_likelihood(self) -> Estimate:
        """The log-probability of the data under the model and its priors, if the run was tempered."""
        if (name := "log_marginal_likelihood") not in (figures := self.data.attrs):
            raise InputError(
                "only tempering from a prior gives the marginal likelihood; run with temper=True"
            )
        return Estimate(float(figures[name]), float(figures[f"{name}_error"]))

    def summary(self) -> pd.DataFrame:
        """Estimates, errors, diagnostics and a status for each parameter, statistic and population.

        docs/report.md explains the columns. Every effective sample size is a total over the chains.
        `attrs["moves"]` says in one line which moves ran.
        """
        table = self.verdict.table.copy()
        table.attrs["moves"] = reading.describe_moves(self.data)
        return table

    def bands(self, level: float = 0.9) -> pd.DataFrame:
        """Each population at each time: its mean, median, and central interval of probability `level`."""
        return population_bands(reading.agents(self.data, "a table of bands"), level)

    def prior_overlap(self) -> pd.DataFrame:
        """Each prior beside its posterior, with their `overlap`, and whether the data `informed` it."""
        return priors.prior_overlap(self.data)

    def presence(self, time: Any = None) -> xr.DataArray:
        """The probability that each cell holds any agent of each kind, at one time, at several or at all."""
        return standing.presence(reading.agents(self.data, "the probability of presence"), time)

    def total(
        self, region: Any = None, *, kind: Any = None, time: Any = None, level: float = 0.9
    ) -> pd.DataFrame:
        """The number of agents in a region, with its central interval of probability `level`.

        There is a row for each time, or for those chosen, and for each kind. If `kind` names one or several,
        their sum has the only row. A region maps coordinates to labels, or is a mask over the places. On a
        landscape it may also be a layer's name, ranges of easting and northing, or GeoJSON.
        """
        return standing.totals(reading.agents(self.data, "a total"), region, kind, time, level)

    def probability_gone(self, kind: Any = None, *, region: Any = None, time: int | None = None) -> Estimate:
        """The probability that no agent of a kind is left, by default anywhere and at the last time.

        The error is NaN if all the draws agree. This warns if the run has not converged.
        """
        agents = reading.agents(self.data, "the probability that none is left")
        if np.iterable(time):
            raise InputError("probability_gone is of one time; the column gone of total() has it for several")
        (at,) = standing.positions(agents, agents.times[-1] if time is None else time, "total")
        gone = standing.counts_in(agents, states_in(agents.space, region, kind), at) == 0
        if not self.converged:
            warnings.warn(f"this probability cannot be trusted. {self.verdict.headline}", stacklevel=2)
        return Estimate(*map(float, standing.mean_and_error(gone)))

    def cell_table(self, time: Any = None) -> pd.DataFrame:
        """A row for each time, kind and cell: where it is, and its `mean`, `sd` and `presence`."""
        return exports.cell_table(reading.agents(self.data, "a table of cells"), time)

    def status_probabilities(self) -> xr.DataArray:
        """Each agent's probability of each status at each time, where agents can be told apart.

        The dimensions are time, the coordinates that name an agent, and the status.
        """
        return individuals.status_probabilities(self.data)

    def entry_times(self, status: str | int) -> pd.DataFrame:
        """When each agent is first in a status: for "infected", its time of infection.

        A row is one agent's distribution, over a column for each time and the column "never". An agent that
        is infected in step t is first infected at time t + 1, and one that starts so at time 0.
        """
        return individuals.entry_times(self.data, status)

    def trajectory(self, chain: int = 0, draw: int = 0) -> pd.DataFrame:
        """One whole trajectory, if it was sampled with `keep_trajectories=True`.

        Each row gives the `count` of agents that take an `action` from one state at one `time`. Agents at the
        last time have no action.
        """
        return trajectory_table(reading.agents(self.data, "a trajectory"), chain, draw)

    def save(self, path: PathLike) -> Path:
        """Write compressed netCDF that `polyabm.load`, xarray and ArviZ open."""
        return write_tree(self.data, path)

    def export_map(self, path: PathLike, time: Any = None, crs: Any = None) -> Path:
        """Write each cell's mean, sd and presence as a GeoTIFF (.tif), a table (.csv) or netCDF (.nc).

        `time` is one time or several. By default a GeoTIFF has the last, and the others have all. `crs`
        places a grid or a landscape that has no coordinate system of its own.
        """
        remark = f"{reading.describe(self.data)}. {self.verdict.headline}"
        return exports.export_map(reading.agents(self.data, "a map"), path, time, crs, remark)

    def to_arviz(self) -> Any:
        """The draws as the installed ArviZ takes them: an `InferenceData` for 0.x, and `data` for 1.x."""
        try:
            import arviz
        except ImportError:
            raise InputError("to_arviz needs ArviZ; install it with pip install arviz") from None
        if not arviz.__version__.startswith("0."):
            return self.data
        groups: Any = {name: node.to_dataset() for name, node in self.data.children.items()}
        return arviz.InferenceData(**groups)

    def report(
        self,
        path: PathLike,
        truth: Any = None,
        *,
        regions: Mapping[str, Any] | None = None,
        answers: Sequence[Any] = (),
    ) -> Path:
        """Write the self-contained HTML report.

        `truth` is the real trajectory, where it is known, to draw over the estimates: a `Trajectory`, an
        array of occupancies with time first, or a table (file or DataFrame) of time, coordinates and count.
        `regions` maps names to the regions whose totals it should give. `answers` lists results of
        `blank_surveys`, `rank_sites` and `compare_forecasts` to show.
        """
        if not isinstance(regions, Mapping | None):
            raise InputError("regions must map names to regions, as in {'west': {'x': range(5)}}")
        if not isinstance(answers, Sequence) or not all(hasattr(answer, "_blocks") for answer in answers):
            raise InputError("answers must list results of blank_surveys, rank_sites or compare_forecasts")
        report = Report(self.data, self.verdict)
        blocks = report.blocks(truth, regions or {}, answers)
        return pages.write_page(path, report.title, blocks, reading.describe(self.data))

    def plot_map(self, truth: Any = None, time: int | None = None, show: str = "mean") -> "Figure":
        """Each cell's "mean" count, "sd" or "presence" at `time` (by default the last), under the truth."""
        agents = reading.agents(self.data, "a map")
        if np.iterable(time):
            raise InputError(f"a map is of one time, not {time!r:.40}")
        at = standing.positions(agents, agents.times[-1] if time is None else time, "map")
        standing.known_maps(agents, show, at)
        scene = Scene.of(agents, align_truth(truth, agents), show)
        return maps.draw_map(scene, int(agents.times[at[0]] - scene.times[0]))

    def plot_population(self, truth: Any = None) -> "Figure":
        """Each population through time, as its median with 50% and 90% bands."""
        agents = reading.agents(self.data, "a plot of the populations")
        return figures.draw_population(agents, align_truth(truth, agents))

    def plot_entry_times(self, status: str | int) -> "Figure":
        """Each agent's probability of a status through time, beside the time at which it first enters it."""
        return histories.draw_histories(self.data, status)

    def __repr__(self) -> str:
        lines = f"Posterior: {reading.describe(self.data)}", reading.describe_moves(self.data), self.verdict
        return "\n".join(filter(None, map(str, lines)))

    def _repr_html_(self) -> str:
        return pages.fragment(Report(self.data, self.verdict).notebook_blocks())


def main_estimates(posterior: Posterior, most: int) -> pd.DataFrame:
    """The rows of the summary that matter most: the parameters, what they give, and `most` others."""
    return Report(posterior.data, posterior.verdict).key_rows(
        len(posterior.parameters) + len(posterior.derived) + most
    )


def load(path: PathLike) -> Posterior:
    """Open a file that `Posterior.save` wrote, in this release or an earlier one."""
    return Posterior(read_tree(path))
