"""The result of `calibrate`: named estimates and intervals, on the parameters' own scales."""

from collections.abc import Mapping, Sequence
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
from metamodel.inference.confidence import HypothesisTest, Interval, Region
from metamodel.inference.fitted import Fit, Options
from metamodel.inference.summary import Summary, of_intervals
from metamodel.search import journal, plots, replicates, report, search, verdict
from metamodel.search.history import History

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        complete = [each for each in history.search if not each.pending]
        if not complete:
            raise InputError("the first round of simulations is not finished; run calibrate again to resume")
        self._view = search.view_of(history, complete[-1].window)
        if self._view.surface is None:
            raise InputError(
                f"{self._view.failed.sum()} of the {self._view.inside.sum()} simulations in the last window "
                "gave minus infinity, which leaves too few to fit; use more particles, a better filter, or "
                "ranges in which the data are possible"
            )
        self._replicates, self._replicate_failures = replicates.fits(history)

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
        rest = {"round": number, "log_likelihood": view.totals, "used": view.usable}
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
        return Summary(headline, intervals, of_intervals(intervals))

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
        blocks = report.page(self, self._history, level)
        return pages.write_page(
            path, f"Calibration of {settings.model}", blocks, f"Log-likelihoods from {settings.simulator}"
        )

    def save(self, path: PathLike) -> Path:
        """Write the simulations, for `load`, or for `calibrate(save=path)` to add to."""
        return journal.write(self._history, path)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return pages.fragment(report.overview(self, 0.95))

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
        return self._faults + notes + reworded + verdict.lopsided(self._view, self.names)
