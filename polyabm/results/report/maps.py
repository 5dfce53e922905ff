"""Maps of the agents, in the form that suits the model: a landscape, a grid, a graph or a line."""

from typing import TYPE_CHECKING, Any

import numpy as np

from abm_models.support.pages import colour, new_figure, plot_label
from polyabm.results.report import rasters
from polyabm.results.report.figures import wrapped
from polyabm.results.report.scene import Scene

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INKS = ("#2f86ff", "#ff5340")  # for up to two kinds on one grid: light enough to stay legible when blended
_LOG_RANGE = (3, 100)  # the least and greatest ratio of the strongest mean to the faintest that is coloured
_MOST_DOTS = 4000


def _ink(scene: Scene, kind: int) -> str:
    """The colour in which a kind is shaded."""
    return _INKS[kind] if scene.is_flat and len(scene.kinds) <= len(_INKS) else colour(kind)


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
    mean, truth = scene.values[index], scene.truth[index]
    inks = [_shades(_ink(scene, kind))(scale(np.maximum(mean[kind], scale.vmin)))[..., :3] for kind in kinds]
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
        ScalarMappable(scale, _shades(_ink(scene, kind))),
        cax=axis.inset_axes([left, 0, 0.035, 1]),
        ticks=LogLocator(subs=(1, 2, 5)) if isinstance(scale, LogNorm) else None,
        format="%g",
    )
    bar.minorticks_off()
    bar.set_label(f"{scene.title}: {scene.kinds[kind]}", fontsize=9)
    bar.ax.tick_params(labelsize=8)


def _panels(count: int, height: float) -> tuple["Figure", Any]:
    return wrapped(1, 1, 6.5, 1.3 * height) if count == 1 else wrapped(count, 2, 9.5, height)


def _grid_map(scene: Scene, index: int) -> "Figure":
    n_kinds = len(scene.kinds)
    if n_kinds <= len(_INKS):
        scale = _log_scale(scene.values[index])
        figure, grid = new_figure(size=(6.2 + 0.95 * n_kinds, 6.2))
        axes = [grid[0, 0]]
        _grid_panel(axes[0], scene, index, range(n_kinds), scale, 5.5)
        for kind in range(n_kinds):
            _colour_bar(axes[0], scale, scene, kind, 1.03 + 0.16 * kind)
    else:
        figure, axes = _panels(n_kinds, 4)
        for kind, axis in enumerate(axes):
            scale = _log_scale(scene.values[index, kind])  # its own, or a common kind would hide a rare one
            _grid_panel(axis, scene, index, range(kind, kind + 1), scale, 3.4)
            _colour_bar(axis, scale, scene, kind)
    for axis in axes:
        scene.label_axis(axis.yaxis, 0)
        scene.label_axis(axis.xaxis, 1)
        rasters.mark_sites(axis, scene)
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

    labels = scene.labels[0]
    positions, area = _node_positions(len(labels), edges), min(12_000 / len(labels), 380)
    figure, axes = _panels(len(scene.kinds), 4.2)
    for kind, axis in enumerate(axes):
        mean, truth = scene.values[index, kind], scene.truth[index, kind]
        scale = Normalize(0, float(mean.max()) or 1.0)
        axis.add_collection(
            LineCollection(list(positions[edges]), colors="#999999", linewidths=0.8, zorder=1)
        )
        axis.scatter(
            *positions.T, s=area, c=mean, cmap=_shades(_ink(scene, kind)), norm=scale, edgecolors="#666666"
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
    n_kinds, n_places = scene.values.shape[1:]
    figure, axes = new_figure(n_kinds, 1, (min(4 + 0.4 * n_places, 9.5), 1 + 1.6 * n_kinds), sharex=True)
    for kind, axis in enumerate(axes.flat):
        mean, truth = scene.values[index, kind], scene.truth[index, kind]
        if n_places <= 150:
            axis.bar(range(n_places), mean, color=colour(kind), alpha=0.55)
        else:
            axis.fill_between(range(n_places), mean, step="mid", color=colour(kind), alpha=0.55, linewidth=0)
        present = np.flatnonzero(truth > 0)
        _dots(axis, present, truth[present], kind, min(max(1500 / n_places, 4), 36))
        axis.set_title(scene.kinds[kind], fontsize=10, loc="left")
        axis.set_ylabel(scene.title, fontsize=9)
    scene.label_axis(axes[-1, 0].xaxis, 0)
    return figure


def _kind_map(scene: Scene, index: int) -> "Figure":
    figure, axes = new_figure(size=(6, 3))
    for kind, (mean, truth) in enumerate(zip(scene.values[index], scene.truth[index], strict=True)):
        axes[0, 0].bar(kind, mean, color=colour(kind), alpha=0.55)
        _dots(axes[0, 0], kind, truth, kind, 36)
    axes[0, 0].set_xticks(range(len(scene.kinds)), scene.kinds)
    axes[0, 0].set_ylabel(scene.title, fontsize=9)
    return figure


def draw_map(scene: Scene, index: int) -> "Figure":
    """The map at one of the scene's times, in the form that suits the model."""
    graph = scene.agents.draws.graph
    if scene.land or (scene.is_flat and scene.show != "mean"):
        figure = rasters.draw_panels([scene], index)
    elif scene.is_flat:
        figure = _grid_map(scene, index)
    elif graph is not None and (graph[0],) == scene.places:
        figure = _graph_map(scene, index, graph[1])
    else:
        figure = _bar_map(scene, index) if scene.places else _kind_map(scene, index)
    known = not np.isnan(scene.truth[index]).all()
    marks = ["dots mark the truth"] * known + ["triangles mark the sites"] * (scene.sites is not None)
    figure.suptitle("; ".join([f"Time {scene.times[index]}", *marks]), fontsize=11)
    return figure


def _line_history(scene: Scene) -> "Figure":
    from matplotlib.colors import Normalize

    figure, axes = _panels(len(scene.kinds), min(2.2 + 0.1 * scene.values.shape[2], 3.8))
    extent = (scene.times[0] - 0.5, scene.times[-1] + 0.5, -0.5, scene.values.shape[2] - 0.5)
    for kind, axis in enumerate(axes):
        mean, truth = scene.values[:, kind], scene.truth[:, kind]
        scale = Normalize(0, float(mean.max()) or 1.0)
        axis.imshow(mean.T, _shades(_ink(scene, kind)), scale, aspect="auto", origin="lower", extent=extent)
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
    """Places against time, where there are earlier times and the places lie along one coordinate."""
    return None if len(scene.times) < 2 or not scene.places or scene.is_flat else _line_history(scene)
