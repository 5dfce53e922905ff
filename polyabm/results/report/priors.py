"""Each parameter's prior beside its posterior, and those that the data did not inform.

The overlap is the area under both densities, taken over bins that hold equal shares of
the prior. So it needs only draws, and is the same on any scale of the parameter.
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from abm_models.support import pages
from abm_models.support.errors import InputError, listing
from polyabm.results import reading
from polyabm.results.report.figures import small_multiples

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BINS = 10
_UNINFORMED = (
    0.85  # the overlap of two normals, if the data cut the sd by a quarter or shift it by 0.4 of one
)
_MOST_PANELS, _MOST_ROWS, _MOST_NAMED = 12, 24, 8
_QUANTILES = {"q5": 0.05, "median": 0.5, "q95": 0.95}
Pair = tuple[np.ndarray, np.ndarray]


def _pairs(tree: xr.DataTree) -> dict[str, Pair]:
    """The draws before and after the data, of all that the priors leave free."""
    if "prior" not in tree.children:
        return {}
    before, after = (
        reading.Parameters(
            [*reading.with_role(tree, "parameter", node), *reading.with_role(tree, "derived", node)]
        )
        for node in ("prior", "posterior")
    )
    pairs = {
        name: (draws[~np.isnan(draws)], after[name][~np.isnan(after[name])]) for name, draws in before.items()
    }
    return {name: pair for name, pair in pairs.items() if len(np.unique(pair[0])) > 1 and len(pair[1])}


def _overlap(before: np.ndarray, after: np.ndarray) -> float:
    edges = np.quantile(before, np.arange(1, _BINS) / _BINS, method="inverted_cdf")
    shares = [
        np.bincount(np.searchsorted(edges, each), minlength=_BINS) / len(each) for each in (before, after)
    ]
    return float(np.minimum(*shares).sum())


def _table(pairs: Mapping[str, Pair]) -> pd.DataFrame:
    columns = [f"{side}_{name}" for side in ("prior", "posterior") for name in _QUANTILES]
    shares = list(_QUANTILES.values())
    rows = [
        np.concatenate([np.quantile(e, shares, method="inverted_cdf") for e in pair])
        for pair in pairs.values()
    ]
    table = pd.DataFrame(rows, list(pairs), columns).assign(
        overlap=[_overlap(*pair) for pair in pairs.values()]
    )
    return table.assign(informed=table["overlap"] < _UNINFORMED)


def prior_overlap(tree: xr.DataTree) -> pd.DataFrame:
    """A row for each parameter and derived quantity."""
    if not (pairs := _pairs(tree)):
        raise InputError(
            "this posterior holds no draws from priors; sample and fit record them, if given priors"
        )
    return _table(pairs)


def _draw(pairs: Mapping[str, Pair]) -> "Figure":
    def panel(axis: Any, pair: Pair) -> None:
        """A vague prior is shown only near the posterior, which would otherwise be a spike."""
        (first, last), (low, high) = (np.quantile(e[np.isfinite(e)], [0.005, 0.995]) for e in pair)
        reach = (high - low) or abs(high) or 1.0
        bins = np.linspace(np.clip(first, low - reach, low), np.clip(last, high, high + reach), 41)
        bins = bins if bins[0] < bins[-1] else np.linspace(low - reach, high + reach, 41)
        after = np.histogram(pair[1], bins)[0] / len(pair[1])
        axis.stairs(after, bins, fill=True, color=pages.colour(0), alpha=0.55, label="posterior")
        before = np.histogram(pair[0], bins)[0] / len(pair[0])
        axis.stairs(before, bins, color=pages.colour(1), lw=1.3, baseline=None, label="prior")
        axis.locator_params(axis="x", nbins=5)
        axis.set(yticks=[], ylim=(0, None))
        axis.spines["left"].set_visible(False)

    return small_multiples(pairs, panel, "", 1.8)


def section(tree: xr.DataTree) -> Iterator[str]:
    """The least informed come first, if there are too many to show."""
    if not (pairs := _pairs(tree)):
        return
    table = _table(pairs)
    yield pages.heading("Prior and posterior")
    if len(idle := table.index[~table["informed"]]):
        advice = "What is said of such a quantity comes mostly from its prior, so try another and compare."
        yield pages.banner("warn", f"The data hardly informed {listing(list(idle), _MOST_NAMED)}.", [advice])
    order = table["overlap"].rank(method="first", ascending=False)
    shown = table.drop(columns="informed").round({"overlap": 2})
    shown.columns = [name.replace("_q5", " 5%").replace("_q95", " 95%").replace("_", " ") for name in shown]
    top = table[order <= _MOST_ROWS]
    yield pages.table(
        shown.loc[top.index], tones=[None if informed else "warn" for informed in top["informed"]]
    )
    if len(top) < len(table):
        yield pages.paragraph(
            f"These are the least informed of {len(table):,}; prior_overlap() has them all."
        )
    drawn = {name: pairs[name] for name in table.index[order <= _MOST_PANELS]}
    if drawn := {name: pair for name, pair in drawn.items() if all(np.isfinite(each).any() for each in pair)}:
        caption = (
            f"An overlap of 1 means that the data changed nothing. From {_UNINFORMED} it is pointed out."
        )
        yield pages.picture(_draw(drawn), "Priors beside posteriors", caption)
