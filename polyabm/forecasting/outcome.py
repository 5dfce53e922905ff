"""The result of a predictive check, in words, numbers and pictures."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from abm_models.support import pages
from abm_models.support.files import PathLike
from polyabm.results.reading import central_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MISFIT, _DOUBT = 0.01, 0.05  # p-values below which the summary speaks up
_MOST_SHOWN = 60


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck:
    """Held-back observations beside their predictions. docs/forecasts.md explains each figure.

    `table` has a row for each observation, and `replicates` (draws, observations) the simulated reports.
    `p_value` is the share of replicated data sets that lie at least as far into the predictions' tails as the
    real one does. It allows for the dependence between observations.
    """

    table: pd.DataFrame
    replicates: np.ndarray
    level: float
    p_value: float
    notes: tuple[str, ...]

    def _counted(self) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """The rows that report a count, those counts, and their replicates."""
        counted = self.table["count"].notna().to_numpy()
        rows = self.table[counted]
        return rows, rows["count"].to_numpy(float), self.replicates[:, counted]

    def _share_inside(self, replicated: bool) -> float:
        rows, seen, replicates = self._counted()
        counts = replicates if replicated else seen
        inside = (counts >= rows["lower"].to_numpy()) & (counts <= rows["upper"].to_numpy())
        return float(inside.mean()) if inside.size else math.nan

    @property
    def coverage(self) -> float:
        """The share of counts that lie in their predictive intervals."""
        return self._share_inside(replicated=False)

    @property
    def expected_coverage(self) -> float:
        """The coverage that a right model would have. Intervals of whole numbers cover more than `level`."""
        return self._share_inside(replicated=True)

    @property
    def log_score(self) -> float:
        """The sum of each observation's log predictive probability. Higher is better."""
        return float(self.table["log_score"].sum())

    def _summary(self) -> tuple[pages.Tone, str, list[str]]:
        rows, seen, replicates = self._counted()
        lines = []
        if len(rows):
            lower, _, upper = central_interval(replicates.sum(axis=1), self.level)
            lines += [
                f"{self.coverage:.1%} of {len(rows):,} counts lie in their {100 * self.level:g}% intervals; "
                f"a right model would give about {self.expected_coverage:.1%}.",
                f"The counts total {seen.sum():,.0f}, against a predicted {lower:,} to {upper:,}.",
            ]
        if missed := int(np.isneginf(self.table["log_score"]).sum()):
            lines.append(
                f"{missed:,} of the observations arose in none of the {len(self.replicates):,} draws: "
                "each is rare or impossible."
            )
        else:
            lines.append(f"The log score is {self.log_score:,.1f}.")
        lines += self.notes
        if math.isnan(self.p_value):
            return "warn", "Observations given as functions can be scored, but not tested.", lines
        p_value = f"(p = {self.p_value:.2g})."
        if self.p_value < _MISFIT:
            return "bad", f"The observations do not fit the predictions {p_value}", lines
        if self.p_value < _DOUBT:
            return "warn", f"The observations fit the predictions poorly {p_value}", lines
        tone: pages.Tone = "warn" if missed or self.notes else "good"
        return tone, f"Taken together, the observations show no clear misfit {p_value}", lines

    def _draw_intervals(self, axis: Any) -> None:
        rows, seen, replicates = self._counted()
        times, which = np.unique(rows["time"], return_inverse=True)
        totals = np.stack([replicates[:, which == index].sum(axis=1) for index in range(len(times))], axis=1)
        lower, median, upper = central_interval(totals, self.level)
        band = f"{100 * self.level:g}% interval"
        axis.vlines(times, lower, upper, color=pages.colour(0), alpha=0.35, lw=6, label=band)
        axis.plot(times, median, "_", color=pages.colour(0), markersize=9, label="median")
        axis.plot(times, np.bincount(which, seen), "o", color="black", markersize=4, label="observed")
        axis.set(xlabel="time", title="Total of the held-back counts")
        axis.locator_params(integer=True)
        axis.figure.legend(loc="outside lower left", ncols=3, fontsize=8, frameon=False)

    def _draw_calibration(self, axis: Any) -> None:
        """The histogram for counts of Czado, Gneiting and Held (2009): ties are spread over their range."""
        rows = self._counted()[0]
        edges = np.linspace(0, 1, 11)
        below = np.minimum(1 - rows["p_at_least"].to_numpy(), 1 - 1e-9)
        width = np.maximum(rows["p_at_most"].to_numpy() - below, 1e-9)
        shares = np.diff(np.clip((edges[:, None] - below) / width, 0, 1).mean(axis=1))
        axis.stairs(10 * shares, edges, fill=True, color=pages.colour(0), alpha=0.5)
        axis.axhline(1, color="black", lw=0.8, ls="--")
        axis.set(xlabel="place within its prediction", title="Calibration: flat is right")

    def plot(self) -> "Figure":
        """Predicted and observed totals at each time, and where each count falls within its prediction."""
        figure, axes = pages.new_figure(1, 2, (9.5, 3.3))
        if self.table["count"].notna().any():
            self._draw_intervals(axes[0, 0])
            self._draw_calibration(axes[0, 1])
        return figure

    def _least_expected(self, most: int) -> str:
        return pages.table(
            self.table.nsmallest(most, "log_score").astype(object).fillna(math.nan), index=False
        )

    def report(self, path: PathLike) -> Path:
        """Write the summary, the plot and the least expected observations as a self-contained HTML page."""
        blocks: list[str] = [pages.banner(*self._summary())]
        if self.table["count"].notna().any():
            blocks.append(pages.picture(self.plot(), "Observed and predicted counts"))
        blocks += [pages.heading("The least expected observations"), self._least_expected(_MOST_SHOWN)]
        return pages.write_page(path, "Predictive check", blocks, f"{len(self.replicates):,} draws")

    def __repr__(self) -> str:
        _, headline, lines = self._summary()
        return "\n".join([headline, *(f"- {line}" for line in lines)])

    def _repr_html_(self) -> str:
        least = pages.folded("The least expected observations", self._least_expected(10))
        return pages.fragment([pages.banner(*self._summary()), least])
