"""Finding a first trajectory, proving that there is none, and running out of time."""

import time

import numpy as np
import pytest

import polyabm
from abm_models import CatMouse, Fixed, InputError, Observation, Observations, PredatorPrey, read_observations
from polyabm import ImpossibleObservations, StartTimeout
from polyabm.sampler.start import search
from polyabm.sampler.start.annealing import anneal
from tests.polyabm.sampler.access import sampler_for, sampler_of
from tests.polyabm.sampler.enumeration import Exact
from tests.polyabm.sampler.problems import (
    CASES,
    LOCAL,
    Case,
    Cliff,
    Contagion,
    Parity,
    Ring,
    each_case,
    log_joint,
    odd,
)


def nobody(sampler):
    return np.zeros(sampler.target.problem.layout.size, dtype=np.int32)


def start_of(sampler, chain=0, seconds=60):
    rng = np.random.default_rng(chain)
    return search.find_start(sampler.lineages, sampler.flips, chain, rng, seconds)


def refuse(*arguments):
    raise AssertionError("an earlier stage should have been enough")


@pytest.fixture
def no_insertion(monkeypatch):
    def construct(lineages, *arguments):
        return np.zeros(lineages.target.layout.size, dtype=np.int32), 1

    monkeypatch.setattr(search, "construct", construct)


@pytest.fixture
def solver_only(monkeypatch, no_insertion):
    monkeypatch.setattr(search, "anneal", lambda space, point, *arguments: (point, 1))


@pytest.fixture(scope="module")
def paper32(shared_data):
    return read_observations(shared_data / "predator_prey" / "paper32_observations.csv", PredatorPrey())


def test_insertion_alone_gives_the_papers_problem_dispersed_starts(paper32, monkeypatch):
    monkeypatch.setattr(search, "anneal", refuse)
    sampler = sampler_for(Case(paper32.model, paper32, 16))
    starts = [
        sampler.target.problem.layout.trajectory(paper32.model, start_of(sampler, chain))
        for chain in range(2)
    ]
    assert [paper32.log_likelihood(start) for start in starts] == [0, 0]
    assert starts[1].occupancy[0].sum() > 1.3 * starts[0].occupancy[0].sum()


@each_case()
def test_annealed_flips_alone(case):
    sampler, rng = sampler_of(case), np.random.default_rng(0)
    point, violation = anneal(
        sampler.flips.laid_out[1],
        sampler.flips.laid_out[0].point(nobody(sampler)),
        rng,
        time.monotonic() + 60,
    )
    assert violation == 0
    assert np.isfinite(log_joint(case, point))


@each_case()
def test_the_solver_alone(case, solver_only):
    assert np.isfinite(log_joint(case, start_of(sampler_of(case))))


def test_the_solver_mends_one_count_of_a_large_problem_and_leaves_the_rest(paper32, monkeypatch):
    counts = start_of(sampler_for(Case(paper32.model, paper32, 16)))
    observations = Observations(paper32.model, [*paper32, Observation(8, 3, species="prey", x=11, y=20)])
    sampler = sampler_for(Case(paper32.model, observations, 16))
    monkeypatch.setattr(search, "construct", lambda *arguments: (counts, 1))
    monkeypatch.setattr(search, "anneal", lambda space, point, *arguments: (point, 1))
    mended = start_of(sampler)
    assert observations.log_likelihood(sampler.target.problem.layout.trajectory(paper32.model, mended)) == 0
    assert np.mean(mended[counts > 0] == counts[counts > 0]) > 0.7


def cats(time, count, **where):
    return Observation(time, count, species="cat", **where)


STILL_MOUSE = [Observation(t, 1, species="mouse", position="left") for t in (0, 1)]
IMPOSSIBLE = {
    "one cell twice": Case(Ring(), [Observation(1, 1, site=0), Observation(1, 2, site=0)], 2),
    "too many at the start": Case(CatMouse(), [cats(0, 2, position="left")], 1),
    "cats cannot vanish": Case(CatMouse(), [cats(0, 2), cats(2, 1)], 2),
    "a mouse must flee": Case(
        CatMouse(), [cats(0, 1, position="left"), Observation(0, 1, species="mouse"), *STILL_MOUSE], 2
    ),
    "no source of infection": Case(Contagion(), [Observation(t, t, status="ill") for t in (0, 2)], 2),
    "too far": Case(Cliff(), [Observation(1, 1, x=2, detection=0.5)], 2),
    "odd sum of even weights": Case(Ring(), [Observation(1, 3, weights=[2, 2, 4])], 1),
    "in a hole": Case(Ring(), [Observation(1, log_likelihood=odd), Observation(1, 2)], 1),
    "seen without looking": Case(Ring(), [Observation(1, 1, detection=0.0)], 1),
    "in no region": Case(Ring(), [Observation(1, 1, weights=[0, 0, 0])], 1),
    "zeros inside the box": Case(
        Parity(),
        [Observation(0, 2, kind="red"), Observation(0, 0, kind="blue"), Observation(0, 1, action="hop")],
        1,
    ),
    "Fermionic": Case(Ring(), [Observation(0, 2, action="go", site=0)], 1, fermionic=True),
}


@pytest.mark.parametrize("moves", ["auto", LOCAL, "flips"])
@pytest.mark.parametrize("name", IMPOSSIBLE)
def test_impossible_observations_get_a_least_set_that_conflicts(name, moves):
    case = IMPOSSIBLE[name]
    observations = [Observation(0, at_most=9), *case.observations, Observation(1, 0, detection=0.1)]
    with pytest.raises(ImpossibleObservations) as caught:
        Case(case.model, observations, case.steps, case.fermionic).sample(moves=moves, start_seconds=30)
    conflict = caught.value.conflict
    assert conflict == tuple(range(1, 1 + len(case.observations)))
    assert all(f"observation {row}: " in str(caught.value) for row in conflict)
    assert ("fermionic" in str(caught.value)) == case.fermionic
    for left_out in conflict:
        rest = [observations[row] for row in conflict if row != left_out]
        assert Exact(case.model, rest, case.steps, case.fermionic).evidence > 0


def test_a_model_with_no_fermionic_trajectory_is_not_blamed_on_the_observations():
    class Packed(Cliff):
        def start(self, agents):
            return Fixed(6 * (agents.x == 0))

    with pytest.raises(ImpossibleObservations, match="the model itself has no trajectory under fermionic"):
        Case(Packed(), [Observation(1, at_least=1)], 1, fermionic=True).sample()


@pytest.mark.parametrize("noisy", [False, True], ids=["by bounds", "by the solver"])
def test_a_conflict_among_the_papers_observations_is_found(paper32, noisy):
    around = {"species": "prey", "x": range(9, 14), "y": range(18, 23)}
    added = [Observation(7, **around, **{"at_most": 1} if noisy else {"count": 0})]
    added += [Observation(8, 3, species="prey", x=11, y=20, source="survey.csv, row 9")]
    with pytest.raises(ImpossibleObservations, match=r"survey\.csv, row 9") as caught:
        polyabm.sample(paper32.model, paper32 + added, 16, chains=1, seed=1, start_seconds=100)
    assert len(paper32) in caught.value.conflict
    assert len(caught.value.conflict) <= 4


@pytest.mark.parametrize("case", [CASES["twins"], IMPOSSIBLE["a mouse must flee"]])
def test_running_out_of_time_is_not_called_impossible(case, solver_only):
    with pytest.raises(StartTimeout, match=r"time ran out.*may still be one") as caught:
        case.sample(start_seconds=1e-9)
    assert not isinstance(caught.value, ImpossibleObservations)


def test_a_trajectory_beyond_the_samplers_caps_is_not_called_impossible():
    case = Case(Ring(), [Observation(1, log_likelihood=lambda n: 0 if n > 300 else -np.inf, site=0)], 1)
    with pytest.raises(InputError, match="raise cap_scale") as caught:
        case.sample()
    assert not isinstance(caught.value, ImpossibleObservations)
