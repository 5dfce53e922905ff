"""`polyabm.sample` against enumeration, and the enumeration against what can be worked out by hand."""

import dataclasses

import numpy as np
import pytest

from abm_models import CatMouse, Observation, Observations, log_probability
from tests.polyabm.sampler.enumeration import Exact, assert_matches, discrepancies
from tests.polyabm.sampler.problems import CASES, LEFT_CAT, LOCAL, Case, Ring, truth

# Short runs with a set thinning; test_runs.py covers the automatic warm-up.
SETTINGS = {LOCAL: {"thin": 4, "draws": 1000}, "flips": {"thin": 150, "draws": 1000}}
# Only flips cross the barriers in these, so they need at least the thinning that warm-up would choose.
BARRED = [CASES["two sensors, Fermionic"], CASES["cat and mouse"]]


def run(case, moves):
    settings = SETTINGS[moves] | ({"thin": 150} if any(case is barred for barred in BARRED) else {})
    return case.sample(moves=moves, warmup=30, keep_trajectories=True, **settings)


def test_the_enumeration_gives_the_papers_example_as_worked_by_hand():
    exact = Exact(CatMouse(), [LEFT_CAT], 1)
    # No cat, one of two cats, or both: one ends on the left with chance 0, 1/2, 1/2 and 1/2.
    assert exact.evidence == pytest.approx(3 / 8)
    assert exact.split(exact.mean)[0] == pytest.approx(np.array([[4, 4, 3, 3], [6, 2, 3, 3]]) / 6)


@pytest.mark.parametrize("name", ["cat and mouse", "contagion", "actions", "arrivals", "twins"])
def test_the_enumeration_draws_from_its_own_posterior(name):
    draws = truth(name).draw(20_000, np.random.default_rng(0))
    assert not discrepancies(truth(name), draws[:, None], independent_chains=True)


def test_the_enumeration_weighs_each_trajectory_as_the_model_does():
    case, exact = CASES["cat and mouse"], truth("cat and mouse")
    observations, (vectors, chances) = Observations(case.model, case.observations), exact.trajectories()
    assert chances.sum() == pytest.approx(1)
    for vector, chance in zip(vectors, chances, strict=True):
        trajectory = exact.as_trajectory(vector)
        joint = log_probability(case.model, trajectory) + observations.log_likelihood(trajectory)
        assert np.exp(joint) == pytest.approx(chance * exact.evidence)


@pytest.mark.parametrize("moves", SETTINGS)
@pytest.mark.parametrize("name", CASES)
def test_the_sampler_matches_enumeration(name, moves):
    posterior, exact = run(CASES[name], moves), truth(name)
    assert_matches(exact, posterior)
    assert not posterior.data["sample_stats/at_cap"].any()
    occupancy = exact.split(exact.vectors(posterior))[0]
    for summary, expected in (("mean", occupancy.mean(axis=(0, 1))), ("sd", occupancy.std(axis=(0, 1)))):
        assert posterior.data["occupancy"][summary].values.ravel() == pytest.approx(
            expected.ravel(), abs=1e-4
        )
    population = posterior.data["posterior/population"].values
    assert np.array_equal(population.reshape(*occupancy.shape[:3], -1).sum(axis=3), occupancy.sum(axis=3))


@pytest.mark.parametrize("moves", SETTINGS)
def test_a_wrong_target_is_noticed(moves):
    case = CASES["binomial"]
    draws = truth("binomial").vectors(run(case, moves))
    for wrong in (
        Exact(dataclasses.replace(case.model, birth=0.2), case.observations, case.steps),
        Exact(dataclasses.replace(case.model, crowding=0.1), case.observations, case.steps),
        Exact(case.model, case.observations, case.steps, fermionic=True),
    ):
        assert any("not" in line for line in discrepancies(wrong, draws))


@pytest.mark.parametrize("moves", SETTINGS)
@pytest.mark.parametrize(
    "case",
    [
        Case(CatMouse(start_density=0), [], 2),
        Case(CatMouse(start_density=1, cat_move=1), [LEFT_CAT], 2),
        Case(Ring(density=0.0), [Observation(1, 0), Observation(1, 2, noise="poisson", background=1.0)], 1),
        Case(Ring(), [Observation(0, 0), Observation(1, 0, site=[], detection=0.5)], 1),
    ],
    ids=["nobody", "no chance", "only background", "seen to be empty"],
)
def test_a_posterior_with_one_trajectory(case, moves):
    exact = Exact(case.model, case.observations, case.steps)
    posterior = case.sample(moves=moves, draws=20, keep_trajectories=True)
    assert np.all(exact.vectors(posterior) == np.round(exact.mean))
