"""`moves="exact"` against enumeration and quadrature, and as `moves="auto"` takes it."""

import json
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import special, stats

import abm_models as abm
from abm_models import InputError, Observation, Observations
from abm_models.runtime.convergence import measure
from examples.studies import abakaliki
from pf.filters.exact import Likelihood
from polyabm import ImpossibleObservations, sample
from polyabm.sampler import moves
from tests.pf.filters.test_exact import REMOVALS, Orchard, Outbreak, bounded
from tests.polyabm.sampler.enumeration import assert_matches, discrepancies
from tests.polyabm.sampler.harness import check_mixture, check_move
from tests.polyabm.sampler.problems import CASES, Case, Ring
from tests.polyabm.sampler.test_checkpoints import FIRST, OPTIONS, copy_of
from tests.polyabm.sampler.test_parameters import PROBLEMS, Threshold, errors, quadrature
from tests.polyabm.sampler.test_runs import same_draws

ENDED = Case(Outbreak(), [*REMOVALS, Observation(5, 0, status=["E", "I"])], 5)
PRIORS = dict.fromkeys(["beta", "gamma"], stats.gamma(2, scale=0.3))


@pytest.mark.parametrize("case", [bounded(CASES["actions"]), ENDED])
def test_it_passes_the_harness(case):
    assert not check_move(case, ["exact"], units=1, n_chains=500)
    assert not check_mixture(case, ["exact"], units=1, n_draws=1000)


def test_auto_takes_it_alone_and_with_no_priors_the_draws_are_independent():
    posterior = ENDED.sample(moves="auto", keep_trajectories=True)
    assert (
        list(posterior.moves.index) == ["exact"] and "few joint states" in posterior.moves["reason"]["exact"]
    )
    assert posterior.converged and posterior.summary()["ess_bulk"].min() > 1400
    assert_matches(ENDED.exact, posterior)


SPREAD = [Observation(0, 1, status="ill", tree=0), Observation(2, 0, status="ill", tree=2)]
JOINT = PROBLEMS | {"exponent": (Case(Orchard(rate=3.0), SPREAD, 2), "power", stats.uniform(0, 4), [0, 4])}


@pytest.mark.parametrize("problem", JOINT)
def test_the_joint_posterior_matches_quadrature(problem):
    case, name, prior, knots = JOINT[problem]
    first, joint, moments = quadrature(case, name, prior, knots)
    posterior = case.sample(priors={name: prior}, moves="exact", draws=400, keep_trajectories=True)
    assert errors(posterior, first, name, moments).max() < 4.5
    assert not discrepancies(joint, first.vectors(posterior))
    if problem == "rule":  # the same draws do not fit a slightly different prior
        wrong = quadrature(case, name, stats.beta(3, 2, scale=0.5), knots)[2]
        assert errors(posterior, first, name, wrong).max() > 4.5
    told = repr(posterior.verdict)
    assert ("The model is invalid at" in told) == ("refused" in problem)
    assert ("the rule was invalid at readings that could be reached" in told) == ("crowd" in problem)


@dataclass(frozen=True)
class Doses(abm.Model):
    effects: tuple = (0.0, 0.0, 0.0)  # the last does nothing

    def states(self):
        return {"dose": [100, 200, 300]}

    def actions(self, agents):
        return {"stay": agents, "die": []}

    def rule(self, agents, sensed):
        die = special.expit(self.effects[0] + self.effects[1] * agents.dose)
        return {"die": die, "stay": 1 - die}

    def start(self, agents):
        return abm.Fixed(20_000)


def test_scales_that_differ_ten_thousand_times_need_little_thinning():
    seen = [Observation(1, 10_000, dose=dose) for dose in (100, 200, 300)]
    posterior = Case(Doses(), seen, 1).sample(moves="auto", priors={"effects": stats.norm(0, 2)}, draws=300)
    design = np.array([[1, 100, 0], [1, 200, 0], [1, 300, 0]])
    truth = np.sqrt(np.diag(np.linalg.inv(20_000 / 4 * design.T @ design + np.eye(3) / 4)))
    found = measure(np.stack(list(posterior.parameters.values()), axis=2))
    assert posterior.data.attrs["thin"] <= 4 and found["ess_bulk"].min() > 250
    assert np.all(np.abs(found["sd"] - truth) < 4 * found["mcse_sd"])


def test_leaps_join_the_modes_that_the_chains_began_in():
    case = Case(Threshold(drive=0.8, founders=30), [Observation(1, 15, x=1)], 1)
    posterior = case.sample(moves="auto", priors={"drive": stats.uniform(-1, 2)}, chains=8, draws=100)
    found = measure(np.sign(posterior.parameters["drive"])[..., None])
    assert found["ess_bulk"][0] > 200 and abs(found["mean"][0]) < 4 * found["mcse_mean"][0]


def test_serial_parallel_and_resumed_runs_are_equal(tmp_path):
    options = {"moves": "exact", "priors": PRIORS, "warmup": 30, "draws": 20}
    serial = ENDED.sample(**options)
    ENDED.sample(**options | {"draws": 10}, checkpoint=tmp_path / "run.npz")
    assert same_draws(ENDED.sample(**options, checkpoint=tmp_path / "run.npz"), serial)
    assert same_draws(ENDED.sample(**options, jobs=2), serial)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert same_draws(ENDED.sample(**options, executor=pool), serial)


def test_a_saved_run_goes_on_with_the_moves_that_auto_took_then(tmp_path, monkeypatch):
    options = {"moves": "auto", "warmup": 10, "checkpoint": tmp_path / "run.npz"}
    with monkeypatch.context() as patch:
        patch.setattr(moves, "MOVES", [moves.Lineages, moves.Flips])
        ENDED.sample(**options, draws=10)
    assert list(ENDED.sample(**options, draws=20).moves.index) == ["lineages", "flips"]
    monkeypatch.setattr(moves.Exact, "declines", lambda _: None)
    path = copy_of(FIRST, tmp_path)
    for draws in (20, 30):  # the second call reads what the first has saved
        posterior = CASES["twins"].sample(**OPTIONS | {"draws": draws}, checkpoint=path)
        assert list(posterior.moves.index) == ["lineages", "flips"]


def test_impossible_observations_are_named():
    case = Case(
        Outbreak(), [Observation(1, 1, status="S", detection=0.5), Observation(0, 2, action="remove")], 2
    )
    with pytest.raises(ImpossibleObservations) as caught:
        case.sample(moves="exact")
    assert caught.value.conflict == (1,)


def test_it_says_why_it_does_not_apply():
    with pytest.raises(InputError, match="moves='exact' does not apply here: nothing bounds"):
        Case(Ring(), [Observation(0, log_likelihood=math.sqrt)], 1).sample(moves="exact")


def test_abakaliki_has_the_reference_likelihood_and_posterior(shared_data):
    study = shared_data / "studies" / "abakaliki"
    problem, reference = abakaliki.problem(study), json.loads((study / "reference.json").read_text())
    model = replace(problem["model"], **reference["log_likelihood"]["at"])
    likelihood = Likelihood(model, Observations(model, problem["observations"]), 101)
    assert likelihood.at().log_likelihood == pytest.approx(reference["log_likelihood"]["value"], abs=1e-8)
    posterior = sample(**problem | {"steps": 101}, draws=500, seed=1, jobs=1)
    assert posterior.converged
    for name, draws in posterior.parameters.items():
        found, truth = measure(np.asarray(draws)[..., None]), reference["posterior"][name]
        for moment in ("mean", "sd"):
            assert abs(found[moment][0] - truth[moment]) < 4 * found[f"mcse_{moment}"][0]
