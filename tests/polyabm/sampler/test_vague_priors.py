"""Vague priors: their tails set no cap, overflow nothing, and leave the posterior exact."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special, stats

import abm_models as abm
import polyabm
from abm_models import Observation
from abm_models.runtime.convergence import measure
from abm_models.runtime.kernel import Plan
from polyabm.sampler.kernel import Sampler
from polyabm.sampler.scouts import from_prior
from polyabm.sampler.target import Target
from tests.polyabm.sampler.problems import Case


@dataclass(frozen=True)
class Ponds(abm.Model):
    """Animals drift round three ponds, and may breed or arrive. `link` gives the start's mean."""

    b: float = 0.0
    birth: float = 0.0
    arriving: float = 0.0
    link: str = "exp"

    def states(self):
        return {"pond": 3}

    def actions(self, agents):
        return {"stay": agents, "drift": agents.replace(pond=(agents.pond + 1) % 3), "breed": [agents] * 2}

    def rule(self, agents, sensed):
        return abm.competing(drift=0.5, breed=self.birth)

    def start(self, agents):
        if self.link == "logit":
            return abm.Bernoulli(special.expit(self.b))
        return abm.Poisson({"exp": np.exp, "math": math.exp, "plain": abs}[self.link](self.b))

    def arrivals(self, agents, time):
        return abm.Poisson(self.arriving)


def agrees(draws, grid, weights, least_ess=50):
    found = measure(draws)
    assert found["ess_bulk"] > least_ess
    return abs(found["mean"] - grid @ weights / weights.sum()) < 4 * found["mcse_mean"]


ONE_COUNT = [Observation(1, 2, pond=0, detection=0.5)]


@pytest.mark.parametrize(
    ("model", "name", "prior"),
    [
        (Ponds(), "b", stats.norm(0, 10)),
        (Ponds(link="math"), "b", stats.norm(0, 1000)),
        (Ponds(link="logit"), "b", stats.norm(0, 1000)),
        (Ponds(link="plain"), "b", stats.uniform(0, 1e7)),
        (Ponds(link="plain"), "b", stats.gamma(0.001, scale=1000)),
        (Ponds(), "birth", stats.lognorm(10)),
        (Ponds(), "arriving", stats.halfcauchy(0, 1e6)),
    ],
)
def test_no_tail_sets_a_cap_or_overflows(model, name, prior):
    target = Target(model, abm.Observations(model, ONE_COUNT), 8 if name == "birth" else 1, {name: prior})
    assert target.problem.upper.max() < (
        1000 if name == "birth" else 60
    ) and not target.unknowns.refusals.get("raised")
    places = [place for place in from_prior(target, np.random.default_rng(1), 30, 1) if place]
    assert all(counts.min() >= 0 for counts, _ in places)


@pytest.mark.parametrize(("moves", "thin", "sd"), [("lineages", 10, 10), ("flips", 600, 1000)])
def test_one_count_under_a_vague_prior_on_abundance(moves, thin, sd):
    """Drifting leaves each pond's count Poisson."""
    posterior = Case(Ponds(), ONE_COUNT, 1).sample(
        priors={"b": stats.norm(0, sd)}, moves=moves, draws=500, warmup=60, thin=thin, temper=False
    )
    grid = np.linspace(-12, 6, 500)
    weights = stats.norm.pdf(grid, 0, sd) * stats.poisson.pmf(2, 0.5 * np.exp(grid))
    assert agrees(posterior.parameters["b"], grid, weights)


def test_a_posterior_where_the_mean_underflows():
    """With nobody seen, most of the posterior is where exp(b) is exactly 0."""
    case = Case(Ponds(), [Observation(0, 0, detection=0.5)], 0)
    posterior = case.sample(priors={"b": stats.norm(0, 2000)}, draws=300, warmup=60, thin=1, temper=False)
    grid = np.linspace(-10_000, 5, 20_000)
    assert agrees(
        posterior.parameters["b"], grid, stats.norm.pdf(grid, 0, 2000) * np.exp(-1.5 * np.exp(grid))
    )


def tilted(n):
    return 4.0 * n


PULLED = Case(Ponds(), [Observation(0, log_likelihood=tilted, pond=0)], 0)


@pytest.mark.parametrize(
    "options", [{"moves": "lineages"}, {"moves": "flips"}, {"temper": True, "warmup": 50}]
)
def test_caps_grow_in_warm_up(options):
    """The count is Poisson with a mean of 55, and its first cap is about 35."""
    posterior = PULLED.sample(draws=40 if "temper" in options else 200, **options)
    found = measure(posterior.data["posterior/final_occupancy"].values[..., 0].astype(float))
    assert not posterior.data["sample_stats/at_cap"].any()
    assert abs(found["mean"] - np.exp(4)) < 4 * found["mcse_mean"]


def test_grown_caps_survive_a_checkpoint(tmp_path):
    options = {"warmup": 40, "thin": 5, "temper": False}
    PULLED.sample(draws=10, checkpoint=tmp_path / "run", **options)
    resumed, whole = (
        PULLED.sample(draws=30, checkpoint=path, **options).data["posterior/final_occupancy"].values
        for path in (tmp_path / "run", None)
    )
    assert np.array_equal(resumed, whole) and whole[:, 10:].max() > 60


def test_caps_are_fixed_after_warm_up():
    posterior = PULLED.sample(draws=50, warmup=0, thin=10)
    assert posterior.data["sample_stats/at_cap"].any() and not posterior.converged


def test_a_ladder_is_offered_no_draw_from_past_the_caps():
    """Its rungs have no mass there, so the marginal likelihood would come out too high."""
    target = Target(Ponds(), abm.Observations(Ponds(), ONE_COUNT), 1, {"b": stats.norm(0, 10)})
    places = Sampler(target, Plan(2, 10), ["lineages"]).path(None).draw(np.random.default_rng(1), 100)
    assert 40 < sum(map(bool, places)) < 75
    assert not any(target.problem.at_cap(counts) for counts, _ in filter(None, places))


def test_fit_takes_a_prior_whose_draws_overflow():
    options = {
        "n_particles": 50,
        "method": "bootstrap",
        "chains": 2,
        "warmup": 100,
        "thin": 1,
        "temper": False,
    }
    seen, prior = [Observation(0, 2, pond=0, detection=0.5)], stats.norm(0, 1000)
    fitted = polyabm.fit(Ponds(link="math"), seen, {"b": prior}, draws=250, seed=1, jobs=1, **options)
    grid = np.linspace(-12, 6, 500)
    assert agrees(fitted.parameters["b"], grid, stats.poisson.pmf(2, 0.5 * np.exp(grid)))
