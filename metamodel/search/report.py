"""The blocks of a calibration's HTML report, and of its display in a notebook."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd

from abm_models.support import pages
from metamodel.search import search
from metamodel.search.history import History

if TYPE_CHECKING:
    from metamodel.search.calibration import Calibration

_MOST_PAIRED = 5  # with more parameters, the regions of all pairs are too many to read


def overview(result: "Calibration", level: float) -> Iterator[str]:
    """The verdict and the intervals."""
    summary = result.summary(level)
    tone: pages.Tone = "bad" if not result.converged else "warn" if summary.warnings else "good"
    details = [f"{each.message[0].upper()}{each.message[1:]}." for each in summary.warnings]
    yield pages.banner(tone, summary.headline, details)
    yield pages.table(summary.readable.set_index("parameter"))
    yield pages.paragraph(summary.meaning)


def page(result: "Calibration", history: History, level: float) -> Iterator[str]:
    """The whole report."""
    yield from overview(result, level)
    yield pages.heading("Fit")
    yield pages.picture(
        result.plot(level),
        "Simulated log-likelihoods and the fitted quadratic, against each parameter",
        "The curve follows the ridge of the fit, and each simulation is drawn at its residual from it. The "
        "curve is not a likelihood: the interval also allows for noise in the simulations and in the data.",
    )
    if 1 < len(result.names) <= _MOST_PAIRED:
        yield pages.heading("Joint regions")
        yield pages.picture(
            result.plot_regions(level),
            "Confidence regions for each pair of parameters",
            f"The {100 * level:g}% region and, darker, the 50% one. Dots are simulations; + is the estimate.",
        )
    yield pages.heading("Search")
    yield pages.picture(result.plot_search(), "The parameter values that were simulated, in order")
    yield pages.folded("Rounds", pages.table(_rounds(history)))
    yield pages.heading("Details")
    yield pages.table(_parameters(result, history, level))
    yield pages.facts(_facts(result, history))


def _rounds(history: History) -> pd.DataFrame:
    rows = []
    for number, each in enumerate(history.search, 1):
        view = search.view_of(History(history.settings, history.search[:number]), each.window)
        rows.append(
            {
                "round": number,
                "new simulations": len(each.results),
                "in the window": int(view.inside.sum()),
                "minus infinity": int(view.failed.sum()),
                "weakest curvature (s.e.)": view.resolution if view.surface else math.nan,
                "cubic p": view.surface.cubic_p_value if view.surface else math.nan,
            }
        )
    return pd.DataFrame(rows).set_index("round")


def _parameters(result: "Calibration", history: History, level: float) -> pd.DataFrame:
    space, points = history.settings.space, result.fit.points
    spans = [space.natural(index, points[:, index]) for index in range(len(space.names))]
    columns = {
        "scale": space.scales,
        "range": [f"{low:g} to {high:g}" for low, high in space.ranges],
        "window": [f"{span.min():.5g} to {span.max():.5g}" for span in spans],
        "simulation noise only (MESLE)": list(map(str, result.intervals(level, "mesle").values())),
    }
    return pd.DataFrame(columns, index=pd.Index(space.names, name="parameter"))


def _facts(result: "Calibration", history: History) -> Iterator[tuple[str, Any]]:
    fit = result.fit
    yield "Observations", fit.log_likelihoods.shape[1]
    if fit.concave:
        yield "Fitted log-likelihood at the estimate", f"{fit.predict(fit.estimate)[0]:,.2f}"
    yield "Standard deviation of one simulation", math.sqrt(fit.variance)
    target, options, _ = result._resolve(None, {})
    if target == "proxy":
        k1 = fit.slope_variance(**options)
        how = {
            "blocks": f"blocks of {k1.block_size}",
            "independent": "independent observations",
            "autocovariance": f"autocovariances to lag {k1.max_lag}",
            "simulation": f"{sum(each.data_sets for each in history.replicates)} simulated data sets",
        }
        yield "Sampling noise (K1)", f"from {how[k1.method]}; {k1.degrees_of_freedom:.3g} degrees of freedom"
        yield "Monte Carlo correction", "on" if options.get("corrected") else "off"
    yield "Seed", str(history.settings.entropy)
