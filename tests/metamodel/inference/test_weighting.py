"""Down-weighting, and the choice of the next point."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import metamodel
from metamodel.inference import weighting
from metamodel.inference.pivot import Pivot
from metamodel.inference.surface import features
from tests.metamodel.problems import assert_rate

POINTS = np.linspace(-5, 5, 200)


def test_down_weighting_lowers_the_bias():
    """The mean -θ² + 0.05θ³ peaks at 0, but a quadratic over this design peaks at 0.375."""
    rng = np.random.default_rng(1)
    fits = [metamodel.fit(POINTS, -(POINTS**2) + 0.05 * POINTS**3 + rng.normal(0, 2, 200)) for _ in range(50)]
    assert np.mean([fit.estimate for fit in fits]) == pytest.approx(0.375, abs=0.01)
    assert 0 < np.mean([fit.down_weight().estimate for fit in fits]) < 0.15


def test_corrected_covariance_keeps_the_size_of_the_test():
    rng, corrected, plain = np.random.default_rng(2), [], []
    for _ in range(1500):
        totals = -(POINTS**2) + rng.normal(0, 2, 200)
        lighter = weighting.discounted(metamodel.fit(POINTS, totals)._surface, 2.0)
        pivot = Pivot(lighter)
        corrected.append(pivot.p_values(pivot.statistic([0], np.array([[1.0, 0.0]])), [0])[0] < 0.05)
        plain.append(metamodel.fit(POINTS, totals, lighter.weights).test(0, "mesle").p_value < 0.05)
    assert_rate(corrected, 0.05)
    assert np.mean(plain) > 0.08


def test_an_adequate_fit_is_left_alone_and_a_convex_one_refused():
    noise = np.random.default_rng(3).normal(0, 2, 200)
    fit = metamodel.fit(POINTS, noise - POINTS**2)
    assert fit.down_weight() is fit
    for method in ("down_weight", "next_point"):
        with pytest.raises(metamodel.FitError, match="not concave"):
            getattr(metamodel.fit(POINTS, noise + POINTS**2), method)()


def test_next_point_against_a_numerical_jacobian_and_a_grid():
    rng = np.random.default_rng(4)
    points, c = rng.uniform(-2, 2, (40, 2)), -np.array([[3.0, 1.5], [1.5, 2.0]])
    totals = np.einsum("mi,ij,mj->m", points - 0.4, c, points - 0.4) + rng.standard_normal(40)
    fit = metamodel.fit(points, totals)
    surface = weighting.discounted(fit._surface, 6.0)

    def peak(a):
        return np.linalg.solve(-2 * np.array([[a[3], a[4]], [a[4], a[5]]]), a[1:3])

    steps = 1e-6 * np.eye(6)
    jacobian = (
        np.array([peak(surface.coefficients + h) - peak(surface.coefficients - h) for h in steps]).T / 2e-6
    )
    information = surface.regressors.T @ (surface.weights[:, None] * surface.regressors)

    def dense(point):
        z = surface.standardise(point)
        added = np.exp(-surface.gap(z) / 6) * np.outer(features(z), features(z))
        return np.log(
            np.trace(np.linalg.solve(-surface.c, jacobian @ np.linalg.inv(information + added) @ jacobian.T))
        )

    chosen = fit.next_point(bandwidth=6.0, tune=False)
    assert_allclose(chosen.log_variation, dense(chosen.point), rtol=1e-7)
    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 25)] * 2), axis=-1).reshape(-1, 2)
    assert chosen.log_variation <= min(map(dense, grid)) + 1e-7
    confined = fit.next_point(bounds=[(0, 1), (0.5, np.inf)], bandwidth=6.0, tune=False).point
    assert 0 <= confined[0] <= 1 and confined[1] >= 0.5


def test_proposals_fall_on_both_sides_of_the_peak():
    rng = np.random.default_rng(5)
    points = list(np.linspace(-5, 5, 21))
    totals = [-(point**2) + rng.normal(0, 2) for point in points]
    for _ in range(12):
        points.append(metamodel.fit(points, totals).next_point(bandwidth=10, tune=False).point[0])
        totals.append(-(points[-1] ** 2) + rng.normal(0, 2))
    assert 4 <= np.sum(np.array(points[21:]) > 0) <= 8
    assert np.abs(points[21:]).min() > 1


def test_a_batch_of_next_points_is_the_best_one_after_another():
    rng = np.random.default_rng(5)
    points = rng.uniform(-2, 2, (60, 2))
    totals = -3 * (points**2).sum(axis=1) - 2 * points.prod(axis=1) + rng.standard_normal(60)
    surface, candidates = metamodel.fit(points, totals)._surface, rng.uniform(-2, 2, (300, 2))
    for row in weighting.next_points(surface, 8.0, candidates, 5):
        assert row == weighting.variation(surface, 8.0, 1.0)(candidates).argmin()
        z = candidates[[row]]
        surface = dataclasses.replace(  # a point on the fit changes only its precision
            surface,
            z=np.vstack([surface.z, z]),
            totals=np.r_[surface.totals, features(z) @ surface.coefficients],
            precisions=np.r_[surface.precisions, np.exp(-surface.gap(z) / 8.0)],
        )
