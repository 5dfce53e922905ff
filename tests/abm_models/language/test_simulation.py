"""The simulator, the exact log-probability and the observations, against enumeration and SciPy."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import abm_models as abm
from abm_models import InputError, Observation, Observations, log_probability, observe, simulate
from abm_models.language.simulation import advance
from abm_models.language.structure import source_of, structure_of
from tests.polyabm.sampler.enumeration import Exact, discrepancies, likelihood
from tests.polyabm.sampler.problems import Cliff, Contagion, Fractions, Parity, Ring


def test_trajectories_are_drawn_as_often_as_their_log_probability_says():
    model, n = Ring(2, family="OneOf", twins=0.2), 1000
    runs = [simulate(model, 1, seed) for seed in range(n)]
    keys = [run.actions.tobytes() for run in runs]
    distinct = dict(zip(keys, runs, strict=True))
    seen = [Counter(keys)[key] for key in distinct]

    def expected(model):
        return n * np.exp([log_probability(model, run) for run in distinct.values()])

    assert stats.chisquare(seen, expected(model)).pvalue > 1e-3
    assert stats.chisquare(seen, expected(Ring(2, family="OneOf", twins=0.28))).pvalue < 1e-3


@pytest.mark.parametrize(
    "model",
    [Ring(arriving=0.4), Ring(family="Fixed", twins=0.1), Parity(), Contagion(), Fractions(), Cliff()],
)
def test_a_batch_of_runs_has_the_priors_means(model):
    exact, structure, rng = Exact(model, [], 2), structure_of(model), np.random.default_rng(0)
    draws = np.zeros((20_000, exact.size), dtype=int)
    occupancy, actions = exact.split(draws)
    occupancy[:, 0] = source_of(model, exact.space, 0).draw(len(draws), rng)
    for t in range(2):
        arrivals = source_of(model, exact.space, t + 1)
        occupancy[:, t + 1], (runs, states, counts) = advance(
            model, structure, occupancy[:, t], arrivals, rng
        )
        actions[runs, t, states] = counts
    assert not discrepancies(exact, draws[:, None], independent_chains=True)


@pytest.mark.parametrize("model", [Ring(2, family="Fixed", twins=0.1), Contagion(2), abm.CatMouse(0.3, 0.2)])
def test_the_log_probability_is_the_enumerations(model):
    exact = Exact(model, [], 1)
    vectors, chances = exact.trajectories()
    found = [log_probability(model, exact.as_trajectory(vector)) for vector in vectors]
    assert np.exp(found) == pytest.approx(chances)


def test_a_broken_trajectory_is_impossible_and_a_foreign_one_is_refused():
    run = simulate(Ring(density=2.0), 2, seed=1)
    assert np.isfinite(log_probability(run.model, run))
    with pytest.raises(InputError, match="does not fit this model"):
        log_probability(Ring(4), run)
    run.occupancy[2, 0] += 1
    assert log_probability(run.model, run) == -np.inf


def test_a_seed_repeats_a_run_and_its_survey():
    first, second = (simulate(abm.PredatorPrey(8, 0.3), 4, seed=3) for _ in range(2))
    assert np.array_equal(first.actions, second.actions)
    assert observe(first, 0.3, seed=1).to_frame().equals(observe(second, 0.3, seed=1).to_frame())
    assert observe(first, 0.3, seed=1).log_likelihood(first) == 0
    thinned, total = (
        observe(first, 1.0, detection=0.5, seed=1).to_frame()["count"].sum(),
        first.occupancy.sum(),
    )
    assert stats.binomtest(int(thinned), int(total), 0.5).pvalue > 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"detection": 0.0},
        {"detection": 0.4},
        {"noise": "poisson", "detection": 0.7, "background": 0.2},
        {"noise": "poisson"},
        {"noise": "negative_binomial", "dispersion": 1.5, "detection": 0.7},
    ],
)
def test_each_noise_is_scipys(options):
    true, rng = np.arange(30), np.random.default_rng(0)
    for count in (0, 3):
        noise = Observation(0, count, **options).noise
        chances, (lower, upper) = likelihood(noise, true, {}), noise.support()
        assert np.exp(noise.log_likelihood(true)) == pytest.approx(chances)
        assert not chances[(true < lower) | (true > upper)].any()
        hits = np.sum(noise.draw(np.full(5000, 4), rng) == count)
        assert stats.binomtest(hits, 5000, chances[4]).pvalue > 1e-3


def test_observations_count_regions_weights_and_actions():
    run = simulate(Ring(density=5.0), 2, seed=1)
    observations = [
        Observation(2, 0),
        Observation(1, 0, site=range(1, 3), weights=[5, 2, 0]),
        Observation(1, 0, site=0, action=["die", "go"]),
    ]
    expected = [run.occupancy[2].sum(), 2 * run.occupancy[1, 1], run.actions[1, 0, [0, 2]].sum()]
    assert Observations(run.model, observations).true_counts(run).tolist() == expected


def test_a_likelihood_may_be_an_object_that_cannot_be_hashed():
    @dataclass
    class Tilt:
        slope: float

        def __call__(self, n):
            return self.slope * n

    assert len({Observation(0, log_likelihood=Tilt(slope)).noise for slope in (1, 1, 2)}) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": -1}, "count must be a whole number"),
        ({"count": 1.5}, "count must be a whole number"),
        ({}, "just one of"),
        ({"count": 1, "at_least": 1}, "just one of"),
        ({"at_least": 3, "at_most": 2}, "swap them"),
        ({"count": 1, "detection": 1.2}, "detection must be between 0 and 1"),
        ({"count": 1, "noise": "poison"}, "did you mean 'poisson'"),
        ({"count": 1, "noise": "negative_binomial"}, "dispersion"),
        ({"count": 1, "site": 3}, "observation 0: site has no value 3"),
        ({"count": 1, "sight": 0}, "no coordinate 'sight'"),
        ({"count": 1, "action": "dye"}, "did you mean 'die'"),
        ({"count": 1, "action": "die"}, "actions run from 0 to 0"),
        ({"count": 1, "weights": [1, -1, 0]}, "weights must be whole numbers"),
    ],
)
def test_a_bad_observation_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        Observations(Ring(), [Observation(1, **options)]).check_times(1)
