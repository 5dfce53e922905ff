"""`fit` and its result: the public face of the inference, on the parameters' own scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypedDict, Unpack

import numpy as np

from metamodel.errors import FitError, check_choice, check_level, check_whole, finite_array, real_array
from metamodel.inference import cautions, confidence, inputs, sampling, scl, weighting
from metamodel.inference.cautions import Caution
from metamodel.inference.confidence import HypothesisTest, Interval, Region, Summary
from metamodel.inference.pivot import Pivot
from metamodel.inference.surface import Surface, features


class Options(TypedDict, total=False):
    """How the proxy's sampling noise is estimated; see `Fit`."""

    method: str | None
    block_size: int | None
    max_lag: int | None
    corrected: bool
    n_draws: int
    seed: Any


class Coefficients(NamedTuple):
    """The fitted mean is a + b'θ + θ'cθ."""

    a: float
    b: np.ndarray
    c: np.ndarray


@dataclass(frozen=True, eq=False)
class SlopeVariance:
    """K1 per observation, as a (d, d) `matrix`, and how it was found."""

    matrix: np.ndarray
    method: str
    block_size: int | None
    max_lag: int | None
    degrees_of_freedom: float
    warnings: tuple[Caution, ...]


def fit(points: Any, log_likelihoods: Any, weights: Any = None, names: Sequence[str] | None = None) -> "Fit":
    """Fit a quadratic to simulated log-likelihoods.

    `points` has shape (M, d) and may repeat. `log_likelihoods` has shape (M, n), with a column for each
    observation, in order; totals of shape (M,) serve the MESLE only. Rows must come from independent
    simulations. `weights` are precisions, such as numbers of particles. `names` default to the columns of a
    DataFrame of points.
    """
    array, labels = inputs.read_points(points, names)
    table = inputs.read_table(log_likelihoods, len(array))
    surface = Surface.of(array, table.sum(axis=1), inputs.read_weights(weights, len(array)))
    return Fit(labels, array, table, surface)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A quadratic metamodel. Make one with `fit`.

    There are two targets, with one estimate. The "mesle" maximises the expected simulated log-likelihood of
    these data; its tests cover simulation noise only and are exact under the model. The "proxy" maximises the
    same averaged over data sets; its tests cover sampling noise too and are approximate. For the proxy,
    methods take:

    - `method`: how K1 is estimated: "blocks" (the default), "independent", "autocovariance", or "simulation"
      (the default after `with_replicates`);
    - `block_size`: observations in a block, by default n^0.4;
    - `max_lag`: the last autocovariance that counts, by default the last significant one;
    - `corrected`: allow for the error in K1, by `n_draws` (20,000) Monte Carlo draws from `seed` (0).
    """

    names: tuple[str, ...]
    points: np.ndarray
    log_likelihoods: np.ndarray
    _surface: Surface
    _replicates: tuple[Surface, ...] = ()

    @property
    def estimate(self) -> np.ndarray:
        """Where the fitted slope is zero, of shape (d,). It is a maximum only if the fit is `concave`."""
        return self._surface.restore(self._surface.peak)

    @property
    def concave(self) -> bool:
        return self._surface.concave

    @property
    def coefficients(self) -> Coefficients:
        return Coefficients(*self._surface.unpack())

    @property
    def weights(self) -> np.ndarray:
        """The weights in use, after any down-weighting."""
        return self._surface.weights

    @property
    def variance(self) -> float:
        """σ̂², the variance of a simulation of weight 1: RSS/M, or an unbiased form after `down_weight`."""
        return self._surface.variance

    @property
    def curvature(self) -> np.ndarray:
        """K2 = -2ĉ/n. It is not the Fisher information, and the fit is not a likelihood."""
        return self._surface.restore_rate(-2 * self._surface.c) / self.log_likelihoods.shape[1]

    @property
    def cubic_p_value(self) -> float:
        """Under 0.01, the design is too wide for a quadratic. NaN if the design cannot fit a cubic."""
        return self._surface.cubic_p_value

    @cached_property
    def warnings(self) -> tuple[Caution, ...]:
        """Reasons to doubt the quadratic itself. `summary` adds those that concern the intervals."""
        return cautions.of_surface(self._surface, self.names)

    def predict(self, points: Any) -> np.ndarray:
        """The fitted mean of the simulated log-likelihood at each row of `points`."""
        rows = np.atleast_1d(real_array("points", points))
        if len(self.names) > 1 and rows.shape[-1] != len(self.names):
            raise FitError(f"points must have {len(self.names)} columns, not {rows.shape[-1]}")
        rows = rows.reshape(-1, len(self.names))
        return features(self._surface.standardise(rows)) @ self._surface.coefficients

    def slope_variance(self, **options: Unpack[Options]) -> SlopeVariance:
        """K1, the variance across data sets of the slope, per observation."""
        spread = self._pivot("proxy", options).spread
        assert spread is not None
        matrix = self._surface.restore_rate(spread.matrix) / self.log_likelihoods.shape[1]
        how = (spread.method, spread.block_size, spread.max_lag, spread.degrees_of_freedom)
        return SlopeVariance(matrix, *how, spread.cautions(options.get("corrected", False)))

    def covariance(self, target: str = "proxy", **options: Unpack[Options]) -> np.ndarray:
        """The estimate's large-sample covariance. Unlike `interval`, it takes the curvature as known."""
        scale = self._surface.scale
        return self._pivot(target, options).estimate_covariance() * np.outer(scale, scale)

    def test(self, null: Any, target: str = "proxy", **options: Unpack[Options]) -> HypothesisTest:
        """Test one null value, or rows of them. A dict of named values leaves the other parameters free."""
        fixed, nulls, single = inputs.read_nulls(null, self.names)
        pivot = self._pivot(target, options)
        values = self._statistic(pivot, fixed, nulls)
        p_values, statistics = pivot.p_values(values, fixed), pivot.f_statistic(values, fixed)
        if single:
            return HypothesisTest(float(p_values[0]), float(statistics[0]), self._cautions(pivot))
        return HypothesisTest(p_values, statistics, self._cautions(pivot))

    def interval(
        self,
        level: float = 0.95,
        target: str = "proxy",
        parameter: str | int | None = None,
        **options: Unpack[Options],
    ) -> Interval:
        """The confidence set for one parameter on its own. With several parameters, say which."""
        level, index = check_level(level), inputs.index_of(parameter, self.names)
        return self._interval(self._pivot(target, options), index, level)

    def intervals(
        self, level: float = 0.95, target: str = "proxy", **options: Unpack[Options]
    ) -> dict[str, Interval]:
        """Each parameter's `interval`, by name."""
        level, pivot = check_level(level), self._pivot(target, options)
        return {name: self._interval(pivot, index, level) for index, name in enumerate(self.names)}

    def region(
        self,
        level: float = 0.95,
        target: str = "proxy",
        parameters: Sequence[str | int] = (0, 1),
        size: int = 61,
        **options: Unpack[Options],
    ) -> Region:
        """The joint region of two parameters on a `size` × `size` grid. Other parameters are left free."""
        if len(self.names) < 2:
            raise FitError("a region needs two parameters; with one, use interval()")
        fixed = [inputs.index_of(parameter, self.names) for parameter in parameters]
        if len(fixed) != 2 or fixed[0] == fixed[1]:
            raise FitError(f"a region needs two different parameters, not {parameters!r}")
        level, pivot = check_level(level), self._pivot(target, options)
        critical = pivot.critical(level, fixed)
        x, y = (self._axis(pivot, index, critical, check_whole("size", size, 2)) for index in fixed)
        grid = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        p_values = pivot.p_values(self._statistic(pivot, fixed, grid), fixed).reshape(size, size)
        names = (self.names[fixed[0]], self.names[fixed[1]])
        bounded = confidence.is_bounded(pivot, critical)
        return Region(names, x, y, p_values, bounded, level, target, self._cautions(pivot))

    def summary(self, level: float = 0.95, target: str | None = None, **options: Unpack[Options]) -> Summary:
        """Estimates, intervals and warnings. The target is the proxy, unless there are only totals."""
        n_points, n_observations = self.log_likelihoods.shape
        target = target or ("proxy" if self._has_proxy else "mesle")
        intervals = tuple(self.intervals(level, target, **options).values())
        headline = (
            f"Quadratic metamodel of {n_points:,} simulations and {n_observations:,} observation(s); "
            f"cubic test p = {self.cubic_p_value:.2g}."
        )
        return Summary.of(headline, intervals)

    def test_coefficients(self, a: float, b: Any, c: Any, variance: float) -> HypothesisTest:
        """The exact test, against the SCL distribution, of the whole mean a + b'θ + θ'cθ and of σ²."""
        surface, size = self._undiscounted(), len(self.names)
        null = surface.pack(
            float(finite_array("a", a, ())), finite_array("b", b, (size,)), _symmetric(c, size)
        )
        return replace(scl.test_coefficients(surface, null, variance), warnings=self.warnings)

    def test_proxy_jointly(
        self, null: Any, c: Any, variance: float, **options: Unpack[Options]
    ) -> HypothesisTest:
        """The approximate test, against the SCL distribution, of the proxy, the matrix c and σ² together."""
        surface, pivot, size = self._undiscounted(), self._pivot("proxy", options), len(self.names)
        assert pivot.spread is not None
        if pivot.n_draws:
            raise FitError("the joint test has no Monte Carlo correction; leave out corrected=True")
        matrix = _symmetric(c, size)
        packed = surface.pack(0.0, -2 * matrix @ finite_array("null", null, (size,)), matrix)
        result = scl.test_shape(surface, pivot.spread.matrix, packed, variance)
        return replace(result, warnings=self._cautions(pivot))

    def down_weight(self) -> "Fit":
        """A new fit in which far points count less, by just enough to pass the cubic test.

        This lowers the bias of a wide design but does not remove it. The new fit's tests allow for the fact
        that its weights are no longer precisions.
        """
        surface, bandwidth = weighting.tuned(replace(self._surface, discounts=None))
        if bandwidth == math.inf:
            return self
        if surface.degrees_of_freedom <= 0:
            raise FitError("down-weighting leaves too few effective points; add points near the estimate")
        return replace(self, _surface=surface)

    def next_point(
        self, weight: float | None = None, bounds: Any = None, bandwidth: float = math.inf, tune: bool = True
    ) -> weighting.NextPoint:
        """The point at which one more simulation would most sharpen the estimate.

        `weight` is its precision, by default the mean so far. `bounds` are (low, high) pairs of valid values.
        Far points are discounted by exp(-gap/`bandwidth`); if `tune` is true, that is only the starting
        bandwidth.
        """
        surface = replace(self._surface, discounts=None)
        weight = float(surface.precisions.mean() if weight is None else finite_array("weight", weight, ()))
        if not (weight > 0 and bandwidth > 0):
            raise FitError("weight and bandwidth must be positive")
        box = None if bounds is None else np.atleast_2d(real_array("bounds", bounds))
        if box is not None and box.shape != (len(self.names), 2):
            raise FitError(f"bounds must be one (low, high) pair for each of {len(self.names)} parameter(s)")
        if tune:
            surface, bandwidth = weighting.tuned(surface, bandwidth, may_grow=True)
        else:
            surface = weighting.discounted(surface, bandwidth)
        return weighting.next_point(surface, bandwidth, weight, box)

    def with_replicates(self, replicates: Sequence["Fit"]) -> "Fit":
        """A new fit whose K1 comes from fits to new data sets, simulated at the estimate.

        Use this for one short outbreak, which has no independent blocks. Each replicate needs only totals, at
        a small design around the estimate.
        """
        if not all(isinstance(each, Fit) and len(each.names) == len(self.names) for each in replicates):
            raise FitError(f"each replicate must be a metamodel.fit in {len(self.names)} parameter(s)")
        surfaces = tuple(each._surface for each in replicates)
        sampling.across_data_sets(self._surface, surfaces)  # fail now, if at all
        return replace(self, _replicates=surfaces)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _has_proxy(self) -> bool:
        return self.log_likelihoods.shape[1] > 1 or bool(self._replicates)

    def _undiscounted(self) -> Surface:
        if self._surface.discounts is None:
            return self._surface
        raise FitError("this test needs weights that are precisions; run it on the fit before down_weight()")

    def _pivot(self, target: str, options: Options) -> Pivot:
        for key in options:
            check_choice("an option", key, list(Options.__annotations__))
        if check_choice("target", target, ("proxy", "mesle")) == "mesle":
            return Pivot(self._surface)
        spread = self._spread(options.get("method"), options.get("block_size"), options.get("max_lag"))
        n_draws = check_whole("n_draws", options.get("n_draws", 20_000), 100)
        return Pivot(
            self._surface, spread, n_draws if options.get("corrected") else 0, options.get("seed", 0)
        )

    def _spread(self, method: str | None, block_size: int | None, max_lag: int | None) -> sampling.Spread:
        given = {"blocks": block_size, "autocovariance": max_lag}
        implied = [name for name, value in given.items() if value is not None]
        method = method or next(iter(implied), "simulation" if self._replicates else "blocks")
        if set(implied) - {check_choice("method", method, sampling.METHODS)}:
            raise FitError("block_size goes only with method='blocks', and max_lag with 'autocovariance'")
        if method != "simulation":
            return sampling.within_series(self._surface, self.log_likelihoods, method, block_size, max_lag)
        if not self._replicates:
            raise FitError("method='simulation' needs simulated data sets; add them with with_replicates()")
        return sampling.across_data_sets(self._surface, self._replicates)

    def _cautions(self, pivot: Pivot) -> tuple[Caution, ...]:
        if pivot.spread is None:
            return self.warnings
        noise = cautions.of_noise(self._noise_bias(pivot), self.names)
        spread = pivot.spread
        sharp = cautions.of_sharpness(self._surface, spread.total, spread.noise, spread.degrees_of_freedom)
        return self.warnings + spread.cautions(pivot.n_draws > 0) + noise + sharp

    @cached_property
    def _noise_shift(self) -> np.ndarray:
        return np.array(cautions.noise_shift(self._surface, self.log_likelihoods))

    def _noise_bias(self, pivot: Pivot) -> np.ndarray:
        """Each estimate's bias from uneven noise, in standard errors; zero unless it is clearly material."""
        if not self.concave:
            return np.zeros(len(self.names))
        shifts, errors = self._noise_shift / pivot.standard_errors()
        return np.abs(shifts) * cautions.is_material(shifts, errors)

    def _statistic(self, pivot: Pivot, fixed: list[int], nulls: np.ndarray) -> np.ndarray:
        z = (nulls - self._surface.centre[fixed]) / self._surface.scale[fixed]
        return pivot.statistic(fixed, np.c_[np.ones(len(z)), z])

    def _interval(self, pivot: Pivot, index: int, level: float) -> Interval:
        shape, *ends = confidence.ends(pivot, index, pivot.critical(level, [index]))
        lower, upper = map(float, self._surface.centre[index] + self._surface.scale[index] * np.array(ends))
        found = self._cautions(pivot)
        if shape != "bounded":
            message = (
                "the curvature is not significant at this level, so a set is unbounded; widen the design "
                "or add points or particles, and check that the data can tell the parameters apart"
            )
            found += (Caution("unbounded", message),)
        target = "mesle" if pivot.spread is None else "proxy"
        return Interval(
            self.names[index], float(self.estimate[index]), shape, lower, upper, level, target, found
        )

    def _axis(self, pivot: Pivot, index: int, critical: float, size: int) -> np.ndarray:
        """A grid that just holds the region or, if that is unbounded, twice the design."""
        shape, low, high = confidence.ends(pivot, index, critical)
        margin = 0.1
        if shape != "bounded":
            low, high, margin = self._surface.z[:, index].min(), self._surface.z[:, index].max(), 0.5
        z = low + (high - low) * np.linspace(-margin, 1 + margin, size)
        return self._surface.centre[index] + self._surface.scale[index] * z


def _symmetric(c: Any, size: int) -> np.ndarray:
    matrix = finite_array("c", c, (size, size))
    return (matrix + matrix.T) / 2
