"""Several modes get their shares, or the run is not called converged; and tempering gives the evidence."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pf
import polyabm
from abm_models import SIS, Fixed, InputError, Model, Observation, Poisson, Sensor, Simulator
from abm_models.observations.noise import Noise
from abm_models.observations.softened import Softened, nearest_possible
from polyabm.diagnostics import measure
from polyabm.sampler.kernel import Sampler, _PriorPath
from tests.pf.exact import Exact, reports, tiny
from tests.polyabm.sampler.enumeration import assert_matches
from tests.polyabm.sampler.problems import CASES

LOCAL = {"moves": ["lineages", "flips"], "jobs": 1, "seed": 1}


def error_of(indicator, truth):
    found = measure(np.asarray(indicator, dtype=float))
    return abs(found["mean"] - truth) / found["mcse_mean"]


@dataclass(frozen=True)
class Voters(Model):
    """Fourteen voters nearly all follow the majority. They begin evenly split."""

    def states(self):
        return {"status": ["no", "yes"]}

    def actions(self, agents):
        return {vote: agents.replace(status=vote) for vote in ("no", "yes")}

    def sensors(self, agents):
        return {"yes": Sensor.total(agents.status == "yes")}

    def rule(self, agents, sensed):
        yes = np.where(sensed.yes == 7, 0.35, np.where(sensed.yes > 7, 0.995, 0.005))
        return {"yes": yes, "no": 1 - yes}

    def start(self, agents):
        return Fixed(7)


POLL = [Observation(4, 2, status="yes", noise="poisson", detection=0.1, background=1.0)]


def vote():
    """The chance that "yes" has won at time 4, and the log marginal likelihood."""
    n = np.arange(15)
    step = stats.binom.pmf(n, 14, np.where(n == 7, 0.35, np.where(n > 7, 0.995, 0.005))[:, None])
    joint = np.linalg.matrix_power(step, 4)[7] * stats.poisson.pmf(2, 0.1 * n + 1)
    return joint[8:].sum() / joint.sum(), np.log(joint.sum())


def won(posterior):
    return posterior.data["posterior/population"].sel(time=4, status="yes").values > 7


@pytest.fixture
def chains_in_one_mode(monkeypatch):
    start = Sampler._start

    def losing(self, task):
        while (state := start(self, task)).rows[-1, 1] == 1:
            pass
        return state

    monkeypatch.setattr(Sampler, "_start", losing)


def test_the_search_finds_the_mode_that_every_chain_missed(chains_in_one_mode):
    posterior, (share, evidence) = polyabm.sample(Voters(), POLL, thin=2, **LOCAL), vote()
    assert posterior.converged and error_of(won(posterior), share) < 4
    assert (
        abs(posterior.log_marginal_likelihood.estimate - evidence)
        < 4 * posterior.log_marginal_likelihood.error
    )
    for checked in ("R-hat is at most", "because a search found a region", "round trips", "found no region"):
        assert checked in repr(posterior.verdict)


def test_without_tempering_such_a_run_is_not_converged(chains_in_one_mode):
    posterior = polyabm.sample(
        Voters(), POLL, thin=2, draws=400, temper=False, until=polyabm.Converged(), **LOCAL
    )
    assert not won(posterior).any() and not posterior.converged
    assert "may hold real mass. Run again with temper=True" in repr(posterior.verdict)
    with pytest.raises(InputError, match="temper=True"):
        _ = posterior.log_marginal_likelihood


def test_a_stream_gives_each_mode_its_share():
    posterior = polyabm.Assimilation(Voters(), draws=600, jobs=1, seed=1).update(POLL)
    assert error_of(won(posterior), vote()[0]) < 4


@dataclass(frozen=True)
class Seedlings(Model):
    vigour: float = 1.5

    def states(self):
        return {"plot": 1}

    def actions(self, agents):
        return {"stay": agents}

    def rule(self, agents, sensed):
        return {"stay": 1.0}

    def start(self, agents):
        return Poisson(0.2 + 6 * self.vigour**2)


VIGOUR = {"vigour": stats.norm(0.5, 1.5)}


def seedlings():
    """Given 25 seedlings: the chance that the vigour is negative, and the log marginal likelihood."""
    grid = VIGOUR["vigour"].ppf((np.arange(20_000) + 0.5) / 20_000)
    weights = stats.poisson.pmf(25, 0.2 + 6 * grid**2)
    return weights[grid < 0].sum() / weights.sum(), np.log(weights.mean())


def counted(states, count, time, vigour):
    return states + stats.poisson._logpmf(count, 0.2 + 6 * vigour**2)


SEEDLINGS = Simulator.from_functions(
    lambda n, rng: np.zeros(n), lambda states, *_: states, counted, vigour=1.5
)


@pytest.mark.parametrize(
    "run",
    [
        lambda: polyabm.sample(Seedlings(), [Observation(0, 25)], priors=VIGOUR, draws=300, jobs=1, seed=1),
        lambda: polyabm.fit(SEEDLINGS, [25], VIGOUR, draws=400, jobs=1, seed=1),
        lambda: polyabm.fit(SEEDLINGS, [25], VIGOUR, draws=200, temper=True, chains=2, jobs=1, seed=1),
    ],
    ids=["sample", "fit", "fit, tempered"],
)
def test_both_signs_of_a_parameter_get_their_shares(run):
    posterior, (share, evidence) = run(), seedlings()
    assert error_of(posterior.parameters["vigour"] < 0, share) < 4
    if "rungs" in posterior.data.attrs:
        assert (
            abs(posterior.log_marginal_likelihood.estimate - evidence)
            < 4 * posterior.log_marginal_likelihood.error
        )


def two_peaks(x):
    return np.logaddexp(np.log(0.7) - 8 * (x + 1) ** 2, np.log(0.3) - 8 * (x - 9) ** 2)


@pytest.mark.parametrize("bounds", [{"lower": -4, "upper": 30}, {}], ids=["bounded", "unbounded"])
def test_both_peaks_of_a_constrained_model_get_their_shares(bounds):
    model = polyabm.ConstrainedModel()
    model.factor(model.reals("x", **bounds), two_peaks)
    posterior = model.sample(chains=2, draws=300, jobs=1, seed=1)
    assert error_of(posterior.statistics["x"] > 4, 0.3) < 4 and "round trips" in repr(posterior.verdict)


def tempered(name, **options):
    return CASES[name].sample(temper=True, draws=500, keep_trajectories=True, **LOCAL | options)


@pytest.mark.parametrize(
    "name", ["actions", "crowded, Fermionic", "function with holes", "arrivals", "weights"]
)
def test_tempered_draws_and_their_evidence_match_enumeration(name):
    posterior, exact = tempered(name), CASES[name].exact
    assert_matches(exact, posterior)
    estimate, error = posterior.log_marginal_likelihood
    assert abs(estimate - np.log(exact.evidence)) < 4 * error < 0.6


def test_swaps_by_the_wrong_weights_are_noticed(monkeypatch):
    for name in ("weigh", "log_weights"):
        right = getattr(_PriorPath, name)
        monkeypatch.setattr(_PriorPath, name, lambda *given, right=right: 3 * right(*given))
    posterior = polyabm.sample(Voters(), POLL, thin=2, draws=500, temper=True, **LOCAL)
    assert error_of(won(posterior), vote()[0]) > 6


@pytest.mark.parametrize(("sampler", "detection"), [(pf.pmmh, 0.7), (pf.gibbs, 0.7), (pf.gibbs, 1.0)])
def test_a_fits_evidence_matches_the_forward_algorithm(sampler, detection):
    model, counts = tiny(SIS, 4), [1, 2, None, 3]
    options = {
        "temper": True,
        "chains": 2,
        "draws": 300,
        "warmup": 200,
        "n_particles": 20,
        "jobs": 1,
        "seed": 1,
    }
    found = sampler(model, reports(model, counts, detection=detection), None, **options).settings
    truth = (exact := Exact(model)).log_likelihood(exact.emissions(counts, detection))
    assert abs(found["log_marginal_likelihood"] - truth) < 4 * found["log_marginal_likelihood_error"] < 1


def test_a_softened_count_goes_from_nothing_to_the_count_itself():
    noise, n = Noise("binomial", 2, 0.5), np.arange(5)
    assert not Softened("softened", original=noise, power=0.0).log_likelihood(n).any()
    half = Softened("softened", original=noise, power=0.5).log_likelihood(n)
    assert half == pytest.approx(0.5 * noise.log_likelihood(np.maximum(n, 2)) - 2 * np.maximum(2 - n, 0))
    nearest, distance = nearest_possible(np.array([-np.inf, 1, -np.inf, -np.inf, 2]))
    assert (nearest.tolist(), distance.tolist()) == ([1, 1, 1, 2, 2], [1, 0, 1, 1, 0])


@pytest.mark.parametrize("seed", [0, 1, 3, 5])
def test_some_of_the_benchmarks_random_models(seed, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    from modes import outcome

    verdict, line = outcome(seed, moves=LOCAL["moves"])
    assert verdict == "right", line
