"""The report's sections, as blocks of a page, and the shorter view for notebooks."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from abm_models.runtime.convergence.verdict import FAILURES, PROBE, RARE, STILL, Verdict, probes
from abm_models.support import pages
from abm_models.support.errors import InputError
from abm_models.support.files import PathLike
from polyabm.results import Posterior, reading
from polyabm.results.reading import AgentView
from polyabm.results.record import PATH_PROBE, PREFIX
from polyabm.results.report import charts
from polyabm.results.report.maps import MOST_KINDS, Scene, draw_history, draw_map
from polyabm.results.report.truth import align_truth

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_MOST_KEY_ROWS = 24
_MOST_ROWS = 2000
_ESTIMATES = {
    "mean": "mean",
    "mcse_mean": "± Monte Carlo",
    "sd": "sd",
    "q5": "5%",
    "median": "median",
    "q95": "95%",
}
_TONES: dict[str, pages.Tone] = {RARE: "warn", STILL: "warn", **dict.fromkeys(FAILURES, "bad")}


def _forecast_from(posterior: Posterior) -> int | None:
    return posterior.data.attrs.get("forecast_from")


def plot_map(posterior: Posterior, truth: Any = None, time: int | None = None) -> "Figure":
    """See `Posterior.plot_map`."""
    agents = reading.agents(posterior.data, "a map")
    scene = Scene.of(agents, align_truth(truth, agents))
    if time is not None and time not in scene.times.tolist():
        raise InputError(
            f"there is no map at time {time!r}; choose from {scene.times[0]} to {scene.times[-1]}"
        )
    return draw_map(scene, -1 if time is None else int(time - scene.times[0]))


def plot_population(posterior: Posterior, truth: Any = None) -> "Figure":
    """See `Posterior.plot_population`."""
    agents = reading.agents(posterior.data, "a plot of the populations")
    return charts.draw_population(agents, align_truth(truth, agents), _forecast_from(posterior))


def _banner(posterior: Posterior) -> str:
    verdict = posterior.verdict
    qualified = posterior.interrupted or (verdict.table["status"] == STILL).any()
    tone: pages.Tone = "bad" if not verdict.converged else "warn" if qualified else "good"
    return pages.banner(tone, verdict.headline, verdict.problems + verdict.notes)


def _all_draws(posterior: Posterior) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    """The (chain, draw) draws of every row of the summary, and the rows' names by role."""
    groups = reading.quantities(posterior.data)
    if (final_map := reading.final_map(posterior.data)) is not None:
        groups["probe"] = [probes(final_map)]
    draws = {n: g.draws[..., i] for found in groups.values() for g in found for i, n in enumerate(g.names)}
    roles = {role: [n for group in found for n in group.names] for role, found in groups.items()}
    # The sampler stores its probes as statistics, but their values estimate nothing.
    roles["statistic"] = [name for name in roles["statistic"] if name.partition("[")[0] != PATH_PROBE]
    return draws, roles


def _key_names(posterior: Posterior, roles: dict[str, list[str]], most: int) -> list[str]:
    """Parameters, statistics and final populations, always joined by the quantities that mixed worst."""
    table = posterior.verdict.table
    n_final = len(roles["population"]) // posterior.data["posterior"].sizes.get("time", 1)
    usual = (
        roles["parameter"] + roles["statistic"] + roles["population"][len(roles["population"]) - n_final :]
    )
    worst = [table.index[table["status"] == status][:1] for status in FAILURES]
    worst += [table["r_hat"].dropna().nlargest(1).index, table["ess_bulk"].dropna().nsmallest(1).index]
    chosen = list(dict.fromkeys([name for names in worst for name in names] + usual))[:most]
    return table.index[table.index.isin(chosen)].tolist()


def main_estimates(posterior: Posterior, most: int) -> pd.DataFrame:
    """The rows of the summary that matter most: all the parameters, and up to `most` others."""
    roles = _all_draws(posterior)[1]
    return posterior.verdict.table.loc[_key_names(posterior, roles, len(roles["parameter"]) + most)]


def _decimals(values: pd.Series, form: str) -> list[Any]:
    return [format(value, form) if np.isfinite(value) else value for value in values]


def _estimates(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(mcse_mean=[pages.number(e, 2) for e in rows["mcse_mean"]])[list(_ESTIMATES)].rename(
        columns=_ESTIMATES
    )


def _diagnostics_table(rows: pd.DataFrame, intervals: bool = False) -> str:
    shown = _estimates(rows)[["mean", "± Monte Carlo", "sd", *(("5%", "95%") if intervals else ())]]
    for title, column, form in (
        ("Gelman-Rubin", "gelman_rubin", ".4f"),
        ("ESS", "ess_variogram", ",.0f"),
        ("R-hat", "r_hat", ".4f"),
        ("bulk ESS", "ess_bulk", ",.0f"),
        ("tail ESS", "ess_tail", ",.0f"),
    ):
        shown[title] = _decimals(rows[column], form)
    shown["status"] = rows["status"]
    return pages.table(shown, tones=[_TONES.get(status) for status in rows["status"]])


def _first_rows(rows: pd.DataFrame, noun: str) -> tuple[str, pd.DataFrame]:
    if len(rows) <= _MOST_ROWS:
        return f"All {len(rows):,} {noun}", rows
    return f"The first {_MOST_ROWS:,} of {len(rows):,} {noun}", rows.iloc[:_MOST_ROWS]


def _agent_sections(posterior: Posterior, agents: AgentView, truth: np.ndarray) -> Iterator[str]:
    scene, space = Scene.of(agents, truth), agents.space
    caption = "The mean number of agents, over all draws."
    if len(scene.places) == 2:
        caption += " Colour follows the logarithm of the mean; white is anything below the scale."
    elif agents.draws.graph is not None and not np.isnan(truth).all():
        caption += " The area of a dot follows the true count."
    if summed := [name for name in space.names if name not in (space.kind, *scene.places)]:
        caption += f" Summed over {', '.join(summed)}."
    if len(agents.kinds) > MOST_KINDS:
        caption += f" Only the first {MOST_KINDS} of {len(agents.kinds)} kinds are drawn."
    yield pages.heading("Where the agents are")
    yield pages.picture(draw_map(scene, -1), f"Posterior map at time {scene.times[-1]}", caption)
    if (history := draw_history(scene)) is not None:
        yield pages.picture(history, "Posterior maps through time", "The same, through time.")
    yield pages.heading("Populations")
    yield pages.picture(
        charts.draw_population(agents, truth, _forecast_from(posterior)),
        "Population bands",
        f"The number of agents at each time: {', '.join(agents.kinds[:MOST_KINDS])}.",
    )


def _estimate_section(title: str, rows: pd.DataFrame, draws: dict[str, np.ndarray]) -> Iterator[str]:
    yield pages.heading(title)
    yield pages.table(_estimates(rows.iloc[:_MOST_KEY_ROWS]))
    if len(rows) > _MOST_KEY_ROWS:
        summary, shown = _first_rows(rows, title.lower())
        yield pages.folded(summary, pages.table(_estimates(shown)))
    if varied := rows.index[rows["sd"] > 0][:_MOST_PANELS].tolist():
        yield pages.picture(
            charts.draw_histograms({name: draws[name] for name in varied}),
            f"Histograms of the {title.lower()}",
            "All draws in grey, and each chain's as an outline. The outlines should agree.",
        )


def _convergence_section(posterior: Posterior, key: list[str]) -> Iterator[str]:
    verdict, attributes = posterior.verdict, posterior.data.attrs
    yield pages.heading("Gelman-Rubin table")
    yield pages.paragraph(
        "Gelman-Rubin and R-hat compare the halves of all the chains, and come close to 1 when they agree. "
        "An effective sample size (ESS) is the number of independent draws that the chains are worth. "
        f"Every quantity that varies needs an R-hat below {attributes['target_r_hat']:g}, and bulk and tail "
        f"ESS of at least {attributes['target_ess']:g}."
    )
    yield _diagnostics_table(verdict.table.loc[key])
    if any(name.startswith(PROBE) for name in verdict.table.index):
        yield pages.paragraph(
            f"Each {PROBE} is a total of the final map with arbitrary weights. Its value means nothing; it "
            f"shows whether the agents' positions mix. A {PATH_PROBE} does the same for earlier times."
        )
    if len(key) < len(verdict.table):
        summary, shown = _first_rows(verdict.table, "quantities")
        yield pages.folded(summary, _diagnostics_table(shown))


def _disputed_section(verdict: Verdict) -> Iterator[str]:
    if len(verdict.cells):
        yield pages.heading("Cells that the chains dispute")
        shown = verdict.cells.iloc[:_MOST_KEY_ROWS]
        yield pages.paragraph(
            "The share of each chain's draws in which the cell holds an agent at the last time "
            f"({len(shown):,} of {len(verdict.cells):,} cells). The map cannot be trusted there."
        )
        yield pages.table(shown)


def _chain_sections(table: pd.DataFrame, draws: dict[str, np.ndarray], key: list[str]) -> Iterator[str]:
    if finite := {name: draws[name] for name in key if np.isfinite(table.at[name, "mean"])}:
        yield pages.heading("Traces")
        caption = "Chains that mix overlap, with no trend and no flat stretch."
        yield pages.picture(charts.draw_traces(finite), "Traces of the chains", caption)
    if varied := {name: draws[name] for name in key if not np.isnan(table.at[name, "r_hat"])}:
        yield pages.heading("Autocorrelations")
        caption = (
            "Averaged over the chains. Each should fall to zero within a small part of a chain's length."
        )
        yield pages.picture(charts.draw_autocorrelations(varied), "Autocorrelations", caption)


def _run_section(posterior: Posterior) -> Iterator[str]:
    tree = posterior.data
    # Settings are shown in full: a seed must not be rounded or grouped.
    entries: list[tuple[str, Any]] = [
        (key.removeprefix(PREFIX), value if isinstance(value, float) else str(value))
        for key, value in reading.settings(tree).items()
    ]
    if "observed_data" in tree.children:
        entries.append(("observations", tree["observed_data"].sizes["observation"]))
    seconds, ess = (
        tree["sample_stats"].attrs["sampling_cpu_seconds"],
        posterior.verdict.table["ess_bulk"].min(),
    )
    if seconds > 0:
        entries += [("CPU-seconds after warm-up", seconds), ("least bulk ESS per CPU-second", ess / seconds)]
    yield pages.heading("The run")
    yield pages.facts([*entries, ("polyabm version", tree.attrs["inference_library_version"])])
    by_chain = {
        str(name).replace("_", " "): values.to_numpy().reshape(len(values), -1).mean(axis=1)
        for name, values in tree["sample_stats"].data_vars.items()
    }
    if by_chain:
        frame = pd.DataFrame(by_chain).rename(index="chain {}".format).T
        yield pages.table(frame.rename_axis("mean over the run"))


def _blocks(posterior: Posterior, truth: Any) -> Iterator[str]:
    yield _banner(posterior)
    (draws, roles), table = _all_draws(posterior), posterior.verdict.table
    if roles["population"] or truth is not None:
        agents = reading.agents(posterior.data, "drawing the truth")
        yield from _agent_sections(posterior, agents, align_truth(truth, agents))
    for role, title in (("parameter", "Parameters"), ("statistic", "Statistics")):
        if roles[role]:
            yield from _estimate_section(title, table.loc[roles[role]], draws)
    yield from _convergence_section(posterior, _key_names(posterior, roles, _MOST_KEY_ROWS))
    yield from _disputed_section(posterior.verdict)
    yield from _chain_sections(table, draws, _key_names(posterior, roles, _MOST_PANELS))
    yield from _run_section(posterior)


def _title(posterior: Posterior) -> str:
    noun = "Posterior" if _forecast_from(posterior) is None else "Forecast"
    model = posterior.data.attrs.get("model")
    return noun if model is None else f"{noun} for {model}"


def write_report(posterior: Posterior, path: PathLike, truth: Any = None) -> Path:
    """See `Posterior.report`."""
    return pages.write_page(
        path, _title(posterior), _blocks(posterior, truth), reading.describe(posterior.data)
    )


def notebook_view(posterior: Posterior) -> str:
    """The verdict and the main rows of the summary, as HTML."""
    table = posterior.verdict.table
    key = _key_names(posterior, _all_draws(posterior)[1], _MOST_PANELS)
    blocks = [
        pages.paragraph(f"{_title(posterior)}: {reading.describe(posterior.data)}"),
        _banner(posterior),
        _diagnostics_table(table.loc[key], intervals=True),
    ]
    if len(key) < len(table):
        blocks.append(pages.paragraph(f"summary() has all {len(table):,} quantities."))
    return pages.fragment(blocks)
