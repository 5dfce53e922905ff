"""The one statistic behind every test, interval and region, and its reference distribution.

At a null value z the fitted slope g = b̂ + 2ĉz should be zero. The statistic is Q = g'[σ̂²H(z) + nK]⁻¹g, with
K = 0 for the MESLE and K = K̂1 for the proxy. It equals the paper's restricted-likelihood statistic, without
its M × M matrix. A null for only some parameters takes the least Q over the others, as in the subvector
Anderson-Rubin test.

Points are homogeneous, v = (1, z) up to a factor, so that infinity is a point like any other: whether it is
rejected decides whether an interval is bounded.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import fdtrc, fdtri

from metamodel.errors import FitError
from metamodel.inference.sampling import Spread, matrix_power
from metamodel.inference.surface import Surface, slope_map

_NEWTON_STEPS = 60
_BATCH = 2_000_000  # numbers held at once while profiling


@dataclass(frozen=True, eq=False)
class Pivot:
    """Q for one target. `spread` is None for the MESLE. `n_draws` > 0 asks for the Monte Carlo correction."""

    surface: Surface
    spread: Spread | None = None
    n_draws: int = 0
    seed: Any = 0
    _draws: dict[tuple[int, ...], np.ndarray] = field(default_factory=dict)

    @cached_property
    def slope(self) -> np.ndarray:
        """[b̂, 2ĉ], so that g = slope @ v."""
        return slope_map(self.surface.dimension) @ self.surface.coefficients

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of the entries of `slope`, of shape (d, d + 1, d, d + 1)."""
        mapping = slope_map(self.surface.dimension)
        result = np.tensordot(mapping @ self.surface.covariance, mapping, (2, 2))
        if self.spread is not None:
            result[:, 0, :, 0] += self.spread.matrix
        return result

    def slope_covariance(self, v: np.ndarray) -> np.ndarray:
        """The covariance of g at one point."""
        return np.einsum("iakb,a,b->ik", self.covariance, v, v)

    def estimate_covariance(self) -> np.ndarray:
        """The large-sample covariance of ẑ. It is a fair guide only where the curvature is well resolved."""
        inverse = np.linalg.pinv(self.slope[:, 1:])
        variance = self.slope_covariance(np.r_[1.0, self.surface.peak])
        return inverse @ variance @ inverse / self.surface.shrinkage

    def standard_errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.estimate_covariance()))

    def statistic(self, fixed: Sequence[int], nulls: np.ndarray) -> np.ndarray:
        """Q at each row (v_0, the v_j of the `fixed` parameters), minimised over the other parameters."""
        dimension = self.surface.dimension
        rows = max(1, _BATCH // (3 * (dimension + 1) ** 3))
        if len(nulls) > rows:
            parts = np.array_split(nulls, -(-len(nulls) // rows))
            return np.concatenate([self.statistic(fixed, part) for part in parts])
        free = np.setdiff1d(np.arange(dimension), fixed)
        bases = np.zeros((len(nulls), dimension + 1, 1 + len(free)))
        bases[:, np.r_[0, 1 + np.array(fixed)], 0] = nulls / np.linalg.norm(nulls, axis=1, keepdims=True)
        bases[:, 1 + free, 1 + np.arange(len(free))] = 1.0
        return self.minimum(bases)

    def minimum(self, bases: np.ndarray) -> np.ndarray:
        """The least Q over the span of each basis. `bases` has shape (count, d + 1, size), orthonormal."""
        if bases.shape[2] == 1:
            return self._evaluate(bases[:, :, 0])[0]
        starts = self._starts(bases)
        values = self._descend(np.tile(bases, (len(starts), 1, 1)), np.concatenate(starts))
        return values.reshape(len(starts), -1).min(axis=0)

    def _evaluate(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Q, the slope's precision V⁻¹, V⁻¹g, and the covariance of the entries of `slope` with g."""
        cross = np.tensordot(v, self.covariance, (1, 3))
        precision = _inverse(np.einsum("niak,na->nik", cross, v))
        g = v @ self.slope.T
        weighted = np.einsum("nik,nk->ni", precision, g)
        return np.einsum("ni,ni->n", g, weighted), precision, weighted, cross

    def _starts(self, bases: np.ndarray) -> list[np.ndarray]:
        """Q is nearly a ratio of two quadratic forms, whose low points are generalised eigenvectors."""
        precision = _inverse(self.covariance[:, 0, :, 0])
        upright = np.swapaxes(bases, 1, 2)
        above = upright @ (self.slope.T @ precision @ self.slope) @ bases
        below = upright @ (np.einsum("ik,iakb->ab", precision, self.covariance) / len(precision)) @ bases
        whiten = _inverse(above + below, 0.5)
        vectors = whiten @ np.linalg.eigh(whiten @ below @ whiten)[1]
        best, second = vectors[:, :, -1], vectors[:, :, -2]
        return [best, best + second, best - second]

    def _descend(self, bases: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Newton's method on the unit sphere, with halved steps, for all rows at once."""
        x = x / np.linalg.norm(x, axis=1, keepdims=True)
        values, steps, gains = self._newton(bases, x)
        for _ in range(_NEWTON_STEPS):
            active = np.flatnonzero(gains > 1e-11 * (1 + values))
            if not len(active):
                break
            trial = x[active] + steps[active]
            trial /= np.linalg.norm(trial, axis=1, keepdims=True)
            found = self._newton(bases[active], trial)
            better = found[0] < values[active]
            steps[active] /= 2
            gains[active] /= 2
            for kept, new in zip((x, values, steps, gains), (trial, *found), strict=True):
                kept[active[better]] = new[better]
        return values

    def _newton(self, bases: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Q at each point, a downhill step from it, and the fall that the step promises."""
        v = np.einsum("nam,nm->na", bases, x)
        values, precision, weighted, cross = self._evaluate(v)
        adjusted = self.slope - np.einsum("niak,nk->nia", cross, weighted)
        jacobian = adjusted - np.einsum("nkai,nk->nia", cross, weighted)
        bend = np.einsum("niab,ni->nab", np.tensordot(weighted, self.covariance, (1, 2)), weighted)
        radial = x[:, :, None] * x[:, None, :]
        tangent = bases - bases @ radial
        gradient = np.einsum("nia,ni,nam->nm", adjusted, weighted, tangent)
        hessian = np.swapaxes(jacobian, 1, 2) @ precision @ jacobian - bend
        hessian = np.swapaxes(tangent, 1, 2) @ hessian @ tangent
        hessian += radial * np.abs(hessian).max(axis=(1, 2), keepdims=True)
        steps = -np.einsum("nml,nl->nm", _inverse(hessian), gradient)
        steps /= np.maximum(1.0, np.linalg.norm(steps, axis=1, keepdims=True))
        return values, steps, -np.einsum("nm,nm->n", steps, gradient)

    def f_statistic(self, values: np.ndarray, fixed: Sequence[int]) -> np.ndarray:
        return self.surface.shrinkage * values / len(fixed)

    def p_values(self, values: np.ndarray, fixed: Sequence[int]) -> np.ndarray:
        """The chance of a Q at least this large, under a null for the `fixed` parameters."""
        if self.n_draws:
            return 1 - np.searchsorted(self._null_draws(fixed), values) / self.n_draws
        statistic = np.maximum(self.f_statistic(values, fixed), 0)
        return fdtrc(len(fixed), self.surface.degrees_of_freedom, statistic)

    def critical(self, level: float, fixed: Sequence[int]) -> float:
        """The Q at which a null leaves the confidence set."""
        if self.n_draws:
            return float(np.quantile(self._null_draws(fixed), level))
        quantile = fdtri(len(fixed), self.surface.degrees_of_freedom, level)
        return float(quantile * len(fixed) / self.surface.shrinkage)

    def _null_draws(self, fixed: Sequence[int]) -> np.ndarray:
        """Sorted draws of Q at the true value, with K̂1 and σ̂² drawn afresh: the Monte Carlo correction."""
        key = tuple(sorted(fixed))
        if key not in self._draws:
            g, variances = self._replicates
            # To first order, profiling keeps the combinations of slopes that move the fixed parameters.
            rows = np.linalg.pinv(self.surface.c)[list(key)] if len(key) < g.shape[1] else np.eye(len(key))
            g, variances = g @ rows.T, rows @ variances @ rows.T
            weighted = np.linalg.solve(variances, g[:, :, None])[:, :, 0]
            self._draws[key] = np.sort(np.einsum("ri,ri->r", g, weighted))
        return self._draws[key]

    @cached_property
    def _replicates(self) -> tuple[np.ndarray, np.ndarray]:
        surface, spread, count = self.surface, self.spread, self.n_draws
        assert spread is not None
        dimension, degrees = surface.dimension, spread.degrees_of_freedom
        if degrees < dimension:
            raise FitError(
                f"the Monte Carlo correction needs {dimension} degree(s) of freedom in K1 but has "
                f"{degrees:.3g}; use shorter blocks, a smaller max_lag or more simulated data sets"
            )
        if not np.isfinite(surface.peak).all():
            raise FitError(
                "the Monte Carlo correction needs an estimate, but the fit is flat; widen the design"
            )
        rng = np.random.default_rng(self.seed)
        inflation = len(surface.z) / (len(surface.z) - 1)  # the second-stage variance over σ̂²
        noise = surface.slope_noise(surface.peak)
        g = rng.standard_normal((count, dimension)) @ matrix_power(inflation * (noise + spread.matrix), 0.5)
        spare = surface.degrees_of_freedom
        ratios = (inflation * surface.shrinkage * rng.chisquare(spare, count) / spare)[:, None, None]
        root = matrix_power(spread.matrix + spread.noise, 0.5)
        wishart = stats.wishart.rvs(degrees, np.eye(dimension) / degrees, size=count, random_state=rng)
        sampling = root @ np.reshape(wishart, (count, dimension, dimension)) @ root - ratios * spread.noise
        if spread.method == "simulation":
            # Here the noise that is taken off can exceed what is added back, so clip as the estimate does.
            sampling = matrix_power(sampling, 1)
        return g, ratios * noise + sampling


def _inverse(symmetric: np.ndarray, power: float = 1.0) -> np.ndarray:
    """|S|^-power for each matrix: positive definite even if S is indefinite or singular to rounding."""
    values, vectors = np.linalg.eigh(symmetric)
    sizes = np.abs(values)
    sizes = np.maximum(sizes, 1e-15 * sizes.max(axis=-1, keepdims=True) + 1e-300)
    return (vectors / sizes[..., None, :] ** power) @ np.swapaxes(vectors, -1, -2)
