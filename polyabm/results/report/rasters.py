"""Panels of a landscape or a grid, for each kind and measure: at one time, or under a slider through all."""

import io
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from abm_models.support import gis, pages
from polyabm.results.report.figures import wrapped
from polyabm.results.report.scene import Scene

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MASKED = "#c3d3df"  # no colour of any scale below
_COLOURS = {"mean": "YlOrRd", "sd": "RdPu", "presence": "YlGn"}
_WIDTH = 9.5  # inches
_MOST_FRAMES, _MOST_PIXELS = 120, 16_000  # of a slider, and down the image that holds its frames
_KILOMETRES_FROM = 4000  # metres across


def _gridded(scene: Scene, values: np.ndarray) -> np.ndarray:
    """(..., *places) as (..., rows, columns), with south first and NaN where masked."""
    return scene.land.to_grid(values)[..., ::-1, :] if scene.land else values


def _extent(scene: Scene) -> tuple[float, float, float, float]:
    if scene.land:
        west, south, east, north = scene.land.bounds
        return west, east, south, north
    return -0.5, len(scene.labels[1]) - 0.5, -0.5, len(scene.labels[0]) - 0.5


def _on_axes(scene: Scene, x: Any, y: Any) -> tuple[Any, Any]:
    """Eastings and northings, or a grid's labels, as they are plotted."""
    if scene.land:
        return x, y
    return pd.Index(scene.labels[1]).get_indexer(x), pd.Index(scene.labels[0]).get_indexer(y)


def mark_sites(axis: Any, scene: Scene, area: float = 22) -> None:
    """Draw the sites that were surveyed."""
    if (sites := scene.sites) is not None:
        area = float(np.clip(60 * area / len(sites), area / 5, area))
        style = {"marker": "^", "facecolors": "white", "edgecolors": "black", "linewidths": 0.6, "zorder": 4}
        axis.scatter(*_on_axes(scene, sites["x"], sites["y"]), s=area, gid="sites", **style)


def _shore(scene: Scene) -> np.ndarray:
    """(sides, 2, 2): the ends of each side that lies between an open cell and a masked one."""
    assert scene.land is not None
    mask, sides = scene.land.mask, []
    for axis in (0, 1):
        starts = np.argwhere(np.diff(mask, axis=axis)) + np.eye(2, dtype=int)[axis]
        sides.append(np.stack([starts, starts + np.eye(2, dtype=int)[1 - axis]], axis=1))
    return np.concatenate(sides)[..., ::-1] * (1, -1) * scene.land.cell_size + scene.land.origin


def _frame(axis: Any, scene: Scene) -> None:
    """All of a panel but its values: the axes, the masked cells and the sites."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import ListedColormap
    from matplotlib.ticker import MaxNLocator

    west, east, south, north = extent = _extent(scene)
    axis.spines[:].set_visible(True)
    if land := scene.land:
        masked = np.ma.masked_array(np.ones(land.shape), land.mask)
        axis.imshow(masked, ListedColormap([MASKED]), extent=extent, interpolation="nearest", zorder=1)
        axis.add_collection(LineCollection(list(_shore(scene)), colors="#55636e", linewidths=0.6, zorder=2))
        large = land.units == "m" and max(east - west, north - south) >= _KILOMETRES_FROM
        scale, units = (1000, "km") if large else (1, pages.plot_label(land.units))
        for side, name in ((axis.xaxis, "easting"), (axis.yaxis, "northing")):
            side.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            side.set_major_formatter(lambda value, _: f"{value / scale:.10g}")
            side.set_label_text(f"{name} ({units})" if units else name, fontsize=9)
    else:
        scene.label_axis(axis.yaxis, 0)
        scene.label_axis(axis.xaxis, 1)
    mark_sites(axis, scene)
    axis.set(
        xlim=(west, east), ylim=(south, north), aspect=1 if land or 1 / 4 <= _height(scene) <= 4 else "auto"
    )


def _height(scene: Scene) -> float:
    """As a share of the width."""
    west, east, south, north = _extent(scene)
    return (north - south) / (east - west)


def _shades(scene: Scene, values: np.ndarray) -> Any:
    """Colour follows the square root, so that a few agents show beside many."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import PowerNorm

    return ScalarMappable(PowerNorm(0.5, 0, float(values.max()) or 1.0, clip=True), _COLOURS[scene.show])


def _key(axis: Any, shades: Any) -> None:
    """A colour bar whose ticks are round numbers, evenly spread."""
    top = shades.norm.vmax
    ticks = [0.0]
    for share in (0.07, 0.27, 0.58, 1.0):
        unit = 10.0 ** math.floor(math.log10(share * top))
        ticks.append(math.floor(share * top / unit + 1e-9) * unit)
    bar = axis.figure.colorbar(shades, cax=axis.inset_axes([1.03, 0, 0.04, 1]), ticks=ticks, format="%g")
    bar.ax.tick_params(labelsize=8)


def _panels(
    scenes: Sequence[Scene], index: int | slice
) -> tuple["Figure", list[tuple[Any, Scene, int, Any]]]:
    """A figure, and each panel's axes, scene, kind and colours. It has a row for each kind, or else wraps."""
    first = scenes[0]
    pairs = [(scene, kind) for kind in range(len(first.kinds)) for scene in scenes]
    columns = len(scenes) if len(scenes) > 1 else min(len(pairs), 2)
    width = _WIDTH if columns > 1 else 0.7 * _WIDTH
    height = float(np.clip(_height(first), 0.3, 1.5)) * (width / columns - 1.1) + 0.75
    figure, axes = wrapped(len(pairs), columns, width, height, margin=0.2)
    found = []
    for number, (axis, (scene, kind)) in enumerate(zip(axes, pairs, strict=True)):
        _frame(axis, scene)
        _key(axis, shades := _shades(scene, scene.values[index, kind]))
        whose = f"{scene.kinds[kind]}: " if scene.agents.space.kind else ""
        axis.set_title(whose + scene.title, fontsize=9, loc="left")
        axis.tick_params(labelleft=number % columns == 0)
        axis.yaxis.label.set_visible(number % columns == 0)
        axis.xaxis.label.set_visible(number >= len(pairs) - columns)
        found.append((axis, scene, kind, shades))
    if first.land and first.land.crs:
        figure.supxlabel(pages.plot_label(gis.crs_name(first.land.crs), 70), x=0.99, ha="right", fontsize=7)
    return figure, found


def _centres(scene: Scene, occupied: np.ndarray) -> tuple[Any, ...]:
    return (scene.land.x[occupied], scene.land.y[occupied]) if scene.land else np.nonzero(occupied)[::-1]


def draw_panels(scenes: Sequence[Scene], index: int, ranked: pd.DataFrame | None = None) -> "Figure":
    """The maps at one of the scenes' times. The points `ranked`, with columns x and y, are numbered."""
    figure, panels = _panels(scenes, index)
    for axis, scene, kind, shades in panels:
        grid, aspect = _gridded(scene, scene.values[index, kind]), axis.get_aspect()
        style = {"origin": "lower", "extent": _extent(scene), "interpolation": "nearest", "zorder": 0}
        axis.imshow(grid, shades.cmap, shades.norm, aspect=aspect, gid="values", **style)
        area = float(np.clip(80 / max(grid.shape), 1.5, 5)) ** 2
        dots = _centres(scene, scene.truth[index, kind] > 0)
        axis.scatter(*dots, s=area, color="black", edgecolors="white", linewidths=0.4, zorder=5, gid="truth")
        points = () if ranked is None else zip(*_on_axes(scene, ranked["x"], ranked["y"]), strict=True)
        for rank, point in enumerate(points, 1):
            ring = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 0.7}
            axis.annotate(str(rank), point, ha="center", va="center", fontsize=8, bbox=ring, zorder=6)
    return figure


def _frames(scene: Scene, kind: int, shades: Any, chosen: np.ndarray, zoom: int) -> bytes:
    """One image that holds the map at each chosen time, from the top down. A dot marks the truth."""
    from PIL import Image

    values, truth = (_gridded(scene, each[chosen, kind])[:, ::-1] for each in (scene.values, scene.truth))
    colours = shades.cmap(shades.norm(np.nan_to_num(values).ravel()), bytes=True).reshape(*values.shape, 4)
    pixels = colours[..., :3].repeat(zoom, axis=1).repeat(zoom, axis=2)
    dot = np.abs(np.arange(zoom) - zoom // 2) <= zoom // 5
    pixels[np.kron(truth > 0, np.outer(dot, dot)[None])] = 0
    Image.fromarray(pixels.reshape(-1, *pixels.shape[2:])).save(buffer := io.BytesIO(), "png")
    return buffer.getvalue()


def timeline(scenes: Sequence[Scene], caption: str) -> str:
    """The maps at all the times that the scenes share, under a slider. Each panel keeps one scale."""
    n_times = min(len(scene.times) for scene in scenes)
    figure, panels = _panels(scenes, slice(-n_times, None))
    rows = _gridded(scenes[0], scenes[0].values[-1, 0]).shape[0]
    zoom = 1 if np.isnan(scenes[0].truth).all() else 7 if rows <= 64 else 3
    n_frames = min(n_times, _MOST_FRAMES, max(_MOST_PIXELS // (rows * zoom), 2))
    chosen = np.linspace(-1, -n_times, n_frames)[::-1].round().astype(int)
    windows = [(axis, _frames(scene, kind, shades, chosen, zoom)) for axis, scene, kind, shades in panels]
    stops = [f"time {time}" for time in scenes[0].times[chosen]]
    return pages.slider(figure, windows, stops, "Posterior maps through time", caption)
