"""Parameters on the exact likelihood of many sites: against quadrature, and against the published studies."""

import importlib
import json
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import special, stats

import abm_models as abm
import pf
import polyabm
from abm_models import InputError, Observation
from abm_models.runtime.charts import Chart
from abm_models.runtime.convergence import measure
from abm_models.runtime.hamiltonian import Glider
from abm_models.runtime.kernel import Plan
from abm_models.runtime.priors import Priors
from benchmarks import site_calibration
from pf.filters.exact import likelihood, template
from polyabm.sampler.sampling import planned


@dataclass(frozen=True)
class Sites(abm.Model):
    design: np.ndarray
    b: tuple = (0.0,)
    p: float = 0.5

    def states(self):
        return {"site": len(self.design)}

    def actions(self, agents):
        return {"stay": agents}

    def rule(self, agents, sensed):
        return {"stay": 1.0}

    def start(self, agents):
        return abm.Poisson(np.exp(self.design @ self.b))


def counted(counts, detection=0.5):
    return [Observation(0, y, site=site, detection=detection) for site, y in enumerate(counts)]


def sampled(model, observations, priors, **options):
    return polyabm.sample(
        model, observations, priors=priors, **{"draws": 300, "jobs": 1, "seed": 1} | options
    )


def errors(draws, mean, sd):
    """The greatest error in a mean or an sd, in Monte Carlo errors."""
    found = measure(np.atleast_3d(draws))
    return max(
        np.abs((found[m] - truth) / found[f"mcse_{m}"]).max() for m, truth in (("mean", mean), ("sd", sd))
    )


def moments(values, weights):
    mean = np.sum(values * weights) / weights.sum()
    return mean, np.sqrt(np.sum((values - mean) ** 2 * weights) / weights.sum())


@pytest.mark.parametrize("count", [2, 0])
def test_a_vague_prior_on_abundance_sets_no_cap(count):
    grid = np.linspace(-60, 6, 4001)
    truth = moments(grid, stats.norm.pdf(grid, 0, 10) * stats.poisson.pmf(count, 0.5 * np.exp(grid)))
    posterior = sampled(Sites(np.ones((3, 1))), counted([count]), {"b": stats.norm(0, 10)})
    assert list(posterior.moves.index) == ["exact"] and errors(posterior.parameters["b[0]"], *truth) < 4.5


RIDGE = {"b": stats.norm(2, 1.5), "p": stats.uniform()}


def test_caps_follow_a_ridge_of_abundance_against_detection():
    b, p = np.meshgrid(np.linspace(-3, 10, 700), special.expit(logit := np.linspace(-12, 9, 700)))
    weights = (
        stats.norm.pdf(b, 2, 1.5)
        * p
        * (1 - p)
        * np.prod([stats.poisson.pmf(y, p * np.exp(b)) for y in (3, 5)], 0)
    )
    posterior = sampled(Sites(np.ones((2, 1))), counted([3, 5], "p"), RIDGE, draws=600)
    assert errors(posterior.parameters["b[0]"], *moments(b, weights)) < 4.5
    assert errors(special.logit(posterior.parameters["p"]), *moments(logit[:, None], weights)) < 4.5
    many = measure(1.0 * (posterior.data["posterior/population"].values > 60))  # far past the first caps
    chance = moments(stats.poisson.sf(60 - 8, 2 * np.exp(b) * (1 - p)), weights)[0]
    assert abs(many["mean"][0] - chance) < 4.5 * many["mcse_mean"][0] < chance
    assert "cut off" not in repr(posterior.verdict)


def test_a_posterior_that_the_caps_cut_off_is_not_converged(monkeypatch):
    monkeypatch.setattr(likelihood, "_HIGHEST", 5)
    posterior = sampled(Sites(np.ones((2, 1))), counted([3, 5], "p"), RIDGE, moves="exact")
    assert not posterior.converged and "the posterior is cut off there" in repr(posterior.verdict)


def test_fifty_correlated_parameters_need_no_tuning():
    """Each site has its own mixture of the parameters, so under a flat prior its mean is gamma."""
    rng = np.random.default_rng(0)
    design, counts = np.tril(np.ones((50, 50))) * np.geomspace(0.01, 100, 50), rng.integers(2, 12, 50)
    posterior = sampled(Sites(design, (0.0,) * 50), counted(counts), {"b": stats.norm(0, 1e6)}, draws=250)
    logs = np.stack(list(posterior.parameters.values()), axis=2) @ design.T + np.log(0.5)
    assert errors(logs, special.digamma(counts), np.sqrt(special.polygamma(1, counts))) < 4.8
    assert errors(logs, np.log(counts), counts**-0.5) > 4.8  # the normal at the peak is not the answer
    assert posterior.summary()["ess_bulk"].min() > 200 and posterior.data.attrs["thin"] <= 6


@pytest.mark.parametrize("counts", [[0, 1, 0, 2, 0, 1], [40, 3, 95, 12, 0, 31]], ids=["weak", "strong"])
def test_random_effects_match_quadrature(counts):
    mean, sd = np.meshgrid(np.linspace(-5, 6, 90), np.linspace(0.005, 5, 120))
    z = np.linspace(-6, 6, 1201)
    rates = 0.5 * np.exp(mean[..., None] + sd[..., None] * z)
    each = [np.exp(y * np.log(rates) - rates - special.gammaln(y + 1) - z**2 / 2).sum(axis=2) for y in counts]
    weights = stats.norm.pdf(mean, 1, 1.5) * stats.halfnorm.pdf(sd) * np.prod(each, axis=0)
    priors = {"b": abm.Varying("mean", "sd"), "mean": stats.norm(1, 1.5), "sd": stats.halfnorm()}
    posterior = sampled(Sites(np.eye(6), (0.0,) * 6), counted(counts), priors, draws=400)
    assert errors(posterior.parameters["mean"], *moments(mean, weights)) < 4.5
    assert errors(posterior.parameters["sd"], *moments(sd, weights)) < 4.5
    assert posterior.summary().loc[["mean", "sd"], "ess_bulk"].min() > 250


def test_a_glide_keeps_a_nested_prior_and_fails_without_its_ratio():
    given = {
        "b": abm.Varying("mean", "sd"),
        "mean": abm.Varying(1, "top"),
        "sd": stats.gamma(3),
        "top": stats.gamma(4),
    }
    priors, rng = Priors(Sites(np.eye(2), (0.0,) * 2), given), np.random.default_rng(0)
    bends = np.column_stack([np.ones(5), np.full(5, 2.0), [0.4, -0.3, 0, 0.5, -0.2]])
    chart = replace(
        Chart.loose(priors), information=np.linspace(0.05, 0, 5), pulls=np.full(5, 0.05), bends=bends
    )
    glider, before = Glider(chart, np.zeros(5), np.diag([1.5, 1, 1, 0.3, 0.3])), priors.draws(rng, 1500)

    def probe(free):
        return free, priors.slope(free, np.zeros(5))

    u, step = chart.charted(before[0])[0], 1e-6 * np.eye(5)
    heights = [
        [priors.log_prior(f := chart.free(u + s * e)) + chart.charted(f)[1] for e in step] for s in (1, -1)
    ]
    assert chart.charted(*probe(before[0]))[2] == pytest.approx(np.subtract(*heights) / 2e-6, abs=1e-5)
    after = np.stack([before, before])
    for index, free in enumerate(before):
        there, log_ratio = glider.glide(*probe(free), probe, 0.5, rng)
        there = free if there is None else there
        rise = priors.log_prior(there) - priors.log_prior(free) + rng.exponential()
        after[:, index] = np.where(np.array([[rise + log_ratio], [rise]]) > 0, there, free)
    changes = np.array([[priors.log_prior(f) for f in each] for each in after]) - list(
        map(priors.log_prior, before)
    )
    z = changes.mean(axis=1) / changes.std(axis=1) * np.sqrt(len(before))
    assert abs(z[0]) < 4 < abs(z[1]) and (after[0] != before).any(axis=1).mean() > 0.5


@dataclass(frozen=True)
class Herds(abm.Model):
    survival: float = 0.5
    sizes: tuple = (3, 4, 3, 60)

    def states(self):
        return {"herd": len(self.sizes)}

    def actions(self, agents):
        return {"stay": agents, "die": []}

    def rule(self, agents, sensed):
        return {"stay": self.survival, "die": 1 - self.survival}

    def start(self, agents):
        return abm.Fixed(self.sizes)


@pytest.mark.parametrize("moves", ["auto", ["exact", "flips"]])
def test_a_component_that_is_too_large_keeps_its_moves(moves, monkeypatch):
    monkeypatch.setattr(template, "_ENTRIES", 3000)
    counts, (s, p) = np.array([1, 3, 0, 9]), np.meshgrid(*[np.linspace(0.0025, 0.9975, 200)] * 2)
    weights = stats.beta.pdf(p, 6, 4) * stats.binom.pmf(counts, Herds.sizes, (s * s * p)[..., None]).prod(
        axis=2
    )
    seen = [Observation(2, y, herd=herd, detection="p") for herd, y in enumerate(counts)]
    posterior = sampled(
        Herds(), seen, {"survival": stats.uniform(), "p": stats.beta(6, 4)}, moves=moves, draws=250
    )
    assert {"exact", "flips"} <= set(posterior.moves.index) and posterior.moves["change_share"]["exact"] > 0
    assert moves != "auto" or "3 of 4 independent components" in posterior.moves["reason"]["exact"]
    assert errors(posterior.parameters["survival"], *moments(s, weights)) < 4.5
    for herd in (1, 3):
        found = measure(posterior.data["posterior/final_occupancy"].values[..., [herd]].astype(float))
        missed = (Herds.sizes[herd] - counts[herd]) * s * s * (1 - p) / (1 - s * s * p)
        assert (
            abs(found["mean"][0] - counts[herd] - moments(missed, weights)[0]) < 4.5 * found["mcse_mean"][0]
        )
    with pytest.raises(InputError, match="in 1 of 4 components, too many joint states"):
        sampled(Herds(), seen, {"p": stats.uniform()}, moves="exact")


@pytest.mark.parametrize(("study", "first"), [("salamanders", "exact"), ("crossbills", "paths")])
def test_the_same_call_takes_paths_once_sites_are_joined(study, first):
    _, posterior = site_calibration.fitted(getattr(site_calibration, study), 0, draws=10, warmup=10)
    assert posterior.moves.index[0] == first


def test_a_rung_takes_other_moves_if_the_chains_own_do_not_apply(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(template, "_ENTRIES", 3000)
        seen = [Observation(2, 1, herd=herd, detection=0.5) for herd in range(4)]
        sampler = planned(Herds(), seen, 2, None, Plan(1, 10), 1)
    assert len(sampler.moves) > 1 and [move.name for move in sampler.heated(0.5).moves] == ["exact"]


def test_maximum_likelihood_has_the_closed_form():
    counts = np.array([3, 0, 7, 2])
    fit = polyabm.maximum_likelihood(Sites(np.ones((4, 1))), counted(counts), parameters={"b": (None, None)})
    assert (
        fit.estimates["b[0]"] == pytest.approx(np.log(6), abs=1e-4)
        and fit.model.b[0] == fit.estimates["b[0]"]
    )
    assert fit.standard_errors["b[0]"] == pytest.approx(12**-0.5, rel=1e-3) and fit.converged
    assert (
        fit.aic == pytest.approx(2 - 2 * stats.poisson.logpmf(counts, 3).sum(), abs=1e-6) and not fit.warnings
    )
    assert fit.summary().loc["b[0]", "upper"] == pytest.approx(np.log(6) + 1.96 * 12**-0.5, abs=1e-3)


def test_maximum_likelihood_names_what_it_cannot_estimate():
    ranges, alive = {"survival": (0, 1), "p": (0, 1)}, [Observation(1, 3, herd=0)]
    ended = polyabm.maximum_likelihood(
        Herds(), [*alive, Observation(1, 20, herd=3, detection="p")], parameters=ranges
    )
    assert ended.estimates.tolist() == pytest.approx([1, 1 / 3], abs=1e-4) and ended.converged
    assert ended.standard_errors.tolist() == pytest.approx(
        [np.nan, (2 / 9 / 60) ** 0.5], rel=1e-3, nan_ok=True
    )
    assert "end of their range, and have no standard error: survival." in repr(ended)
    ridge = polyabm.maximum_likelihood(
        Herds(), [Observation(1, 20, herd=3, detection="p")], parameters=ranges
    )
    assert ridge.estimates.prod() == pytest.approx(1 / 3, abs=1e-4) and ridge.standard_errors.isna().all()
    assert "do not estimate them: survival, p." in ridge._repr_html_()
    for parameters, error in (
        ({"survival": (1, 0)}, "the range of survival"),
        ({}, "must map names to ranges"),
    ):
        with pytest.raises(InputError, match=error):
            polyabm.maximum_likelihood(Herds(), alive, parameters=parameters)


@pytest.mark.parametrize(
    ("name", "analysis"),
    [("mallard", "full"), ("salamander", None), ("crossbill", "yearly"), ("dipper", "yearly")],
)
def test_a_study_has_the_reference_likelihood_and_posterior(name, analysis, shared_data):
    problem = importlib.import_module(f"examples.studies.{name}").problem(
        folder := shared_data / "studies" / name
    )
    reference = json.loads((folder / "reference.json").read_text())
    reference, given = (
        reference[analysis] if analysis else reference,
        (problem["model"], problem["observations"]),
    )
    found = pf.filter(*given, method="exact", parameters=reference["point"]).log_likelihood
    assert found == pytest.approx(reference["log_likelihood_at_point"], abs=1e-7)
    posterior = polyabm.sample(**problem, draws=500, seed=1, jobs=1)
    truth = [
        [reference["posterior"][name][moment] for name in posterior.parameters] for moment in ("mean", "sd")
    ]
    assert posterior.converged and errors(np.stack(list(posterior.parameters.values()), axis=2), *truth) < 4.5
    if aic := reference.get("aic"):
        assert polyabm.maximum_likelihood(*given, parameters=problem["priors"]).aic == pytest.approx(
            aic, abs=2e-3
        )
