"""Detectors, whose real weights depend on parameters, under every move that knows them."""

import runpy
import sys
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse, stats

import abm_models as abm
import pf
import polyabm
from abm_models import InputError, Observation, Observations
from abm_models.observations.softened import softened
from abm_models.runtime.convergence import measure
from polyabm.sampler.moves.roots.move import Roots
from polyabm.sampler.start import ImpossibleObservations
from polyabm.sampler.target import Target
from tests.polyabm.sampler.access import sampler_for
from tests.polyabm.sampler.enumeration import Exact, assert_matches
from tests.polyabm.sampler.harness import check_mixture, check_move
from tests.polyabm.sampler.problems import Case, Ring

BASE = 16  # the enumeration sees the three counts as the digits of one whole number


def kernel(place, scale):
    return np.exp(
        -((np.arange(3) - np.asarray(place)[..., None]) ** 2) / (2 * np.asarray(scale)[..., None] ** 2)
    )


@dataclass(frozen=True)
class Listened(Ring):
    scale: float = 0.8

    def hearing(self, rows, agents):
        return np.exp(-((agents.site - rows.place[:, None]) ** 2) / (2 * self.scale**2))

    def near(self, rows, agents):
        return sparse.csr_array(np.maximum(1 - abs(agents.site - rows.place[:, None]) / self.scale, 0))


@dataclass(frozen=True)
class Weighed(Listened):
    """No table holds its rule."""

    def sensors(self, agents):
        return {"near": abm.Sensor.weighted(agents.site >= 0, 0.5 + np.eye(3), over="site")}


@dataclass(frozen=True)
class Perched(abm.Model):
    density: float = 0.6
    scale: float = 0.8
    family: str = "Poisson"

    hearing, near = Listened.hearing, Listened.near

    def states(self):
        return {"site": 3}

    def actions(self, agents):
        return {"stay": agents}

    def rule(self, agents, sensed):
        return {"stay": 1}

    def start(self, agents):
        return getattr(abm, self.family)(self.density * (1 + agents.site) / 3)

    def opaque(self, rows, agents):
        return kernel(rows.place, float(self.scale))


@dataclass(frozen=True)
class Walking(Perched):
    def actions(self, agents):
        return {"stay": agents, "go": agents.replace(site=(agents.site + 1) % 3)}

    def rule(self, agents, sensed):
        return {"stay": 0.6, "go": 0.4}


# Each report: its place, what was seen, its noise, and its log-likelihood for all that was heard.
REPORTS = [
    (0.2, 2, {"noise": "poisson", "effort": 1.5}, lambda h, r: stats.poisson.logpmf(2, 1.5 * r * h)),
    (0.2, 0, {"noise": "poisson", "effort": 1.5}, lambda h, r: stats.poisson.logpmf(0, 1.5 * r * h)),
    (2.3, 1, {"noise": "presence"}, lambda h, r: stats.bernoulli.logpmf(1, 1 - (1 - r) ** h)),
    (
        1.0,
        1,
        {"noise": "negative_binomial", "dispersion": 2, "background": 0.1},
        lambda h, r: stats.nbinom.logpmf(1, 2, 2 / (2.1 + r * h)),
    ),
    (1.6, 0.4, {"noise": "normal"}, lambda h, r: stats.norm.logpdf(0.4, r * h, r)),
]


def detectors(times, rate=0.7, method="hearing", **more):
    """The rate is also the index's sd."""
    return [
        Observation(
            time,
            seen,
            weights=method,
            detection=rate,
            sd=rate if noise["noise"] == "normal" else None,
            covariates={"place": place},
            **noise | more,
        )
        for time, (place, seen, noise, _) in zip(times, REPORTS, strict=False)
    ]


@dataclass(frozen=True, eq=False)
class Heard:
    """A case whose truth has SciPy's likelihood, in place of the detectors."""

    model: abm.Model
    times: tuple
    steps: int
    action: str | None = None
    power: float = 1.0
    true_rate: float = 0.7
    fermionic = False

    @property
    def observations(self):
        seen = Observations(self.model, detectors(self.times, action=self.action))
        return seen if self.power == 1 else softened(seen, self.power)

    @cached_property
    def exact(self):
        counts, seen = np.indices(3 * [BASE]).reshape(3, -1).T, []
        for time, (place, *_, log_likelihood) in zip(self.times, REPORTS, strict=False):
            table = self.power * log_likelihood(counts @ kernel(place, self.model.scale), self.true_rate)
            weights = [BASE**2, BASE, 1]
            seen.append(Observation(time, weights=weights, action=self.action, log_likelihood=table.item))
        return Exact(self.model, seen, self.steps)


MOVING = Heard(Listened(), (1, 1, 2, 0, 2), 2)
STILL = Heard(Perched(), (0,) * 5, 0)
# Hot, and so sharp that a running sum keeps nothing of a distant agent.
SHARP = {"times": (0,), "steps": 0, "power": 0.04}


@pytest.mark.parametrize(
    ("case", "move"),
    [
        (MOVING, "lineages"),
        (MOVING, "flips"),
        (Heard(Weighed(), (1, 1, 0), 1), "flips"),
        (Heard(Listened(), (0, 1, 1), 2, action="go"), "flips"),
        (STILL, "roots"),
        (Heard(Perched(family="Bernoulli"), (0, 1, 2, 2, 1), 2), "roots"),
    ],
)
def test_each_move_keeps_the_enumerated_posterior(case, move):
    assert not check_move(case, [move], units=2, n_chains=500)


@pytest.mark.parametrize("move", ["roots", "lineages"])
def test_faint_weights_are_not_lost_in_rounding(move):
    case = Heard(Perched(scale=0.17, density=1.0), **SHARP)
    assert not check_move(case, [move], units=6, n_chains=1000)


@pytest.mark.parametrize(("case", "move"), [(MOVING, "lineages"), (MOVING, "flips"), (STILL, "roots")])
def test_a_wrong_rate_fails(case, move):
    wrong = Heard(case.model, case.times, case.steps, true_rate=0.3)
    assert ", not " in " ".join(check_move(wrong, [move], units=4, n_chains=200))


def test_roots_reach_the_whole_posterior():
    assert not check_mixture(STILL, ["roots"], units=1, n_draws=1500)


def test_moves_are_chosen_by_structure():
    def chosen(case):
        return [move.name for move in sampler_for(case).moves]

    assert chosen(STILL) == ["roots"]
    assert chosen(MOVING) == ["lineages", "flips"]
    assert chosen(Case(Perched(), [*STILL.observations, Observation(0, 1, site=0)], 0)) == [
        "lineages",
        "flips",
    ]
    assert chosen(Heard(Listened(), (0,), 1, action="go")) == ["flips"]
    for name in ("exact", "paths"):
        with pytest.raises(InputError, match="detectors"):
            sampler_for(Heard(Walking(family="Bernoulli"), (0, 1), 1), [name])


PRIORS = {"density": stats.gamma(3, scale=0.4), "rate": stats.beta(2, 2), "scale": stats.lognorm(0.4, 0, 0.8)}
ODD_PRIORS = PRIORS | {"rate": stats.triang(0.2)}


@cache
def weighted_prior(walks, odd):
    """Draws of the parameters and of the number of agents, with the likelihood as their weights."""
    rng, n = np.random.default_rng(0), 100_000
    density, rate, scale = (prior.rvs(n, rng) for prior in (ODD_PRIORS if odd else PRIORS).values())
    first = rng.poisson(density[:, None] * np.arange(1, 4) / 3)
    going = rng.binomial(first, 0.4 * walks)
    counts = first, first - going + np.roll(going, 1, axis=1)
    logs = sum(
        log_likelihood((counts[index % 2] * kernel(place, scale)).sum(axis=1), rate)
        for index, (place, *_, log_likelihood) in enumerate(REPORTS)
    )
    return np.array([density, rate, scale, first.sum(axis=1)]), np.exp(logs) / np.exp(logs).sum()


def worst_z(posterior, draws, weights):
    """Over the means of each quantity and of its square."""
    agents = posterior.data["posterior/final_occupancy"].values.sum(axis=-1)
    ours, worst = np.stack([*posterior.parameters.values(), agents], axis=-1), 0
    for power in (1, 2):
        mean = draws**power @ weights
        error = np.sqrt((draws**power - mean[:, None]) ** 2 @ weights**2)
        own = measure(ours**power)["mcse_mean"]
        worst = max(worst, np.max(abs((ours**power).mean(axis=(0, 1)) - mean) / np.hypot(error, own)))
    return worst


@pytest.mark.parametrize(
    ("model", "method", "odd", "moves"),
    [
        (Perched(), "hearing", False, ["roots"]),
        (Perched(), "hearing", True, ["roots"]),
        (Perched(), "opaque", False, ["roots"]),
        (Walking(), "hearing", False, ["lineages", "flips"]),
    ],
)
def test_the_kernels_scale_is_sampled_with_the_rest(model, method, odd, moves):
    walks, quick = type(model) is Walking, method == "hearing" and moves == ["roots"]
    options = {"draws": 800} if quick else {"draws": 130, "thin": 2, "warmup": 20}
    seen, priors = detectors((0, 1, 0, 1, 0), "rate", method), ODD_PRIORS if odd else PRIORS
    posterior = polyabm.sample(model, seen, priors=priors, chains=2, seed=1, jobs=1, temper=False, **options)
    assert list(posterior.moves.index[: len(moves)]) == moves
    assert worst_z(posterior, *weighted_prior(walks, odd)) < 4
    assert not quick or worst_z(posterior, *weighted_prior(walks, not odd)) > 4


@pytest.mark.parametrize(
    ("mean", "scaling"),
    [
        (lambda m, site: m.density * np.exp(m.scale * site), [[1, 0], [0, 0]]),
        (lambda m, site: np.exp(m.density + m.scale * site), [[0, 0], [1, 0]]),
        (lambda m, site: np.minimum(m.density * (1 + site), 50), [[0, 0], [0, 0]]),
    ],
)
def test_a_parameter_that_only_multiplies_the_start_is_recognised_and_keeps_its_prior(mean, scaling):
    @dataclass(frozen=True)
    class Sloping(Perched):
        def start(self, agents):
            return abm.Poisson(mean(self, agents.site))

    deaf = [Observation(0, 0, weights="hearing", noise="poisson", effort=0, covariates={"place": 1})]
    priors = {"density": stats.uniform(0.5, 2), "scale": stats.uniform(0.2, 0.5)}
    target = Target(Sloping(), Observations(Sloping(), deaf), 0, priors)
    assert Roots(target, True).traces.scaling.tolist() == scaling
    posterior = polyabm.sample(
        Sloping(), deaf, priors=priors, chains=2, draws=300, seed=1, jobs=1, temper=False
    )
    density, scale = posterior.parameters.values()
    expected = mean(SimpleNamespace(density=density[..., None], scale=scale[..., None]), np.arange(3))
    surplus = (posterior.data["posterior/final_occupancy"].values - expected).sum(axis=-1)
    errors = np.stack([density - 1.5, scale - 0.45, surplus], axis=-1)
    assert (abs(errors.mean(axis=(0, 1))) < 4 * measure(errors)["mcse_mean"]).all()


def test_tempering_keeps_the_posterior_and_finds_the_evidence():
    options = {"chains": 2, "draws": 150, "warmup": 60, "seed": 1, "jobs": 1, "keep_trajectories": True}
    posterior = polyabm.sample(STILL.model, STILL.observations, temper=True, **options)
    assert_matches(STILL.exact, posterior)
    found = posterior.data.attrs
    assert (
        abs(found["log_marginal_likelihood"] - np.log(STILL.exact.evidence))
        < 4 * found["log_marginal_likelihood_error"]
    )


def test_a_start_puts_an_agent_within_reach_of_each_report():
    seen = [Observation(2, 1, weights="near", noise="poisson", covariates={"place": p}) for p in (0.1, 1.9)]
    for model in (Listened(density=0.01, scale=0.5), Perched(density=0.01, scale=0.5)):
        posterior = polyabm.sample(model, seen, chains=2, draws=5, warmup=0, thin=1, seed=1, jobs=1)
        assert posterior.data["posterior/final_occupancy"].values[..., [0, 2]].all()


@pytest.mark.parametrize("model", [Listened(), Perched()])
def test_a_report_that_nobody_can_cause_names_its_row(model):
    seen = [Observation(0, 1, weights="near", noise="poisson", covariates={"place": 9}, source="row 7")]
    with pytest.raises(ImpossibleObservations, match="row 7"):
        polyabm.sample(model, seen, chains=2, draws=5, jobs=1)


@pytest.mark.parametrize("case", [MOVING, Heard(Listened(), (0, 1, 1), 2, action="go")])
def test_the_bootstrap_filter_is_unbiased(case):
    def ratios(**parameters):
        options = {"method": "bootstrap", "n_particles": 1000, "parameters": parameters}
        runs = [pf.filter(case.model, case.observations, seed=seed, **options) for seed in range(20)]
        return np.exp([run.log_likelihood for run in runs]) / case.exact.evidence

    assert abs(stats.ttest_1samp(ratios(), 1).statistic) < 4
    assert abs(stats.ttest_1samp(ratios(scale=0.4), 1).statistic) > 4


def test_a_checkpoint_resumes_draw_for_draw_and_knows_its_detectors(tmp_path):
    def run(draws, place=None, **more):
        seen = detectors((0,) * 5, "rate")
        seen[0].covariates["place"] = place or seen[0].covariates["place"]
        options = {"chains": 2, "warmup": 20, "seed": 1, "jobs": 1, "temper": False}
        return polyabm.sample(Perched(), seen, priors=PRIORS, draws=draws, **options, **more)

    run(10, checkpoint=(path := tmp_path / "run.npz"))
    assert np.array_equal(run(20, checkpoint=path).parameters["scale"], run(20).parameters["scale"])
    with pytest.raises(InputError, match="observations"):
        run(20, 0.3, checkpoint=path)


def test_a_stream_takes_detectors_in_its_default_scheme(tmp_path):
    options, path = (
        {"lag": 3, "chains": 2, "draws": 150, "warmup": 20, "seed": 1, "jobs": 1},
        tmp_path / "stream.npz",
    )
    stream = polyabm.Assimilation(MOVING.model, **options)
    stream.update(MOVING.observations.between(0, 1))
    stream.save(path)
    posterior = polyabm.Assimilation.load(path, MOVING.model, jobs=1).update(
        MOVING.observations.between(2, 2)
    )
    final = posterior.data["posterior/final_occupancy"].values.astype(float)
    expected = MOVING.exact.split(MOVING.exact.mean)[0][-1]
    assert (abs(final.mean(axis=(0, 1)) - expected) < 4 * measure(final)["mcse_mean"]).all()
    with pytest.raises(InputError, match="cannot weigh detectors"):
        polyabm.Assimilation(MOVING.model, scheme="resample-move", **options).update(MOVING.observations)


def test_a_check_forecasts_detectors_at_each_draws_scale():
    seen, options = detectors((0,) * 4 + (1,), "rate"), {"chains": 2, "seed": 1, "jobs": 1}
    posterior = polyabm.sample(
        Perched(), seen[:4], priors=PRIORS, draws=50, warmup=20, temper=False, **options
    )
    check = polyabm.check_predictions(posterior, Perched(), seen[4:], seed=1, jobs=1)
    (place, *_, log_likelihood), draws = REPORTS[4], posterior.parameters
    heard = (posterior.data["posterior/final_occupancy"].values * kernel(place, draws["scale"])).sum(axis=-1)
    score = np.log(np.exp(log_likelihood(heard, draws["rate"])).mean())
    assert check.table["log_score"].tolist() == pytest.approx([score])


def test_the_parula_study_runs_and_reads_its_folder(tmp_path, monkeypatch):
    script = str(Path(__file__).parents[3] / "examples" / "studies" / "parula.py")
    monkeypatch.setattr(polyabm, "sample", partial(polyabm.sample, chains=2, draws=5, warmup=0, jobs=1))
    monkeypatch.setattr(sys, "argv", [script, "--out", str(tmp_path)])
    study = runpy.run_path(script, run_name="__main__")
    posterior = polyabm.load(tmp_path / "posterior.nc")
    assert list(posterior.parameters) == ["abundance", "rate", "sigma"]
    assert posterior.moves.index[0] == "roots" and (tmp_path / "report.html").exists()
    study["simulated"](1).to_csv(tmp_path / "counts.csv", index=False)
    assert (
        study["problem"](tmp_path)["observations"]
        .to_frame()
        .equals(study["problem"]()["observations"].to_frame())
    )


def test_a_detector_weighs_only_the_states_that_it_selects():
    seen = Observations(Listened(), [*detectors((1,), site=[0, 2]), Observation(1, 0, site=1, detection=0.5)])
    assert seen.weights_at(Listened(scale=2)).toarray() == pytest.approx(
        np.array([kernel(0.2, 2) * [1, 0, 1], [0, 1, 0]])
    )
    run = abm.simulate(Listened(density=3, scale=2), 1, 1)
    assert seen.true_counts(run) == pytest.approx(seen.weights_at(run.model) @ run.occupancy[1])
    assert seen.redrawn(run, np.random.default_rng(0)).to_frame().weights.tolist() == ["hearing", ""]


@dataclass(frozen=True)
class Mistaken(Perched):
    def negative(self, rows, agents):
        return agents.site - rows.place[:, None]

    def flat(self, rows, agents):
        return rows.place

    def by_site(self, rows, agents):
        return kernel(rows.site, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "hearin"}, "no method 'hearin'.*hearing"),
        ({"weights": "negative"}, r"observation 0: weights must be finite and 0 or more, but negative\(\)"),
        ({"weights": "flat"}, "a weight for each row and each agent"),
        ({"weights": "by_site", "site": 1}, "a coordinate limits the detector"),
        ({"covariates": {"place": None}}, "observation 0: place is missing"),
        ({"noise": "binomial"}, "needs a count with noise='poisson'"),
        ({"noise": "presence"}, "needs a detection below 1"),
    ],
)
def test_bad_detectors_are_refused(options, message):
    usual = {"weights": "hearing", "noise": "poisson", "covariates": {"place": 0.5}}
    with pytest.raises(InputError, match=message):
        Observations(Mistaken(), [Observation(0, 1, **usual | options)])
