"""Many components and capped counts, against a forward algorithm on dense matrices; and as a filter."""

import math
from dataclasses import dataclass, replace
from unittest import mock

import numpy as np
import pytest
from scipy import stats

import abm_models as abm
import pf
from abm_models import InputError, Observation, Observations
from pf.filters.exact import LEFT_OUT, Likelihood
from tests.polyabm.sampler.enumeration import Exact

COUNTS = np.arange(130)
NOISES = {
    "binomial": ({"detection": "p"}, lambda y, p: stats.binom.pmf(y, COUNTS, p)),
    "poisson": ({"detection": "p", "background": 0.2}, lambda y, p: stats.poisson.pmf(y, p * COUNTS + 0.2)),
    "negative_binomial": (
        {"detection": "p", "dispersion": 3.0},
        lambda y, p: stats.nbinom.pmf(y, 3, 3 / (3 + p * COUNTS)),
    ),
    "presence": ({"detection": "p"}, lambda y, p: np.abs(y - (1 - p) ** COUNTS)),
    "normal": ({"detection": "p", "sd": 0.3}, lambda y, p: stats.norm.pdf(y, p * COUNTS, 0.3)),
}
STARTS = {
    "Poisson": (abm.Poisson, lambda mean: stats.poisson.pmf(COUNTS, mean)),
    "clumped": (
        lambda mean: abm.NegativeBinomial(mean, 0.9),
        lambda mean: stats.nbinom.pmf(COUNTS, 0.9, 0.9 / (0.9 + mean)),
    ),
    "inflated": (
        lambda mean: abm.ZeroInflated(abm.Poisson(mean), zero=0.3),
        lambda mean: 0.3 * (COUNTS == 0) + 0.7 * stats.poisson.pmf(COUNTS, mean),
    ),
}


@dataclass(frozen=True)
class Ponds(abm.Model):
    """Each frog survives, and then breeds, with a chance of its own; others arrive."""

    mean: float = 2.5
    survival: float = 0.6
    arriving: float = 0.8
    p: float = 0.55
    birth: float = 0.0
    sizes: tuple = (1.0, 1.0, 0.5)
    first: str = "Poisson"

    def states(self):
        return {"pond": len(self.sizes)}

    def actions(self, agents):
        return {"stay": agents, "die": []} | ({"breed": [agents, agents]} if self.birth else {})

    def rule(self, agents, sensed):
        breeding = {"breed": self.survival * self.birth} if self.birth else {}
        return {"stay": self.survival * (1 - self.birth), "die": 1 - self.survival} | breeding

    def start(self, agents):
        return STARTS[self.first][0](self.mean * np.array(self.sizes)[agents.pond])

    def arrivals(self, agents, time):
        return abm.Poisson(self.arriving)


@dataclass(frozen=True)
class CheckedPonds(Ponds):
    """Its parameters cannot be symbols."""

    def __post_init__(self):
        if self.mean < 0:
            raise abm.ModelError("the mean is negative")


def by_matrices(model, seen, noise="binomial"):
    """From reports (pond, time, visit), with NaN for none: the log-likelihood by pond, and filtered means."""
    before, after = COUNTS[:, None], COUNTS
    step = stats.binom.pmf(after, before, model.survival) @ stats.binom.pmf(
        after - before, before, model.birth
    )
    step = step @ stats.poisson.pmf(after - before, model.arriving)
    logs, means = np.zeros(seen.shape[:2]), np.zeros(seen.shape[:2])
    for pond, size in enumerate(model.sizes):
        weights = STARTS[model.first][1](model.mean * size)
        for time, reports in enumerate(seen[pond]):
            for report in reports[~np.isnan(reports)]:
                weights = weights * NOISES[noise][1](report, model.p)
            logs[pond, time], means[pond, time] = np.log(weights.sum()), weights @ COUNTS / weights.sum()
            weights = weights / weights.sum() @ step
    return logs, means


def survey(model, steps, noise="binomial", seed=0):
    rng = np.random.default_rng(seed)
    true = abm.simulate(model, steps, rng).occupancy.T[..., None].repeat(2, axis=2)
    seen = rng.binomial(true, model.p).astype(float)
    seen = {"presence": 1.0 * (seen > 0), "normal": rng.normal(model.p * true, 0.3)}.get(noise, seen)
    seen[rng.random(seen.shape) < 0.2] = np.nan
    return seen


def observations_of(model, seen, noise="binomial"):
    places = np.argwhere(~np.isnan(seen)).tolist()
    options = NOISES[noise][0] | {"noise": noise}
    return Observations(model, [Observation(t, seen[i, t, j], pond=i, **options) for i, t, j in places])


NAMES, FIRST, OTHER = ["mean", "survival", "arriving", "p"], [2.5, 0.6, 0.8, 0.55], [4.0, 0.45, 1.3, 0.4]


def likelihood_of(model, seen, noise="binomial"):
    return Likelihood(model, observations_of(model, seen, noise), seen.shape[1] - 1, NAMES, [FIRST, OTHER])


@pytest.mark.parametrize(
    ("model", "noise", "steps"),
    [(Ponds(), noise, 3) for noise in NOISES]
    + [(Ponds(first=first), "binomial", 2) for first in ("clumped", "inflated")]
    + [(Ponds(birth=0.3), "binomial", 3), (CheckedPonds(), "poisson", 2)]
    + [(Ponds(sizes=tuple(np.linspace(0.2, 3, 19))), "binomial", 1), (Ponds(sizes=(1.0,)), "binomial", 3)],
)
def test_the_likelihood_its_bounds_and_its_slope(model, noise, steps):
    seen, values = survey(model, steps, noise), np.array(OTHER)
    likelihood = likelihood_of(model, seen, noise)
    assert likelihood.is_compiled == (type(model) is Ponds)
    truth = by_matrices(replace(model, **dict(zip(NAMES, OTHER, strict=True))), seen, noise)[0].sum(axis=1)
    found = likelihood.at(values)
    assert found.by_component()[0] == pytest.approx(truth, abs=2e-8)

    for level in range(3):  # caps that are too low, where the bound has work to do
        low = likelihood.within(values, np.full(len(truth), level))
        within, beyond = low.by_component()
        assert np.all(within <= truth + 1e-10) and np.all(np.logaddexp(within, beyond) >= truth - 1e-10)
        assert level or truth.sum() - low.log_likelihood > 1e-4

    def height(moved):
        return likelihood.within(moved, found.assembly.levels).log_likelihood

    slope = [(height(values + step) - height(values - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert likelihood.changes(found, values + 1e-7) / 1e-7 == pytest.approx(slope, rel=1e-4, abs=1e-4)


def test_a_faint_likelihood_is_summed_with_care_beside_others():
    model = Ponds()
    seen = np.tile(survey(model, 2), 150)
    seen[0], seen[1:, :, 2:] = np.arange(300) % 7, np.nan
    likelihood, truth = likelihood_of(model, seen), np.zeros(3)
    for pond, size in enumerate(model.sizes):  # the matrices would underflow, but for a constant
        scaled = NOISES["binomial"][0], lambda y, p: 5 * stats.binom.pmf(y, COUNTS, p)
        with mock.patch.dict(NOISES, binomial=scaled):
            truth[pond] = by_matrices(replace(model, sizes=(size,)), seen[[pond]])[0].sum()
    truth -= np.log(5) * np.isfinite(seen).sum(axis=(1, 2))
    found = likelihood.at(FIRST)
    assert truth[0] < -1000 and found.by_component()[0] == pytest.approx(truth, abs=1e-7)
    moved = np.add(FIRST, [0, 0, 0, 1e-6])
    change = likelihood.within(moved, found.assembly.levels).log_likelihood - found.log_likelihood
    assert likelihood.changes(found, moved)[3] == pytest.approx(change, rel=1e-3)


def test_equal_components_share_a_lane_and_others_do_not():
    seen = np.tile(survey(Ponds(sizes=(1.0,)), 2), (40, 1, 1))
    seen[-1, 0, 0] = 5
    model = Ponds(sizes=(1.0,) * 38 + (2.0, 1.0))
    found = likelihood_of(model, seen).at(FIRST)
    assert sorted(found.assembly.copies[found.assembly.copies > 0]) == [1, 1, 38]
    assert found.log_likelihood == pytest.approx(by_matrices(model, seen)[0].sum(), abs=1e-7)


def test_caps_rise_only_for_values_that_could_be_accepted():
    model, seen = Ponds(sizes=(1.0,)), np.full((1, 1, 1), 2.0)
    likelihood = likelihood_of(model, seen)
    for mean, chance, needed, exact in (
        (1e9, 0.5, -9, False),
        (400.0, 0.005, -9, True),
        (60.0, 0.5, -50, True),
    ):
        found = likelihood.within(np.array([mean, 0.6, 0.8, chance]), likelihood.levels)
        found = likelihood.settled(found, likelihood.levels, needed)
        truth = stats.poisson.logpmf(2, mean * chance)
        assert (
            found.log_likelihood == pytest.approx(truth, abs=1e-8) if exact else truth <= found.upper < needed
        )
        assert exact or found.assembly.levels.max() < 6


@dataclass(frozen=True)
class Homes(abm.Model):
    """Infection stays in a home. Each has a person who is absent, and so a state that nobody reaches."""

    sizes: tuple = (2, 3, 2)
    rate: float = 0.6

    def states(self):
        return {"home": len(self.sizes), "status": ["well", "ill", "absent"]}

    def actions(self, agents):
        return {"stay": agents, "fall": agents.replace(status="ill"), "mend": agents.replace(status="well")}

    def sensors(self, agents):
        return {"ill": abm.Sensor.total(agents.status == "ill", by="home")}

    def rule(self, agents, sensed):
        fall = (agents.status == "well") * (0.1 + self.rate * sensed.ill / (1 + agents.home))
        return abm.competing(fall=fall, mend=(agents.status == "ill") * 0.4)

    def start(self, agents):
        return abm.Fixed(np.array(self.sizes)[agents.home] * (agents.status == "well"))


TESTS = [
    Observation(2, 1, home=0, status="ill", detection=0.8),
    Observation(1, 1, home=1, action="fall"),
    Observation(2, 1, home=2, status=["ill", "absent"], noise="poisson"),
    Observation(1, 1, home=2, status="absent", noise="poisson", background=0.5),
]


@pytest.mark.parametrize(("more", "parts"), [([], 4), ([Observation(1, 1, home=[0, 2], status="ill")], 3)])
def test_observations_join_components_and_the_filter_has_the_enumerated_means(more, parts):
    truth, run = Exact(Homes(), TESTS + more, 2), pf.filter(Homes(), TESTS + more, method="exact", seed=1)
    assert len(Likelihood(Homes(), Observations(Homes(), TESTS + more), 2).components) == parts
    assert math.exp(run.log_likelihood) == pytest.approx(truth.evidence, rel=1e-9)
    vectors, chances = truth.trajectories(0)
    mean = (chances @ vectors)[:27].reshape(3, 3, 3)
    assert run.smoothed().values == pytest.approx(mean, abs=1e-9)
    assert np.abs(run.trajectories(4000).mean("draw").values - mean).max() < 4.5 * 0.9 / math.sqrt(4000)


def test_the_filter_by_time():
    model = Ponds()
    seen = survey(model, 3)
    logs, means = by_matrices(replace(model, p=0.4), seen)
    run = pf.filter(model, observations_of(model, seen), method="exact", parameters={"p": 0.4})
    assert run.increments == pytest.approx(logs.sum(axis=0), abs=1e-7) and run.failure is None
    assert run.filtered().values == pytest.approx(means.T, abs=1e-6)
    assert "method: exact" in repr(run) and len(run.to_frame()) == 4 and run.plot().axes


def test_the_filter_says_what_is_impossible_and_what_is_too_large():
    run = pf.filter(Homes(), [*TESTS, Observation(1, 3, home=0, status="ill")], method="exact")
    assert run.log_likelihood == -np.inf and (run.failure.kind, run.failure.time) == ("impossible", 1)
    with pytest.raises(InputError, match=r"method='exact' does not apply here: .*; use method='auto'"):
        pf.filter(Homes(sizes=(2, 10**7)), TESTS[:2], method="exact")
    assert Likelihood(big := Homes(sizes=(2, 10**7)), Observations(big, TESTS[:1]), 2).levels[1] == LEFT_OUT


def test_a_binomial_peak_is_the_greatest_over_all_counts():
    model = Ponds(mean=3.0, sizes=(1.0,))
    for y, p in ((0, 0.3), (4, 0.9), (4, 0.05), (4, 1.0)):
        likelihood = likelihood_of(model, np.full((1, 1, 1), float(y)))
        beyond = likelihood.within(np.array([1e6, 0.6, 0.8, p]), np.array([0])).by_component()[1, 0]
        assert beyond == pytest.approx(stats.binom.logpmf(y, np.arange(7, 500), p).max(), abs=1e-9)
