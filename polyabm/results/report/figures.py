"""Charts of populations, parameters and chains."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from abm_models.runtime.convergence import autocorrelation
from abm_models.support.pages import colour, new_figure, plot_label
from polyabm.results.places import arrange
from polyabm.results.reading import AgentView, central_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_KINDS = 8  # one for each colour
_MOST_POINTS = 2000  # of one chain's trace
_COLUMNS = 3


def wrapped(count: int, columns: int, width: float, height: float, margin: float = 0) -> tuple["Figure", Any]:
    """A figure and its `count` panels, in rows of the given `height`."""
    rows = math.ceil(count / columns)
    figure, axes = new_figure(rows, columns, (width, margin + height * rows))
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, axes.flat[:count]


def small_multiples(
    panels: Mapping[str, Any], draw: Callable[[Any, Any], None], x_label: str, height: float = 2.0
) -> "Figure":
    """A titled panel for each entry, with one legend for whatever the first panel labelled."""
    columns = 2 if len(panels) == 4 else min(len(panels), _COLUMNS)
    figure, axes = wrapped(len(panels), columns, 6.0 if columns == 1 else 9.5, height, margin=0.7)
    for index, (axis, (title, content)) in enumerate(zip(axes, panels.items(), strict=True)):
        draw(axis, content)
        axis.set_title(plot_label(title, 40), fontsize=9, loc="left")
        if index >= len(panels) - columns:
            axis.set_xlabel(x_label, fontsize=9)
    handles, labels = axes[0].get_legend_handles_labels()
    if 0 < len(labels) <= MOST_KINDS:
        figure.legend(
            handles, labels, loc="outside lower center", ncols=len(labels), fontsize=8, frameon=False
        )
    return figure


def draw_population(agents: AgentView, truth: np.ndarray) -> "Figure":
    """Medians and bands. `truth` is (time, states), and NaN where unknown."""
    counts = agents.population.reshape(-1, *agents.population.shape[2:])
    totals, times = arrange(truth, agents.space, ()), agents.times
    # A band over a single time would have no width.
    span = times if len(times) > 1 else times[0] + np.array([-0.25, 0.25])

    def panel(axis: Any, kind: int) -> None:
        for level, opacity in ((0.9, 0.18), (0.5, 0.35)):
            ends = central_interval(counts[..., kind], level)
            lower, median, upper = np.broadcast_to(ends, (3, len(span)))
            axis.fill_between(
                span, lower, upper, color=colour(kind), alpha=opacity, lw=0, label=f"{level:.0%}"
            )
        axis.plot(span, median, color=colour(kind), label="median")
        if not np.isnan(totals).all():
            axis.plot(times, totals[:, kind], ".--", color="black", lw=0.8, markersize=4, label="truth")
        if agents.forecast_from is not None:
            axis.axvline(agents.forecast_from, color="#555555", ls=":", label="start of the forecast")
        axis.locator_params(axis="x" if (counts[..., kind] % 1).any() else "both", integer=True)
        axis.set_ylim(bottom=0 if counts[..., kind].min() >= 0 else None)

    return small_multiples({name: k for k, name in enumerate(agents.kinds[:MOST_KINDS])}, panel, "time", 2.8)


def draw_histograms(quantities: Mapping[str, np.ndarray]) -> "Figure":
    """The pooled distribution of each (chain, draw) quantity, with each chain's outline over it."""

    def panel(axis: Any, chains: np.ndarray) -> None:
        low, high = float(chains.min()), float(chains.max())
        if max(-low, high) < 2**50 and np.array_equal(chains, np.rint(chains)):
            width = math.ceil((high - low + 1) / 30)  # a whole number, or some bins would spike
            bins = np.arange(low - 0.5, high + width, width)
            axis.locator_params(axis="x", integer=True, nbins=6)
        else:
            margin = 1e-9 * max(abs(low), abs(high))
            bins = np.linspace(low - margin, high + margin, 31)
            axis.locator_params(axis="x", nbins=5)
        axis.stairs(np.histogram(chains, bins)[0] / chains.size, bins, fill=True, color="#cccccc")
        for index, chain in enumerate(chains[:MOST_KINDS]):
            shares = np.histogram(chain, bins)[0] / chain.size
            axis.stairs(shares, bins, color=colour(index), lw=0.8, label=f"chain {index}")
        axis.set_yticks([])
        axis.spines["left"].set_visible(False)

    return small_multiples(quantities, panel, "", 1.8)


def draw_traces(quantities: Mapping[str, np.ndarray]) -> "Figure":
    """Each chain's draws in order."""

    def panel(axis: Any, chains: np.ndarray) -> None:
        draws = np.arange(0, chains.shape[1], math.ceil(chains.shape[1] / _MOST_POINTS))
        for index, chain in enumerate(chains):
            axis.plot(draws, chain[draws], color=colour(index), lw=0.6, alpha=0.7, label=f"chain {index}")

    return small_multiples(quantities, panel, "draw", 1.6)


def draw_autocorrelations(quantities: Mapping[str, np.ndarray]) -> "Figure":
    """The paper's autocorrelation (its figure 3), out to twice the lag at which the slowest has faded."""
    curves = {name: autocorrelation(chains) for name, chains in quantities.items()}
    faded = max(int(np.logical_and.accumulate(curve > 0.05).sum()) for curve in curves.values())

    def panel(axis: Any, curve: np.ndarray) -> None:
        shown = curve[: max(2 * faded, 20) + 1]
        axis.axhline(0, color="#888888", lw=0.7)
        axis.plot(shown, color=colour(0))
        axis.set_ylim(min(-0.15, np.nan_to_num(shown).min() - 0.05), 1.05)
        axis.locator_params(axis="x", integer=True, nbins=6)

    return small_multiples(curves, panel, "lag, in draws", 1.35)
