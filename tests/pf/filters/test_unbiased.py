"""Every filter's mean likelihood, against the forward algorithm.

Few particles make any bias large. The bound of 4.2 standard errors would be passed by chance in one of these
cases about once in 200 seeds.
"""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import pf
from abm_models import SIR, SIS, Observation, Observations
from pf.filters import smc
from tests.pf.exact import Exact, reports, sparse_network, tiny, z_score

BOUND = 4.2
FILTERS = {
    "bootstrap": {"method": "bootstrap", "n_particles": 40},
    "alive": {"method": "alive", "n_particles": 3},
    "auxiliary": {"method": "auxiliary", "n_particles": 4},
    "controlled": {"method": "controlled", "n_particles": 4},
    "plain guide": {"method": "controlled", "n_particles": 4, "backward": "exact"},
    "translated": {"method": "controlled", "n_particles": 4, "backward": "translated-poisson"},
    "clustered": {"method": "controlled", "n_particles": 4, "backward": "clustered"},
}
DATA = {
    "plain": ([1, 2, 2, 0, 1], {"detection": 0.7}),
    "gaps": ([None, 2, None, None, 1, None], {"detection": 0.7}),
    "exact": ([2, 3, None, 1, 0], {"detection": 1.0}),
    "overdispersed": ([1, 4, 0, 2], {"detection": 0.8, "noise": "negative_binomial", "dispersion": 2.0}),
}


def estimates(model, observations, repeats=700, **options):
    return pf.replicate(model, observations, repeats, seed=1, jobs=1, **options).log_likelihoods


def truth_of(model, counts, noise):
    exact = Exact(model)
    return exact.log_likelihood(exact.emissions(counts, **noise))


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("network", [None, sparse_network()], ids=["complete", "sparse"])
@pytest.mark.parametrize("kind", [SIS, SIR])
def test_epidemic_filters(kind, network, data, name):
    model, (counts, noise) = tiny(kind, 5, network), DATA[data]
    repeats = 300 if name == "alive" else 700
    found = estimates(model, reports(model, counts, **noise), repeats, steps=len(counts) - 1, **FILTERS[name])
    assert abs(z_score(found, truth_of(model, counts, noise))) < BOUND


@pytest.mark.parametrize("name", ["bootstrap", "auxiliary", "controlled"])
@pytest.mark.parametrize("threshold", [0, 0.8, 1])
@pytest.mark.parametrize("resampling", ["multinomial", "stratified", "systematic"])
@pytest.mark.parametrize("kind", [SIS, SIR])
def test_each_resampling_policy(kind, resampling, threshold, name):
    model, (counts, noise) = tiny(kind, 5, sparse_network()), DATA["plain"]
    options = FILTERS[name] | {"resampling": resampling, "ess_threshold": threshold}
    found = estimates(model, reports(model, counts, **noise), **options)
    assert abs(z_score(found, truth_of(model, counts, noise))) < BOUND


@pytest.mark.parametrize("max_tries", [2, 12])
def test_the_alive_filter_is_unbiased_at_its_cap(max_tries):
    model, counts = tiny(SIS), [2, 3]
    observations = reports(model, counts)
    found = estimates(model, observations, 5000, method="alive", n_particles=3, max_tries=max_tries)
    assert abs(z_score(found, truth_of(model, counts, {}))) < BOUND
    assert pf.filter(model, observations, "alive", 3, 1, max_tries=max_tries).tries.max() <= max_tries


def test_the_harness_sees_a_wrong_model_and_dropped_weights(monkeypatch):
    model, (counts, noise) = tiny(SIS, 5), DATA["plain"]
    observations, truth = reports(model, counts, **noise), truth_of(model, counts, noise)
    wrong = dataclasses.replace(model, beta_recovery=[-0.5, -1.0])
    assert abs(z_score(estimates(wrong, observations, **FILTERS["controlled"]), truth)) > BOUND
    multiply = smc._Weights.multiply

    def plain_mean(weights, log_factors):
        multiply(weights, log_factors)
        return np.log(np.exp(log_factors).mean() + 1e-300)

    monkeypatch.setattr(smc._Weights, "multiply", plain_mean)
    found = estimates(model, observations, ess_threshold=0, **FILTERS["bootstrap"])
    assert abs(z_score(found, truth)) > BOUND


def own_rule(model):
    """The same model, which the filters must treat as they treat any other."""

    @dataclasses.dataclass(frozen=True, eq=False)
    class Own(type(model)):
        def rule(self, agents, sensed):
            return super().rule(agents, sensed)

    return Own(*(getattr(model, field.name) for field in dataclasses.fields(model)))


@pytest.mark.parametrize(
    "method", ["bootstrap", "alive", "auxiliary", "controlled", "general", "general alive"]
)
@pytest.mark.parametrize("kind", [SIS, SIR])
def test_other_observations(kind, method):
    """One agent's test, another status, two reports at once, a bound, and a count of new infections."""
    model = tiny(kind, 5, sparse_network())
    exact = Exact(model)
    x, infected = exact.x, exact.infected
    rows = [
        Observation(0, 1, status="infected", detection=0.6),
        Observation(1, 1, status="infected", agent=2),
        Observation(1, 2, status="susceptible", detection=0.7),
        Observation(1, 1, action="infection", detection=0.5),
        Observation(2, 1, status="infected", detection=0.6),
        Observation(2, at_least=2, status="infected"),
    ]
    new = ((x == 0)[:, None] & (x == 1)).sum(axis=2)
    belief = (exact.start * stats.binom.pmf(1, infected, 0.6)) @ exact.step
    belief = belief * (x[:, 2] == 1) * stats.binom.pmf(2, (x == 0).sum(axis=1), 0.7)
    belief = belief @ (exact.step * stats.binom.pmf(1, new, 0.5))
    truth = np.log(belief @ (stats.binom.pmf(1, infected, 0.6) * (infected >= 2)))
    if method.startswith("general"):
        model, method = own_rule(model), "alive" if "alive" in method else "bootstrap"
    found = estimates(model, Observations(model, rows), 200, method=method, n_particles=60)
    assert abs(z_score(found, truth)) < BOUND
    assert abs(z_score(found, truth + 0.25)) > BOUND
