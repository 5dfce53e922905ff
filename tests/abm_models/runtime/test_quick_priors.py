"""The priors' log-density skips SciPy's checks, and must still be SciPy's."""

import pickle

import numpy as np
import pytest
from scipy import stats

from abm_models.runtime.priors import Priors


@pytest.mark.parametrize(
    "prior",
    [
        stats.gamma(2, scale=0.1),
        stats.beta(a=0.5, b=3, loc=1, scale=2),
        stats.norm(3, 0.2),
        stats.uniform(-1, 2),
        stats.truncnorm(-1, 2, loc=4),
        stats.triang(0.3),
        stats.loguniform(1e-3, 10),
        stats.rv_histogram(([1, 0, 2], [0, 1, 2, 4]), density=True),
    ],
)
def test_the_log_prior_is_scipys(prior):
    priors = pickle.loads(pickle.dumps(Priors(None, {"a": prior, "b": prior})))
    for free in np.random.default_rng(0).normal(0, 4, (30, 2)):
        expected = prior.logpdf(priors.values(free)).sum() + priors.log_jacobian(free)
        assert priors.log_prior(free) == pytest.approx(expected, rel=1e-12)
