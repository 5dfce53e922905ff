"""Posterior predictive checks: how well a posterior foresees observations that it was not given."""

import math
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from abm_models import Model, Observation, Observations
from abm_models.language.removals import Given
from abm_models.observations.families import REAL
from abm_models.observations.noise import Noise
from abm_models.support import pages
from abm_models.support.errors import InputError, check_level
from abm_models.support.files import PathLike
from abm_models.support.limits import check_limit
from abm_models.support.parallel import Seed, seed_sequence
from polyabm.forecasting.caveats import caveats
from polyabm.forecasting.counts import TrueCounts, noises_of
from polyabm.forecasting.future import matching_agents, spread
from polyabm.results import Posterior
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
                f"The counts total {seen.sum():,.0f}, against a predicted {lower:,.0f} to {upper:,.0f}.",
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


def _surprise(pooled: np.ndarray) -> np.ndarray:
    """Minus the log of the share of `pooled` values in the nearer tail from each one, itself included."""
    _, places, counts = np.unique(pooled, return_inverse=True, return_counts=True)
    at_most = np.cumsum(counts)
    return -np.log(np.minimum(at_most, len(pooled) - at_most + counts) / len(pooled))[places]


def _judge_one(
    noise: Noise, true: np.ndarray, level: float, rng: np.random.Generator
) -> tuple[dict[str, float], np.ndarray, np.ndarray]:
    """One observation's row, its simulated reports, and the surprise of the real report and then of those."""
    reports = noise.draw(true, rng)
    lower, median, upper = central_interval(reports, level)
    seen = math.nan if noise.count is None else noise.count
    row = {
        "mean": reports.mean(),
        "lower": lower,
        "median": median,
        "upper": upper,
        "p_at_most": math.nan if noise.count is None else (reports <= seen).mean(),
        "p_at_least": math.nan if noise.count is None else (reports >= seen).mean(),
        "log_score": logsumexp(noise.log_likelihood(true)) - math.log(len(true)),
    }
    if noise.count is not None:
        return row, reports, _surprise(np.append(noise.count, reports))
    if noise.function is None:  # bounds: the report is whether they hold
        return row, reports, _surprise(np.append(True, (reports >= noise.lower) & (reports <= noise.upper)))
    return row, reports, np.zeros(len(true) + 1)


def check_predictions(
    posterior: Posterior,
    model: Model,
    observations: Iterable[Observation],
    *,
    level: float = 0.9,
    draws: int | None = None,
    seed: Seed = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> PredictiveCheck:
    """Compare held-back observations with what the posterior predicts of them, noise included.

    Observations after the posterior's last time are forecast. Those before it must be totals of whole
    populations, unless the posterior kept its trajectories. `level` is the probability of each predictive
    interval, and `draws` the number of draws for each chain; by default each is used once.
    """
    agents = matching_agents(posterior, model, "a predictive check")
    held_back = Observations.of(model, observations)
    if any(factors := [isinstance(item.noise.function, Given) for item in held_back]):  # these are no data
        held_back = Observations(
            model, [o for o, factor in zip(held_back, factors, strict=True) if not factor]
        )
    if not len(held_back):
        raise InputError("there are no observations to check; give some that the sampler was not given")
    check_level(level)
    counter = TrueCounts(agents, held_back)
    usable, n_chains = counter.usable_draws(), len(agents.population)
    chosen = usable[spread(len(usable), draws)]
    chain, draw = np.repeat(np.arange(n_chains), len(chosen)), np.tile(chosen, n_chains)
    check_limit("memory_bytes", 32.0 * len(chain) * len(held_back), "the check", "use fewer draws")
    values = {name: column[chain, draw] for name, column in posterior.parameters.items()}
    noises = noises_of(held_back, values, len(chain))
    for_paths, for_noise = seed_sequence(seed).spawn(2)
    counts = counter.draw(
        chain, draw, values=values, seed=for_paths, jobs=jobs, executor=executor, progress=progress
    )

    rng, rows, surprise = np.random.default_rng(for_noise), [], np.zeros(len(chain) + 1)
    real = any(noise.family in REAL for noise in noises)
    replicates = np.empty(counts.shape, dtype=float if real else np.int64)
    for index, (item, noise) in enumerate(zip(held_back, noises, strict=True)):
        true = counts[:, index] if item.is_detector else counts[:, index].astype(np.int64)
        row, replicates[:, index], more = _judge_one(noise, true, level, rng)
        rows.append(row)
        surprise += more
    # The real data and the replicates are ranked by one rule, so that under the model they are exchangeable.
    p_value = float((surprise >= surprise[0] - 1e-9).mean())
    if all(noise.function is not None for noise in noises):
        p_value = math.nan
    predictions = pd.DataFrame(rows)
    table = held_back.to_frame().rename(columns={name: f"{name}_" for name in predictions}).join(predictions)
    notes = [] if posterior.converged else ["The posterior has not converged, so this check is unreliable."]
    return PredictiveCheck(table, replicates, level, p_value, tuple(notes + caveats(posterior, model)))
