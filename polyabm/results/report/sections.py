"""The report's sections, as blocks of a page, and the shorter view for notebooks."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from abm_models.runtime.convergence.verdict import FAILURES, PROBE, RARE, STILL, Verdict, probes
from abm_models.support import pages
from polyabm.results import reading
from polyabm.results.record import GIVEN, PATH_PROBE, PREFIX
from polyabm.results.report import agents, figures, histories, priors
from polyabm.results.report.truth import align_truth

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
_ROLES = {"parameter": "Parameters", "derived": "Derived quantities", "statistic": "Statistics"}
_SHARES = {"time_share": "share of the time", "change_share": "share of the changes"}
_TONES: dict[str, pages.Tone] = {RARE: "warn", STILL: "warn", **dict.fromkeys(FAILURES, "bad")}


class Report:
    """What a posterior's tree and verdict show. The methods of `Posterior` describe the arguments."""

    def __init__(self, tree: xr.DataTree, verdict: Verdict) -> None:
        self.tree, self.verdict, self.table = tree, verdict, verdict.table
        noun = "Forecast" if "forecast_from" in tree.attrs else "Posterior"
        self.title = f"{noun} for {tree.attrs['model']}" if "model" in tree.attrs else noun
        groups = reading.quantities(tree)
        if (final_map := reading.final_map(tree)) is not None:
            groups["probe"] = [probes(final_map)]
        # The (chain, draw) draws of every row of the summary, and the rows' names by role.
        self.draws = {
            n: g.draws[..., i] for found in groups.values() for g in found for i, n in enumerate(g.names)
        }
        self.roles = {role: [n for group in found for n in group.names] for role, found in groups.items()}
        # The sampler stores its probes as statistics, but their values estimate nothing.
        self.roles["statistic"] = [n for n in self.roles["statistic"] if n.partition("[")[0] != PATH_PROBE]

    def key_rows(self, most: int) -> pd.DataFrame:
        """Parameters, statistics and final populations, always joined by the quantities that mixed worst."""
        table, populations = self.table, self.roles["population"]
        n_final = len(populations) // self.tree["posterior"].sizes.get("time", 1)
        usual = [name for role in _ROLES for name in self.roles[role]]
        usual += populations[len(populations) - n_final :]
        worst = [table.index[table["status"] == status][:1] for status in FAILURES]
        worst += [table["r_hat"].dropna().nlargest(1).index, table["ess_bulk"].dropna().nsmallest(1).index]
        chosen = list(dict.fromkeys([name for names in worst for name in names] + usual))[:most]
        return table[table.index.isin(chosen)]

    def blocks(self, truth: Any, regions: Mapping[str, Any], answers: Sequence[Any]) -> Iterator[str]:
        """The whole page."""
        yield self._banner()
        if "hidden_series" in self.tree.attrs and not (regions or answers):
            yield from agents.series_section(view := reading.agents(self.tree, ""), align_truth(truth, view))
        elif self.roles["population"] or truth is not None or regions or answers:
            view = reading.agents(
                self.tree, "drawing the truth" if truth is not None else "a manager's question"
            )
            yield from agents.sections(view, align_truth(truth, view), "individuals" in self.tree.children)
            yield from agents.questions(self.tree, view, regions, answers)
        yield from histories.section(self.tree)
        for role, title in _ROLES.items():
            if self.roles[role]:
                yield from _estimate_section(title, self.table.loc[self.roles[role]], self.draws)
        yield from priors.section(self.tree)
        yield from self._convergence_section()
        yield from _disputed_section(self.verdict)
        yield from _chain_sections(self.key_rows(_MOST_PANELS), self.draws)
        yield from self._run_section()

    def notebook_blocks(self) -> Iterator[str]:
        """The verdict, the main rows of the summary, and the moves."""
        key = self.key_rows(_MOST_PANELS)
        yield pages.paragraph(f"{self.title}: {reading.describe(self.tree)}")
        yield self._banner()
        yield _diagnostics_table(key, intervals=True)
        if len(key) < len(self.table):
            yield pages.paragraph(f"summary() has all {len(self.table):,} quantities.")
        yield from _moves_table(reading.moves(self.tree))

    def _banner(self) -> str:
        verdict = self.verdict
        qualified = self.tree.attrs["interrupted"] or (self.table["status"] == STILL).any()
        tone: pages.Tone = "bad" if not verdict.converged else "warn" if qualified else "good"
        return pages.banner(tone, verdict.headline, verdict.problems + verdict.notes)

    def _convergence_section(self) -> Iterator[str]:
        key, targets = self.key_rows(_MOST_KEY_ROWS), reading.targets(self.tree)
        yield pages.heading("Gelman-Rubin table")
        yield pages.paragraph(
            "Gelman-Rubin and R-hat compare the halves of all the chains, and come close to 1 when they "
            "agree. An effective sample size (ESS) is the number of independent draws that the chains are "
            f"worth. Every quantity that varies needs an R-hat below {targets.r_hat:g}, and bulk and tail "
            f"ESS of at least {targets.ess:g}."
        )
        yield _diagnostics_table(key)
        if any(name.startswith(PROBE) for name in self.table.index):
            yield pages.paragraph(
                f"Each {PROBE} is a total of the final map with arbitrary weights. Its value means nothing; "
                f"it shows whether the agents' positions mix. A {PATH_PROBE} does the same for earlier times."
            )
        if len(key) < len(self.table):
            summary, shown = _first_rows(self.table, "quantities")
            yield pages.folded(summary, _diagnostics_table(shown))

    def _run_section(self) -> Iterator[str]:
        tree = self.tree
        # Settings are shown in full: a seed must not be rounded or grouped.
        entries: list[tuple[str, Any]] = [
            (key.removeprefix(PREFIX), value if isinstance(value, float) else str(value))
            for key, value in reading.settings(tree).items()
            if key != GIVEN
        ]
        if "observed_data" in tree.children:
            entries.append(("observations", tree["observed_data"].sizes["observation"]))
        seconds, ess = tree["sample_stats"].attrs["sampling_cpu_seconds"], self.table["ess_bulk"].min()
        if seconds > 0:
            entries.append(("CPU-seconds after warm-up", seconds))
            entries.append(("least bulk ESS per CPU-second", ess / seconds))
        if "log_likelihood" in tree.children:
            entries.append(("log_likelihood", tree["log_likelihood"].attrs["meaning"]))
        yield pages.heading("The run")
        yield pages.facts([*entries, ("polyabm version", tree.attrs["inference_library_version"])])
        by_chain = {
            str(name).replace("_", " "): values.to_numpy().reshape(len(values), -1).mean(axis=1)
            for name, values in tree["sample_stats"].data_vars.items()
        }
        if by_chain:
            frame = pd.DataFrame(by_chain).rename(index="chain {}".format).T
            yield pages.table(frame.rename_axis("mean over the run"))
        yield from _moves_table(reading.moves(tree))


def _decimals(values: pd.Series, form: str) -> list[Any]:
    return [format(value, form) if np.isfinite(value) else value for value in values]


def _estimates(rows: pd.DataFrame) -> pd.DataFrame:
    rounded = rows.assign(mcse_mean=[pages.number(error, 2) for error in rows["mcse_mean"]])
    return rounded[list(_ESTIMATES)].rename(columns=_ESTIMATES)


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


def _moves_table(moves: pd.DataFrame) -> Iterator[str]:
    if len(moves):
        shown = {title: _decimals(moves[column], ".0%") for column, title in _SHARES.items()}
        yield pages.table(pd.DataFrame({**shown, "why it ran": moves["reason"]}))
        if moves.attrs.get("why"):
            yield pages.paragraph(moves.attrs["why"])


def _estimate_section(title: str, rows: pd.DataFrame, draws: dict[str, np.ndarray]) -> Iterator[str]:
    yield pages.heading(title)
    yield pages.table(_estimates(rows.iloc[:_MOST_KEY_ROWS]))
    if len(rows) > _MOST_KEY_ROWS:
        summary, shown = _first_rows(rows, title.lower())
        yield pages.folded(summary, pages.table(_estimates(shown)))
    if varied := rows.index[rows["sd"] > 0][:_MOST_PANELS].tolist():
        yield pages.picture(
            figures.draw_histograms({name: draws[name] for name in varied}),
            f"Histograms of the {title.lower()}",
            "All draws in grey, and each chain's as an outline. The outlines should agree.",
        )


def _disputed_section(verdict: Verdict) -> Iterator[str]:
    if len(verdict.cells):
        yield pages.heading("Cells that the chains dispute")
        shown = verdict.cells.iloc[:_MOST_KEY_ROWS]
        yield pages.paragraph(
            "The share of each chain's draws in which the cell holds an agent at the last time "
            f"({len(shown):,} of {len(verdict.cells):,} cells). The map cannot be trusted there."
        )
        yield pages.table(shown)


def _chain_sections(key: pd.DataFrame, draws: dict[str, np.ndarray]) -> Iterator[str]:
    if finite := {name: draws[name] for name in key.index[np.isfinite(key["mean"])]}:
        yield pages.heading("Traces")
        caption = "Chains that mix overlap, with no trend and no flat stretch."
        yield pages.picture(figures.draw_traces(finite), "Traces of the chains", caption)
    if varied := {name: draws[name] for name in key["r_hat"].dropna().index}:
        yield pages.heading("Autocorrelations")
        caption = (
            "Averaged over the chains. Each should fall to zero within a small part of a chain's length."
        )
        yield pages.picture(figures.draw_autocorrelations(varied), "Autocorrelations", caption)
