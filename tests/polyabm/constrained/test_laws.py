"""`ConstrainedModel.sample` against closed forms, enumeration and quadrature."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import gammaln

from abm_models.runtime.convergence import measure
from polyabm import ConstrainedModel

Z_LIMIT = 4.5  # with some 200 comparisons in this file, a sound sampler fails about once in 700 seeds


def worst_z(draws, expected):
    """The largest error of the means of (chain, draw, ...) draws, in Monte Carlo standard errors."""
    found = measure(np.asarray(draws, dtype=float))
    assert np.min(found["ess_bulk"]) > 200
    return np.max(np.abs(found["mean"] - expected) / found["mcse_mean"])


def law_z(draws, law):
    """The same, for the chances of falling below five quantiles of a law."""
    points = law.ppf([0.05, 0.25, 0.5, 0.75, 0.9])
    return worst_z(draws[..., None] <= points, law.cdf(points))


def table(rows, columns, weight=1.0):
    model = ConstrainedModel()
    cells = model.integers("cells", (len(rows), len(columns)), lower=0)
    model.require(cells.sum(axis=1) == rows, cells.sum(axis=0) == columns)
    model.factor(cells, lambda count: -weight * gammaln(count + 1))
    return model.sample(seed=1).statistics["cells"]


@pytest.mark.parametrize(
    ("rows", "columns"),
    [([9, 7], [6, 10]), ([5, 12, 8], [6, 4, 9, 6]), ([6000, 5000], [5500, 5500])],
    ids=["two by two", "three by four", "too large to tabulate"],
)
def test_tables_with_fixed_margins_are_hypergeometric(rows, columns):
    cells = table(rows, columns)
    assert np.all(cells.sum(axis=3) == rows) and np.all(cells.sum(axis=2) == columns) and cells.min() >= 0
    for i, j in ((0, 0), (-1, -1)):
        law = stats.hypergeom(sum(rows), rows[i], columns[j])
        assert law_z(cells[:, :, i, j], law) < Z_LIMIT


def test_a_wrong_factor_is_noticed():
    assert law_z(table([9, 7], [6, 10], weight=0.7)[:, :, 0, 0], stats.hypergeom(16, 9, 6)) > Z_LIMIT


def test_a_simplex_with_singular_factors_is_dirichlet():
    model, shapes = ConstrainedModel(), np.array([0.6, 1.0, 2.5, 6.0])
    shares = model.reals("shares", 4, lower=0)
    model.require(shares.sum() == 1)
    model.factor(shares, lambda share: (shapes - 1) * np.log(share))
    drawn = model.sample(seed=2).statistics["shares"]
    assert np.allclose(drawn.sum(axis=-1), 1, atol=1e-14, rtol=0)
    for i, shape in enumerate(shapes):
        assert law_z(drawn[..., i], stats.beta(shape, shapes.sum() - shape)) < Z_LIMIT


def test_a_thin_triangle_is_filled_evenly():
    model = ConstrainedModel()
    x, y = model.reals("x", lower=0), model.reals("y", lower=0)
    model.require(x / 1000 + 50 * y <= 1)
    drawn = model.sample(seed=3).statistics
    assert law_z(drawn["x"] / 1000, stats.beta(1, 2)) < Z_LIMIT
    assert law_z(drawn["y"] * 50, stats.beta(1, 2)) < Z_LIMIT


def test_unbounded_variables_of_any_scale_and_place():
    model, means, deviations = ConstrainedModel(), np.array([0.0, 3e4, -2.0]), np.array([1e-4, 5.0, 1e3])
    x, count = model.reals("x", 3), model.integers("count")
    model.factor(x, stats.norm(means, deviations).logpdf)
    model.factor(count, stats.poisson(30).logpmf)
    drawn = model.sample(seed=4, draws=500).statistics
    assert law_z((drawn["x"] - means) / deviations, stats.norm()) < Z_LIMIT
    assert law_z(drawn["count"], stats.poisson(30)) < Z_LIMIT


def mixed_density(n, m, x):
    """On n + m = 6 - k, with k from 0 to 2, and y = 0.5 n - 1.5 x + 1, where x + y <= 2.5."""
    y = 0.5 * n - 1.5 * x + 1
    factors = -gammaln(n + 1) + 0.4 * m - 0.5 * (x - 0.3 * m) ** 2
    return np.exp(factors + np.sin(n * x) + 0.2 * y * m)


@pytest.mark.parametrize("corrected", [True, False], ids=["whole", "without its correction"])
def test_a_mixed_polyhedron_matches_quadrature(corrected):
    model = ConstrainedModel()
    n, m, k = (model.integers(name, lower=0, upper=top) for name, top in zip("nmk", (6, 6, 2), strict=True))
    x, y = model.reals("x", lower=-1, upper=2), model.reals("y", lower=-1)
    # The second equality has real variables, but with the first it ties only the integers.
    model.require(y + 1.5 * x == 0.5 * n + 1, 0.2 * y + 0.3 * x + 0.1 * (m + k) == 0.8, x + y <= 2.5)
    model.factor(n, lambda value: -gammaln(value + 1))
    model.factor(m, lambda value: 0.4 * value)
    model.factor(x - 0.3 * m, lambda value: -0.5 * value**2)
    if corrected:
        model.correction(lambda v: np.sin(v["n"] * v["x"]) + 0.2 * v["y"] * v["m"])

    def quantities(n, m, x):
        return np.stack(np.broadcast_arrays(n, m, x, x**2, n * x, n == 1, m == 4), axis=-1)

    total = np.zeros(8)
    for a, b in itertools.product(range(7), repeat=2):
        low, high = max(-1, a - 3), min(2, (0.5 * a + 2) / 1.5)
        if 4 <= a + b <= 6 and low < high:
            weighted = lambda x, a=a, b=b: mixed_density(a, b, x) * np.append(1, quantities(a, b, x))  # noqa: E731
            total += integrate.quad_vec(weighted, low, high)[0]
    drawn = model.sample(seed=5).statistics
    assert np.all(drawn["n"] + drawn["m"] + drawn["k"] == 6)
    assert np.allclose(drawn["y"] + 1.5 * drawn["x"], 0.5 * drawn["n"] + 1, atol=1e-12)
    z = worst_z(quantities(drawn["n"], drawn["m"], drawn["x"]), total[1:] / total[0])
    assert (z < Z_LIMIT) == corrected


@pytest.mark.parametrize("seed", range(4))
def test_random_integer_polyhedra_match_enumeration(seed):
    """Coefficients in tenths, often with no pivot of 1; a hole in one factor; points that rest on a bound."""
    rng, grid = np.random.default_rng(seed), np.array(list(itertools.product(range(-1, 4), repeat=5)))
    equality, inequalities = rng.integers(2, 6, 5) * rng.choice([-1, 1], 5), rng.integers(-3, 4, (2, 5))
    inside, slopes = np.array([1, 1, 0, 1, 1]), rng.normal(0, 0.3, 5)
    feasible = (grid @ equality == inside @ equality) & (grid[:, 0] != 2)
    points = grid[feasible & np.all((grid - inside) @ inequalities.T <= 3, axis=1)]
    chances = np.exp(points @ slopes - 0.05 * points.sum(axis=1) ** 2)

    model = ConstrainedModel()
    x = model.integers("x", 5, lower=-1, upper=3)
    model.require((x - inside) @ (equality / 10) == 0, (inequalities / 10) @ (x - inside) <= 0.3)
    model.factor(x, lambda value: slopes * value)
    model.factor(x.sum(), lambda value: -0.05 * value**2)
    model.factor(x[0], lambda value: np.where(value == 2, -np.inf, 0))
    drawn = model.sample(seed=seed).statistics["x"]
    assert {*map(tuple, drawn.reshape(-1, 5))} <= {*map(tuple, points)}
    moments = np.average(np.hstack([points, points**2]), axis=0, weights=chances)
    assert worst_z(np.concatenate([drawn, drawn**2], axis=-1), moments) < Z_LIMIT


def test_a_density_that_is_all_correction():
    model = ConstrainedModel()
    model.reals("x", 2, lower=-50, upper=50)
    model.correction(lambda v: -2 * (v["x"] @ v["x"]) if v["x"][0] > 0 else -np.inf)
    drawn = model.sample(seed=6, draws=300).statistics["x"]
    assert law_z(drawn[..., 0], stats.halfnorm(scale=0.5)) < Z_LIMIT
    assert law_z(drawn[..., 1], stats.norm(scale=0.5)) < Z_LIMIT


def test_more_columns_than_fit_in_a_block():
    model = ConstrainedModel()
    x = model.integers("x", 1500, lower=0, upper=1)
    model.factor(x, lambda value: -value)
    posterior = model.sample(seed=7, draws=250, warmup=20, thin=4000, statistics={"total": x.sum()})
    assert law_z(posterior.statistics["total"], stats.binom(1500, 1 / (1 + np.e))) < Z_LIMIT
