"""The result of `calibrate` and its report: named estimates and intervals, on the parameters' own scales."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from abm_models.support import pages
from abm_models.support.errors import InputError
from abm_models.support.files import PathLike
from metamodel.errors import check_level
from metamodel.inference import inputs
from metamodel.inference.cautions import Caution
from metamodel.inference.confidence import HypothesisTest, Interval, Region, Summary
from metamodel.inference.fitted import Fit, Options
from metamodel.search import journal, plots, search, verdict
from metamodel.search.history import FOR_POSTERIOR, History

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PAIRED = 5  # with more parameters, the regions of all pairs are too many to read


def load(path: PathLike) -> "Calibration":
    """The calibration in a file of simulations, whether or not its run has finished."""
    return Calibration(journal.read(path))


class Calibration:
    """Estimates and intervals from the simulations in the search's last window.

    `converged` says that the window is centred on the peak, that its curvature is resolved, that a quadratic
    is adequate, that no simulation in it failed, and that uneven noise seems to bias no estimate by a whole
    standard error. Read `warnings` in any case. Methods take the options of `Fit`; here the Monte Carlo
    correction is on by default.
    """

    def __init__(self, history: History) -> None:
        self._history, self._space = history, history.settings.space
        if history.settings.simulator == FOR_POSTERIOR:
            raise InputError(
                "these runs were made for a posterior; give the file to polyabm.fit as checkpoint"
            )
        complete = [each for each in history.search if not each.pending]
        if not complete:
            raise InputError("the first round of simulations is not finished; run calibrate again to resume")
        self._view = search.view_of(history, complete[-1].window)
        if self._view.surface is None and self._view.pool:
            raise InputError(f"too few runs in the last window can be used. {self._view.pool.failures()}")
        if self._view.surface is None:
            raise InputError(
                f"{self._view.failed.sum()} of the {self._view.inside.sum()} simulations in the last window "
                "gave minus infinity, which leaves too few to fit; use more particles, a better filter, or "
                "ranges in which the data are possible"
            )
        self._replicates, self._replicate_failures = search.replicate_fits(history, self._view)

    @property
    def names(self) -> tuple[str, ...]:
        return self._space.names

    @property
    def scales(self) -> dict[str, str]:
        """The working scale of each parameter: "linear", "log" or "logit"."""
        return dict(zip(self.names, self._space.scales, strict=True))

    @cached_property
    def fit(self) -> Fit:
        """The quadratic, on the working scales. Times with no observation have no column."""
        result = search.fit_of(self._history, self._view)
        enough = len(self._replicates) > len(self.names) + 1
        return result.with_replicates(self._replicates) if enough and result.concave else result

    @property
    def estimate(self) -> dict[str, float]:
        return self._space.named(self.fit.estimate)

    @cached_property
    def converged(self) -> bool:
        if self._faults:
            return False
        target, options, _ = self._resolve(None, {})
        return target == "mesle" or bool(self.fit._noise_bias(self.fit._pivot(target, options)).max() < 1)

    @property
    def warnings(self) -> tuple[Caution, ...]:
        """Every reason to doubt the 95% intervals."""
        return self.summary().warnings

    @property
    def simulations(self) -> pd.DataFrame:
        """Each simulation with the real data: parameters, round, total, and whether the fit uses it."""
        view, rounds = self._view, self._history.search
        values = {name: self._space.natural(i, view.points[:, i]) for i, name in enumerate(self.names)}
        number = np.repeat(np.arange(len(rounds)) + 1, [len(each.results) for each in rounds])
        rest: dict[str, Any] = {"round": number, "log_likelihood": view.totals, "used": view.usable}
        if view.pool:
            rest["failure"] = [each.failures.get(at, "") for each in rounds for at in sorted(each.results)]
        return pd.concat([pd.DataFrame(values), pd.DataFrame(rest)], axis=1)

    def interval(
        self,
        level: float = 0.95,
        target: str | None = None,
        parameter: str | int | None = None,
        **options: Unpack[Options],
    ) -> Interval:
        """The confidence set for one parameter. The target is the proxy, wherever that can be had."""
        level, index = check_level(level), inputs.index_of(parameter, self.names)
        chosen, options, notes = self._resolve(target, options)
        found = self.fit.interval(level, chosen, index, **options)
        ends = (found.estimate, found.lower, found.upper)
        estimate, lower, upper = (float(self._space.natural(index, value)) for value in ends)
        return replace(
            found, estimate=estimate, lower=lower, upper=upper, warnings=self._explain(found, notes)
        )

    def intervals(
        self, level: float = 0.95, target: str | None = None, **options: Unpack[Options]
    ) -> dict[str, Interval]:
        """Each parameter's `interval`, by name."""
        return {name: self.interval(level, target, name, **options) for name in self.names}

    def test(
        self, null: Mapping[str, Any], target: str | None = None, **options: Unpack[Options]
    ) -> HypothesisTest:
        """Test that some parameters have the given values. The others are left free."""
        fixed, values, single = inputs.read_nulls(null, self.names)
        working = {}
        for index, column in zip(fixed, values.T, strict=True):
            name, scale = self.names[index], self._space.scales[index]
            working[name] = self._space.working(index, column[0] if single else column)
            if not np.isfinite(working[name]).all():
                raise InputError(
                    f"a null for {name} must lie strictly within the domain of its {scale} scale"
                )
        chosen, options, notes = self._resolve(target, options)
        found = self.fit.test(working, chosen, **options)
        return replace(found, warnings=self._explain(found, notes))

    def region(
        self,
        level: float = 0.95,
        target: str | None = None,
        parameters: Sequence[str | int] = (0, 1),
        size: int = 61,
        **options: Unpack[Options],
    ) -> Region:
        """The joint region of two parameters on a grid. Other parameters are left free."""
        chosen, options, notes = self._resolve(target, options)
        found = self.fit.region(level, chosen, parameters, size, **options)
        first, second = map(self.names.index, found.parameters)
        x, y = self._space.natural(first, found.x), self._space.natural(second, found.y)
        return replace(found, x=x, y=y, warnings=self._explain(found, notes))

    def summary(self, level: float = 0.95, target: str | None = None, **options: Unpack[Options]) -> Summary:
        """Estimates, intervals and warnings."""
        intervals = tuple(self.intervals(level, target, **options).values())
        headline = (
            f"{'Converged' if self.converged else 'NOT CONVERGED'}: the fit uses {len(self.fit.points):,} of "
            f"{len(self._view.points):,} simulations; cubic test p = {self.fit.cubic_p_value:.2g}."
        )
        return Summary.of(headline, intervals)

    def plot(self, level: float = 0.95) -> "Figure":
        """For each parameter, the simulations, the fitted quadratic and the interval."""
        return plots.profiles(self.fit, self._space, self.intervals(level))

    def plot_regions(self, level: float = 0.95) -> "Figure":
        """The joint region of each pair of parameters."""
        target, options, _ = self._resolve(None, {})
        return plots.regions(self.fit, self._space, level, target, options)

    def plot_search(self) -> "Figure":
        """Where the search simulated, in order."""
        return plots.search(self._view, self._space, self.fit.estimate)

    def report(self, path: PathLike, level: float = 0.95) -> Path:
        """Write a self-contained HTML page."""
        settings = self._history.settings
        title, subtitle = f"Calibration of {settings.model}", f"Log-likelihoods from {settings.simulator}"
        return pages.write_page(path, title, _page(self, level), subtitle)

    def save(self, path: PathLike) -> Path:
        """Write the simulations, for `load`, or for `calibrate(save=path)` to add to."""
        with journal.claim(path) as target:
            return journal.write(self._history, target)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return pages.fragment(_overview(self, 0.95))

    @cached_property
    def _faults(self) -> tuple[Caution, ...]:
        return verdict.faults(self._history, self._view, self._replicate_failures)

    def _resolve(self, target: str | None, options: Options) -> tuple[str, Options, tuple[Caution, ...]]:
        """Fill in the target and the options that the run was made for."""
        settings = self._history.settings
        if target is None and not self.fit._has_proxy:
            return "mesle", options, (verdict.NO_PROXY,)
        if target == "mesle":
            return target, options, ()
        chosen = options.copy()
        if not any(chosen.get(key) is not None for key in ("method", "block_size", "max_lag")):
            if settings.block_size is not None:
                chosen["block_size"] = settings.block_size
            elif settings.sampling not in ("auto", "simulation"):
                chosen["method"] = settings.sampling
        if "corrected" not in chosen and np.isfinite(self.fit.estimate).all():
            chosen["corrected"] = self.fit.slope_variance(**chosen).degrees_of_freedom >= len(self.names)
        return target or "proxy", chosen, verdict.weak_filter(self._history, self.fit)

    def _explain(
        self, result: Interval | Region | HypothesisTest, notes: tuple[Caution, ...]
    ) -> tuple[Caution, ...]:
        reworded = tuple(verdict.in_context(each, self._view) for each in result.warnings)
        others = verdict.lopsided(self._view, self.names) + verdict.failed_runs(self._view)
        return self._faults + notes + reworded + others


def _overview(result: Calibration, level: float) -> Iterator[str]:
    """The verdict and the intervals."""
    summary = result.summary(level)
    tone: pages.Tone = "bad" if not result.converged else "warn" if summary.warnings else "good"
    details = [f"{each.message[0].upper()}{each.message[1:]}." for each in summary.warnings]
    yield pages.banner(tone, summary.headline, details)
    yield pages.table(summary.readable.set_index("parameter"))
    yield pages.paragraph(summary.meaning)


def _page(result: Calibration, level: float) -> Iterator[str]:
    """The whole report."""
    yield from _overview(result, level)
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
    yield pages.folded("Rounds", pages.table(_rounds(result._history)))
    yield pages.heading("Details")
    yield pages.table(_parameters(result, level))
    yield pages.facts(_facts(result))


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


def _parameters(result: Calibration, level: float) -> pd.DataFrame:
    space, points = result._space, result.fit.points
    spans = [space.natural(index, points[:, index]) for index in range(len(space.names))]
    columns = {
        "scale": space.scales,
        "range": [f"{low:g} to {high:g}" for low, high in space.ranges],
        "window": [f"{span.min():.5g} to {span.max():.5g}" for span in spans],
        "simulation noise only (MESLE)": list(map(str, result.intervals(level, "mesle").values())),
    }
    return pd.DataFrame(columns, index=pd.Index(space.names, name="parameter"))


def _facts(result: Calibration) -> Iterator[tuple[str, Any]]:
    fit, history = result.fit, result._history
    if compared := history.settings.compared:
        yield "Summaries", "; ".join(compared["names"])
    else:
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
            "simulation": f"{len(result._replicates)} simulated data sets",
        }
        yield "Sampling noise (K1)", f"from {how[k1.method]}; {k1.degrees_of_freedom:.3g} degrees of freedom"
        yield "Monte Carlo correction", "on" if options.get("corrected") else "off"
    yield "Seed", str(history.settings.entropy)
