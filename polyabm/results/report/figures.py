"""Maps of the agents (on a grid, a graph or a line), and charts of populations, parameters and chains."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from abm_models.language.states import StateSpace
from abm_models.runtime.convergence import autocorrelation
from abm_models.support.pages import colour, new_figure, plot_label
from polyabm.results.reading import AgentView, central_interval
from polyabm.results.record import place_coordinates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_KINDS = 8  # one for each colour
_INKS = ("#2f86ff", "#ff5340")  # for up to two kinds on one grid: light enough to stay legible when blended
_LOG_RANGE = (3, 100)  # the least and greatest ratio of the strongest mean to the faintest that is coloured
_MOST_DOTS = 4000
_MOST_POINTS = 2000  # of one chain's trace
_COLUMNS = 3


def arrange(counts: np.ndarray, space: StateSpace, places: tuple[str, ...]) -> np.ndarray:
    """(..., states) as (..., kind, *places), summed over any other coordinate."""
    lead = counts.shape[:-1]
    kept = [len(lead) + space.names.index(name) for name in (space.kind, *places) if name is not None]
    ordered = np.moveaxis(counts.reshape(*lead, *space.shape), kept, range(len(lead), len(lead) + len(kept)))
    summed = ordered.sum(axis=tuple(range(len(lead) + len(kept), ordered.ndim)))
    return summed if space.kind is not None else np.expand_dims(summed, len(lead))


@dataclass(frozen=True)
class Scene:
    """Means and true counts, each (time, kind, *places), with what is needed to label them."""

    agents: AgentView
    places: tuple[str, ...]
    times: np.ndarray
    mean: np.ndarray
    truth: np.ndarray  # NaN where unknown

    @classmethod
    def of(cls, agents: AgentView, truth: np.ndarray) -> "Scene":
        """At every time that has a mean. These always run on to the last."""
        places, mean = place_coordinates(agents.space), agents.draws.occupancy_mean
        if mean is None:
            mean = agents.draws.final_occupancy.mean(axis=(0, 1))[None]
        mean = mean[np.isfinite(mean).all(axis=1)]  # a forecast may know no means from before its start
        mean, truth = (arrange(c[-len(mean) :], agents.space, places)[:, :MOST_KINDS] for c in (mean, truth))
        return cls(agents, places, agents.times[-len(mean) :], mean, truth)

    @property
    def kinds(self) -> list[str]:
        return [plot_label(kind) for kind in self.agents.kinds[:MOST_KINDS]]

    def ink(self, kind: int) -> str:
        """The colour in which a kind's mean is shaded."""
        blended = len(self.places) == 2 and len(self.kinds) <= len(_INKS)
        return _INKS[kind] if blended else colour(kind)

    def label_axis(self, axis: Any, place: int) -> None:
        """Name one of Matplotlib's x or y axes after a coordinate, and tick it with that one's labels."""
        name = self.places[place]
        labels = self.agents.space.labels[name]
        worded = labels.dtype.kind == "U"
        step = math.ceil(len(labels) / (24 if worded else 8))
        shown = [plot_label(label, 18) for label in labels[::step]]
        upright = worded and axis.axis_name == "x" and sum(map(len, shown)) > 60
        axis.set_ticks(range(0, len(labels), step), shown, rotation=90 if upright else 0)
        axis.set_label_text(plot_label(name), fontsize=9)


def _log_scale(mean: np.ndarray) -> Any:
    from matplotlib.colors import LogNorm

    top = float(mean.max()) or 1.0
    faint = np.clip(np.quantile(mean, 0.25), top / _LOG_RANGE[1], top / _LOG_RANGE[0])
    return LogNorm(faint, top, clip=True)


def _shades(ink: str) -> Any:
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list("kind", ["white", ink]).with_extremes(bad="white")


def _dots(axis: Any, x: Any, y: Any, kind: int, area: Any) -> None:
    axis.scatter(
        x, y, s=area, color=colour(kind), edgecolors="black", linewidths=0.6, zorder=3, clip_on=False
    )


def _grid_panel(axis: Any, scene: Scene, index: int, kinds: range, scale: Any, inches: float) -> None:
    """Several kinds at once multiply their colours, as inks do."""
    mean, truth = scene.mean[index], scene.truth[index]
    inks = [_shades(scene.ink(kind))(scale(np.maximum(mean[kind], scale.vmin)))[..., :3] for kind in kinds]
    square = 1 / 4 <= mean.shape[1] / mean.shape[2] <= 4
    axis.imshow(
        np.prod(inks, axis=0), origin="lower", interpolation="nearest", aspect=1 if square else "auto"
    )
    axis.spines[:].set_visible(True)
    area = min(max(0.55 * 72 * inches / max(mean.shape[1:]), 2.2), 11) ** 2
    for place, kind in enumerate(kinds):
        y, x = np.nonzero(truth[kind] > 0)
        # Kinds that share a cell stand side by side.
        shared = (truth[kinds.start : kinds.stop, y, x] > 0).sum(axis=0) > 1
        _dots(axis, x + shared * 0.35 * (place - (len(kinds) - 1) / 2), y, kind, area)


def _colour_bar(axis: Any, scale: Any, scene: Scene, kind: int, left: float = 1.03) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import LogLocator

    bar = axis.figure.colorbar(
        ScalarMappable(scale, _shades(scene.ink(kind))),
        cax=axis.inset_axes([left, 0, 0.035, 1]),
        ticks=LogLocator(subs=(1, 2, 5)) if isinstance(scale, LogNorm) else None,
        format="%g",
    )
    bar.minorticks_off()
    bar.set_label(f"mean count: {scene.kinds[kind]}", fontsize=9)
    bar.ax.tick_params(labelsize=8)


def _wrapped(
    count: int, columns: int, width: float, height: float, margin: float = 0
) -> tuple["Figure", Any]:
    """A figure and its `count` panels, in rows of the given `height`."""
    rows = math.ceil(count / columns)
    figure, axes = new_figure(rows, columns, (width, margin + height * rows))
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, axes.flat[:count]


def _panels(count: int, height: float) -> tuple["Figure", Any]:
    return _wrapped(1, 1, 6.5, 1.3 * height) if count == 1 else _wrapped(count, 2, 9.5, height)


def _grid_map(scene: Scene, index: int) -> "Figure":
    n_kinds = len(scene.kinds)
    if n_kinds <= len(_INKS):
        scale = _log_scale(scene.mean[index])
        figure, grid = new_figure(size=(6.2 + 0.95 * n_kinds, 6.2))
        axes = [grid[0, 0]]
        _grid_panel(axes[0], scene, index, range(n_kinds), scale, 5.5)
        for kind in range(n_kinds):
            _colour_bar(axes[0], scale, scene, kind, 1.03 + 0.16 * kind)
    else:
        figure, axes = _panels(n_kinds, 4)
        for kind, axis in enumerate(axes):
            scale = _log_scale(scene.mean[index, kind])  # its own, or a common kind would hide a rare one
            _grid_panel(axis, scene, index, range(kind, kind + 1), scale, 3.4)
            _colour_bar(axis, scale, scene, kind)
    for axis in axes:
        scene.label_axis(axis.yaxis, 0)
        scene.label_axis(axis.xaxis, 1)
    return figure


def _node_positions(n_nodes: int, edges: np.ndarray) -> np.ndarray:
    import networkx

    graph = networkx.empty_graph(n_nodes)
    graph.add_edges_from(edges.tolist())
    if networkx.is_connected(graph):
        layout = networkx.kamada_kawai_layout(graph)
    else:
        layout = networkx.spring_layout(graph, seed=0)
    return np.array([layout[node] for node in range(n_nodes)])


def _graph_map(scene: Scene, index: int, edges: np.ndarray) -> "Figure":
    from matplotlib.collections import LineCollection
    from matplotlib.colors import Normalize

    labels = scene.agents.space.labels[scene.places[0]]
    positions, area = _node_positions(len(labels), edges), min(12_000 / len(labels), 380)
    figure, axes = _panels(len(scene.kinds), 4.2)
    for kind, axis in enumerate(axes):
        mean, truth = scene.mean[index, kind], scene.truth[index, kind]
        scale = Normalize(0, float(mean.max()) or 1.0)
        axis.add_collection(
            LineCollection(list(positions[edges]), colors="#999999", linewidths=0.8, zorder=1)
        )
        axis.scatter(
            *positions.T, s=area, c=mean, cmap=_shades(scene.ink(kind)), norm=scale, edgecolors="#666666"
        )
        present = truth > 0
        sizes = area * truth[present] / max(2.5 * truth[present].max(initial=0), 9)
        axis.scatter(*positions[present].T, s=sizes, color="black", linewidths=0)
        if len(labels) <= 40:
            for label, position in zip(labels, positions, strict=True):
                text = plot_label(label, 14)
                axis.annotate(text, position, (0, 12), textcoords="offset points", ha="center", fontsize=7)
        axis.margins(0.1)
        axis.set_axis_off()
        _colour_bar(axis, scale, scene, kind)
    return figure


def _bar_map(scene: Scene, index: int) -> "Figure":
    n_kinds, n_places = scene.mean.shape[1:]
    figure, axes = new_figure(n_kinds, 1, (min(4 + 0.4 * n_places, 9.5), 1 + 1.6 * n_kinds), sharex=True)
    for kind, axis in enumerate(axes.flat):
        mean, truth = scene.mean[index, kind], scene.truth[index, kind]
        if n_places <= 150:
            axis.bar(range(n_places), mean, color=colour(kind), alpha=0.55)
        else:
            axis.fill_between(range(n_places), mean, step="mid", color=colour(kind), alpha=0.55, linewidth=0)
        present = np.flatnonzero(truth > 0)
        _dots(axis, present, truth[present], kind, min(max(1500 / n_places, 4), 36))
        axis.set_title(scene.kinds[kind], fontsize=10, loc="left")
        axis.set_ylabel("mean count", fontsize=9)
    scene.label_axis(axes[-1, 0].xaxis, 0)
    return figure


def _kind_map(scene: Scene, index: int) -> "Figure":
    figure, axes = new_figure(size=(6, 3))
    for kind, (mean, truth) in enumerate(zip(scene.mean[index], scene.truth[index], strict=True)):
        axes[0, 0].bar(kind, mean, color=colour(kind), alpha=0.55)
        _dots(axes[0, 0], kind, truth, kind, 36)
    axes[0, 0].set_xticks(range(len(scene.kinds)), scene.kinds)
    axes[0, 0].set_ylabel("mean count", fontsize=9)
    return figure


def draw_map(scene: Scene, index: int) -> "Figure":
    """The map at one of the scene's times, in the form that suits the model."""
    graph = scene.agents.draws.graph
    if len(scene.places) == 2:
        figure = _grid_map(scene, index)
    elif graph is not None and (graph[0],) == scene.places:
        figure = _graph_map(scene, index, graph[1])
    else:
        figure = _bar_map(scene, index) if scene.places else _kind_map(scene, index)
    known = not np.isnan(scene.truth[index]).all()
    figure.suptitle(f"Time {scene.times[index]}" + ("; dots mark the truth" if known else ""), fontsize=11)
    return figure


def _grid_history(scene: Scene) -> "Figure":
    n_kinds = len(scene.kinds)
    rows = [range(n_kinds)] if n_kinds <= len(_INKS) else [range(k, k + 1) for k in range(n_kinds)]
    indices = np.unique(np.linspace(0, len(scene.times) - 1, 4, endpoint=False).astype(int))
    figure, axes = new_figure(len(rows), len(indices), (2.4 * len(indices), 2.6 * len(rows)))
    for (row, column), axis in np.ndenumerate(axes):
        scale = _log_scale(scene.mean[indices][:, rows[row]])
        _grid_panel(axis, scene, indices[column], rows[row], scale, 2.2)
        whose = "" if len(rows) == 1 else f", {scene.kinds[row]}"
        axis.set(xticks=[], yticks=[])
        axis.set_title(f"time {scene.times[indices[column]]}{whose}", fontsize=9)
    return figure


def _line_history(scene: Scene) -> "Figure":
    from matplotlib.colors import Normalize

    figure, axes = _panels(len(scene.kinds), min(2.2 + 0.1 * scene.mean.shape[2], 3.8))
    extent = (scene.times[0] - 0.5, scene.times[-1] + 0.5, -0.5, scene.mean.shape[2] - 0.5)
    for kind, axis in enumerate(axes):
        mean, truth = scene.mean[:, kind], scene.truth[:, kind]
        scale = Normalize(0, float(mean.max()) or 1.0)
        axis.imshow(mean.T, _shades(scene.ink(kind)), scale, aspect="auto", origin="lower", extent=extent)
        when, where = np.nonzero(truth > 0)
        if len(when) <= _MOST_DOTS:
            most = truth[when, where].max(initial=1)
            area = min(max(130 / max(mean.shape), 1) ** 2, 14 * most, 80) * truth[when, where] / most
            axis.scatter(scene.times[when], where, s=area, color="black", linewidths=0)
        axis.set_xlabel("time", fontsize=9)
        axis.locator_params(axis="x", integer=True)
        scene.label_axis(axis.yaxis, 0)
        _colour_bar(axis, scale, scene, kind)
    return figure


def draw_history(scene: Scene) -> "Figure | None":
    """The maps at earlier times, where there are any and the model has places."""
    if len(scene.times) < 2 or not scene.places:
        return None
    return _grid_history(scene) if len(scene.places) == 2 else _line_history(scene)


def _small_multiples(
    panels: Mapping[str, Any], draw: Callable[[Any, Any], None], x_label: str, height: float = 2.0
) -> "Figure":
    """A titled panel for each entry, with one legend for whatever the first panel labelled."""
    columns = 2 if len(panels) == 4 else min(len(panels), _COLUMNS)
    figure, axes = _wrapped(len(panels), columns, 6.0 if columns == 1 else 9.5, height, margin=0.7)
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
        axis.locator_params(integer=True)
        axis.set_ylim(bottom=0)

    return _small_multiples({name: k for k, name in enumerate(agents.kinds[:MOST_KINDS])}, panel, "time", 2.8)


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

    return _small_multiples(quantities, panel, "", 1.8)


def draw_traces(quantities: Mapping[str, np.ndarray]) -> "Figure":
    """Each chain's draws in order."""

    def panel(axis: Any, chains: np.ndarray) -> None:
        draws = np.arange(0, chains.shape[1], math.ceil(chains.shape[1] / _MOST_POINTS))
        for index, chain in enumerate(chains):
            axis.plot(draws, chain[draws], color=colour(index), lw=0.6, alpha=0.7, label=f"chain {index}")

    return _small_multiples(quantities, panel, "draw", 1.6)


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

    return _small_multiples(curves, panel, "lag, in draws", 1.35)
