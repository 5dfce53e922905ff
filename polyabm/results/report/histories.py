"""Pictures of single agents' histories: a row for each agent, in the order in which they enter a status."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from abm_models.support import pages
from polyabm.results import individuals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_STATUSES = 3
_MOST_LABELS = 40


def _rows(axis: Any, values: np.ndarray, times: np.ndarray, title: str, top: float) -> None:
    extent = (times[0] - 0.5, times[-1] + 0.5, len(values) - 0.5, -0.5)
    image = axis.imshow(values, "Reds", vmin=0, vmax=top, aspect="auto", extent=extent)
    clipped = "max" if values.max() > top + 1e-9 else "neither"
    axis.figure.colorbar(image, ax=axis, location="bottom", label=title, shrink=0.85, extend=clipped)
    axis.locator_params(axis="x", integer=True)
    axis.set_xlabel("time", fontsize=9)


def _name_rows(axis: Any, agents: pd.Index) -> None:
    if len(agents) <= _MOST_LABELS:
        names = (", ".join(map(str, each)) if isinstance(each, tuple) else each for each in agents)
        axis.set_yticks(range(len(agents)), [pages.plot_label(name, 18) for name in names], fontsize=7)
    else:
        axis.set_yticks([])
    axis.set_ylabel(pages.plot_label(f"{', '.join(agents.names)} ({len(agents):,} agents)", 60), fontsize=9)


def draw_histories(tree: xr.DataTree, status: Any) -> "Figure":
    """The probability of the status, that of first entering it, and that of never doing so."""
    table, chances = individuals.entry_times(tree, status), individuals.status_probabilities(tree)
    times, name = chances["time"].to_numpy(), pages.plot_label(status)
    table = table.iloc[np.argsort(table.to_numpy() @ np.arange(len(times) + 1), kind="stable")]
    inside = chances.sel({chances.dims[-1]: status}, drop=True).to_series().unstack("time").loc[table.index]
    first, never = table.to_numpy()[:, :-1], table[individuals.NEVER].to_numpy()
    size = (9.5, min(3 + 0.1 * len(table), 6.5))
    figure, axes = pages.new_figure(1, 3, size, sharey=True, width_ratios=(5, 5, 1))
    _rows(axes[0, 0], inside.to_numpy(), times, f"probability of {name}", 1)
    # Those that start in the status would otherwise set the scale.
    _rows(axes[0, 1], first, times, f"probability of first being {name}", first[:, 1:].max(initial=0) or 1)
    axes[0, 2].stairs(
        never, np.arange(len(table) + 1) - 0.5, orientation="horizontal", fill=True, color="grey"
    )
    axes[0, 2].set(xlim=(0, 1), xticks=(0, 1), ylim=(len(table) - 0.5, -0.5))
    axes[0, 2].set_xlabel(f"never {name}", fontsize=9)
    _name_rows(axes[0, 0], table.index)
    return figure


def section(tree: xr.DataTree) -> Iterator[str]:
    """A picture for each of the first statuses that agents mostly enter after the start."""
    if not individuals.has_entries(tree):
        return
    first = tree["individuals"]["first_entry"].to_numpy()
    by_time = first.reshape(len(first), -1, first.shape[-1]).sum(axis=1)
    later, statuses = by_time[1:].sum(axis=0), individuals.statuses(tree)
    shown = np.flatnonzero(later > by_time[0]) if (later > by_time[0]).any() else np.flatnonzero(later)
    if len(shown):
        yield pages.heading("Each agent's history")
    for status in (statuses[at] for at in shown[:_MOST_STATUSES]):
        caption = (
            f"A row for each agent, earliest first: its probability of being {status} at each time, of first "
            f"being {status} at that time, and of never being so."
        )
        yield pages.picture(draw_histories(tree, status), f"Times of entry into {status}", caption)
