"""What a run reports, how it ends, and that its draws depend on the seed alone."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest

import abm_models as abm
from abm_models import CatMouse, InputError, LimitError, Observation, PredatorPrey, read_observations
from abm_models.runtime.convergence import measure
from polyabm import Converged
from tests.polyabm.sampler.enumeration import Exact, assert_matches
from tests.polyabm.sampler.problems import CASES, LOCAL, Case, Contagion, Ring, truth

QUICK = {"draws": 40, "warmup": 20, "thin": 3}


def same_draws(first, second):
    return all(first.data[node].equals(second.data[node]) for node in ("posterior", "occupancy"))


def test_sampling_goes_on_until_the_targets_are_met():
    posterior = CASES["binomial"].sample(draws=20, until=Converged(ess=300), keep_trajectories=True)
    assert posterior.converged
    assert posterior.summary()["ess_bulk"].min() >= 300
    assert_matches(truth("binomial"), posterior)


def test_a_run_whose_time_ends_says_so_and_is_not_called_converged():
    posterior = CASES["binomial"].sample(draws=20, until=Converged(ess=1e9, seconds=0.5))
    assert not posterior.converged
    assert "time budget ran out" in repr(posterior.verdict)


ONE_THEN_ALL = [Observation(0, 1, status="ill"), Observation(2, 4, status="ill")]


@pytest.mark.parametrize("case", [CASES["cat and mouse"], Case(Contagion(), ONE_THEN_ALL, 2)])
def test_the_default_chain_crosses_between_modes_that_only_earlier_times_show(case):
    posterior = case.sample(chains=4, draws=200, keep_trajectories=True)
    assert_matches(Exact(case.model, case.observations, case.steps), posterior)


def test_chains_that_differ_only_at_earlier_times_are_not_called_converged(monkeypatch):
    monkeypatch.setattr("polyabm.sampler.mixture.Mixture.advance", lambda *arguments: None)
    posterior = Case(Contagion(), ONE_THEN_ALL, 2).sample(chains=8, draws=20, warmup=0)
    assert not posterior.converged
    assert "path_probe" in repr(posterior.verdict)


@pytest.mark.parametrize("moves", [LOCAL, "flips", "lineages"])
def test_what_the_observations_fix_is_reported_as_fixed(moves):
    observations = [Observation(1, 3), Observation(1, 1, site=[0, 1]), Observation(2, 1, site=0)]
    statistics = {
        "seen": {"site": 0},
        "implied": {"time": 1, "site": 2},
        "free": {"time": 1, "site": 0},
        "births": lambda trajectory: trajectory.actions[..., 3].sum(),
    }
    posterior = Case(Ring(), observations, 2).sample(moves=moves, statistics=statistics, draws=100)
    summary = posterior.summary()
    assert set(summary.index[summary["status"] == "fixed"]) == {"seen", "implied", "population[1]"}
    assert summary["mean"][["seen", "implied"]].tolist() == [1, 2]
    assert summary["sd"][["free", "births"]].min() > 0


@dataclass(frozen=True)
class Seeds(abm.Model):
    """One plant, which very rarely leaves fifty."""

    def states(self):
        return {"plot": 1}

    def actions(self, agents):
        return {"wait": agents, "seed": 50 * [agents]}

    def rule(self, agents, sensed):
        return {"wait": 1 - 1e-4, "seed": 1e-4}

    def start(self, agents):
        return abm.Fixed(1)


def test_a_large_litter_that_no_pilot_run_saw_is_within_the_caps():
    posterior = Case(Seeds(), [Observation(0, 1, action="seed")], 1).sample(**QUICK)
    assert np.all(posterior.data["posterior/final_occupancy"] == 50)
    assert not posterior.data["sample_stats/at_cap"].any()


def pull(n):
    return 5.0 * n


@pytest.mark.parametrize(
    "case",
    [
        Case(Ring(), [Observation(0, log_likelihood=pull, site=0)], 0),
        Case(Ring(), [Observation(0, log_likelihood=pull, weights=[0, 7, 7])], 0),
        Case(Ring(cap=None), [Observation(0, log_likelihood=pull)], 1),
    ],
    ids=["a cell", "a weighted count", "a sensor"],
)
def test_a_posterior_that_presses_on_a_cap_says_so(case):
    posterior = case.sample(draws=50, warmup=0, thin=5, until=Converged(seconds=60))
    assert not posterior.converged
    assert "larger cap_scale" in repr(posterior.verdict)


def test_a_larger_cap_scale_uncovers_the_whole_posterior():
    case = Case(Ring(), [Observation(0, log_likelihood=pull, site=0)], 0)
    posterior = case.sample(draws=300, cap_scale=5)
    found = measure(posterior.data["posterior/final_occupancy"].values[..., 0].astype(float))
    assert not posterior.data["sample_stats/at_cap"].any()
    assert abs(found["mean"] - 0.3 * np.exp(5)) < 4.5 * found["mcse_mean"]  # a tilted Poisson


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 0}, "chains must be a whole number"),
        ({"draws": 2.5}, "draws must be a whole number"),
        ({"moves": "flip"}, "did you mean 'flips'"),
        ({"moves": ["flips", "auto"]}, "moves cannot be 'auto'"),
        ({"moves": []}, "a name or a list of names"),
        ({"until": 400}, "until must be a polyabm.Converged"),
        ({"until": Converged(), "chains": 1}, "one chain can never show convergence"),
        ({"start_seconds": 0}, "start_seconds must be a positive number"),
        ({"statistics": {"late": {"time": 9}}}, "the statistic 'late': time 9 is out of range"),
        ({"statistics": {"map": lambda trajectory: trajectory.occupancy}}, "'map' must return one number"),
        ({"statistics": {"path_probe": {}}}, "rename yours"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Case(CatMouse(), [], 1).sample(**options)


def test_more_agents_than_memory_holds_are_refused():
    with pytest.raises(LimitError, match="900,000,000 agents"):
        Case(Ring(density=3e8), [], 4).sample()


OVERSIZED = """
import resource, time
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
import abm_models, polyabm
began = time.process_time()
for size, steps in (3000, 16), (300, 200), (32, 10**6):
    try:
        polyabm.sample(abm_models.PredatorPrey(size=size), [], steps)
    except abm_models.LimitError as error:
        print(error)
print(time.process_time() - began)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_an_oversized_problem_is_refused_at_once_under_a_memory_cap():
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    run = subprocess.run([sys.executable, "-c", OVERSIZED], capture_output=True, text=True, env=one_thread)
    assert run.returncode == 0, run.stderr
    *messages, seconds = run.stdout.splitlines()
    assert len(messages) == 3
    assert all("use fewer states" in message for message in messages)
    assert float(seconds) < 5


@pytest.mark.parametrize("target", ["exact", "fermionic"])
def test_the_papers_problem_agrees_with_its_reference(shared_data, target):
    folder, model = shared_data / "predator_prey", PredatorPrey()
    references = json.loads((folder / "paper32_reference.json").read_text())
    statistics = {"final_predators": {"species": "predator"}, "final_prey": {"species": "prey"}}
    statistics |= {"agents_at_0": {"time": 0}, "agents_at_8": {"time": 8}}
    observations = read_observations(folder / "paper32_observations.csv", model)
    case = Case(model, observations, 16, fermionic=target == "fermionic")
    summary = case.sample(draws=200, warmup=60, thin=4, statistics=statistics).summary()

    def worst_error(reference):
        return max(
            abs(summary["mean"][name] - known["mean"])
            / np.hypot(known["sd"] / np.sqrt(summary["ess_bulk"][name]), known["se"])
            for name, known in reference.items()
        )

    assert worst_error(references[target]) < 4
    assert worst_error(references["fermionic" if target == "exact" else "exact"]) > 4
