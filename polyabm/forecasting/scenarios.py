"""A forecast under a cull, or another change, beside one without it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from abm_models import Model
from abm_models.support import pages
from abm_models.support.errors import InputError, check_level
from abm_models.support.files import PathLike
from abm_models.support.parallel import Seed, seed_sequence
from polyabm.forecasting.culls import Cull
from polyabm.forecasting.future import CULLED, Change, forecast
from polyabm.results import Posterior, reading
from polyabm.results.answers.standing import mean_and_error
from polyabm.results.report.figures import MOST_KINDS, small_multiples

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIDES = ("baseline", "scenario")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Two forecasts from the same draws: the `baseline`, and the `scenario`. Each is a `Posterior`.

    `table` has a row for each new time and kind. For each side it has the population's mean, the ends of its
    interval of probability `level`, and the probability that it is gone. `difference` is the scenario's mean
    less the baseline's, and `error` its Monte Carlo error.
    """

    baseline: Posterior
    scenario: Posterior
    table: pd.DataFrame
    level: float
    notes: tuple[str, ...]

    def plot(self) -> "Figure":
        """Each population through time on both sides, as its median, its mean and its band."""
        sides = [reading.agents(getattr(self, side).data, "") for side in _SIDES]
        times, start = sides[0].times, self.table.index.get_level_values("time").min() - 1

        def panel(axis: Any, kind: int) -> None:
            for index, (name, agents) in enumerate(zip(_SIDES, sides, strict=True)):
                counts = agents.population[..., kind].reshape(-1, len(times))
                lower, median, upper = reading.central_interval(counts, self.level)[:, times >= start * index]
                own = times[times >= start * index]
                axis.fill_between(own, lower, upper, color=pages.colour(index), alpha=0.2, lw=0)
                axis.plot(own, median, color=pages.colour(index), label=name)
                axis.plot(own, counts.mean(axis=0)[-len(own) :], color=pages.colour(index), ls="--", lw=0.9)
            axis.axvline(start, color="#555555", ls=":", label="start of the forecast")
            axis.locator_params(integer=True)
            axis.set_ylim(bottom=0)

        return small_multiples(
            {k: at for at, k in enumerate(sides[0].kinds[:MOST_KINDS])}, panel, "time", 2.6
        )

    @property
    def _at_last(self) -> pd.DataFrame:
        times = self.table.index.get_level_values("time")
        return self.table[times == times.max()]

    def _blocks(self) -> Iterator[str]:
        yield pages.subheading("What would the scenario change?")
        yield pages.paragraph(
            "A forecast under the scenario, beside a baseline without it, from the same draws."
        )
        yield pages.bullets(self.notes)
        caption = f"Each population's median, its mean (dashed) and its {100 * self.level:g}% interval."
        yield pages.picture(self.plot(), "The scenario beside the baseline", caption)
        last, every = (
            t.reset_index().round({"error": 4}).rename(columns=lambda c: c.replace("_", " "))
            for t in (self._at_last, self.table)
        )
        yield pages.table(last, index=False)
        if len(every) > len(last):
            yield pages.folded("The same at every time", pages.table(every, index=False))

    def report(self, path: PathLike) -> Path:
        """Write the notes, the plot and the table as a self-contained HTML page."""
        return pages.write_page(path, "Two forecasts", self._blocks(), reading.describe(self.baseline.data))

    def __repr__(self) -> str:
        last = self._at_last.T.to_string(float_format=pages.number)
        return "\n".join(["The scenario beside the baseline:", last, *(f"- {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        return pages.fragment(self._blocks())


def _table(sides: Sequence[Posterior], steps: int, level: float) -> pd.DataFrame:
    columns, counts = dict[str, Any](), []
    for name, side in zip(_SIDES, sides, strict=True):
        agents = reading.agents(side.data, "")
        counts.append(agents.population[:, :, -steps:].reshape(*agents.population.shape[:2], -1))
        bands = (
            side.bands(level).iloc[-counts[-1].shape[2] :].assign(gone=(counts[-1] == 0).mean(axis=(0, 1)))
        )
        columns |= {f"{name}_{column}": bands[column] for column in ("mean", "lower", "upper", "gone")}
    difference, error = mean_and_error(counts[1] - counts[0])
    return pd.DataFrame(columns).assign(difference=difference, error=error)


def compare_forecasts(
    posterior: Posterior,
    model: Model,
    steps: int,
    *,
    cull: Cull | Sequence[Cull] | None = None,
    parameters: Mapping[str, Change] | None = None,
    changed_model: Model | None = None,
    level: float = 0.9,
    seed: Seed = None,
    **options: Any,
) -> Comparison:
    """Forecast `steps` steps twice from the same draws: as `model` is, and under a scenario.

    The scenario is a `cull`, changed `parameters` as for `forecast`, a `changed_model`, or any of them
    together. `options` go to `forecast`: `draws`, `jobs`, `executor` and `progress`.
    """
    if not (cull or parameters or changed_model is not None):
        raise InputError("there is no scenario to compare; give a cull, parameters or a changed_model")
    check_level(level)
    seeds = seed_sequence(seed)
    one, other = (np.random.SeedSequence(seeds.entropy, spawn_key=seeds.spawn_key) for _ in _SIDES)
    changed = model if changed_model is None else changed_model
    scenario = forecast(posterior, changed, steps, cull=cull, parameters=parameters, seed=one, **options)
    baseline = forecast(posterior, model, steps, seed=other, **options)
    notes = [note for note in reading.notes(scenario.data) if note not in reading.notes(posterior.data)]
    if CULLED in scenario.statistics:
        lower, _, upper = reading.central_interval((culled := scenario.statistics[CULLED]).ravel(), level)
        notes.append(f"The cull takes {culled.mean():,.1f} agents on average ({lower:,} to {upper:,}).")
    if not posterior.converged:
        notes.insert(0, "The posterior has not converged, so this is unreliable.")
    return Comparison(baseline, scenario, _table([baseline, scenario], steps, level), level, tuple(notes))
