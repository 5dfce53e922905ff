"""Small problems with known answers, and tolerances for rates."""

import numpy as np

import metamodel
from abm_models import GammaPoisson, NormalMean


def assert_rate(events, expected):
    """The share of true `events` is within four binomial standard errors of `expected`."""
    assert abs(np.mean(events) - expected) < 4 * np.sqrt(expected * (1 - expected) / len(events))


def codes(result):
    return {caution.code for caution in result.warnings}


def gamma_poisson(parameters, data, rng):
    return GammaPoisson(**parameters).simulate_log_likelihoods(data, rng)


def normal_mean(parameters, data, rng):
    return NormalMean(**parameters).simulate_log_likelihoods(data, rng)


def normal_fit(rng, points, n=100, mixing=None, weights=None):
    """One hidden path at each point, for Y ~ N(X, I) and X ~ N(mixing @ θ, I), with data from θ = 0.

    Returns the fit and the MESLE. K2 is mixing'mixing and K1 is twice that.
    """
    dimension = points.shape[1]
    mixing = np.eye(dimension) if mixing is None else mixing
    data = np.sqrt(2) * rng.standard_normal((n, dimension))
    hidden = (points @ mixing.T)[:, None] + rng.standard_normal((len(points), n, dimension))
    table = -((data - hidden) ** 2).sum(axis=2) / 2
    return metamodel.fit(points, table, weights), np.linalg.solve(mixing, data.mean(axis=0))
