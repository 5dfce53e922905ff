"""Noise from methods over rows, efforts, presence and indices, under every method, against enumeration."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import abm_models as abm
import pf
import polyabm
from abm_models import InputError, Observation, Observations
from abm_models.runtime.convergence import measure
from polyabm.assimilation.window import Window
from tests.polyabm.sampler.enumeration import Exact
from tests.polyabm.sampler.problems import Contagion


@dataclass(frozen=True)
class Clinic(Contagion):
    people: int = 3
    slope: float = 0.0

    def p(self, rows):
        return expit(self.slope * rows.wind - 0.3 * rows.time)

    def spread(self, rows):
        return np.exp(self.slope * rows.wind / 4)


@dataclass(frozen=True)
class Opaque(Clinic):
    """It cannot be traced."""

    def p(self, rows):
        return expit(float(self.slope) * rows.wind - 0.3 * rows.time)


def chance(slope, wind, time):
    return expit(slope * wind - 0.3 * time)


# Each row: its time, its report, its noise, and its likelihood for n who are ill, the slope and the rate.
ROWS = [
    (0, 1, {"detection": "p"}, lambda n, s, r: stats.binom.pmf(1, n, chance(s, 2, 0))),
    (
        1,
        1,
        {"noise": "presence", "detection": "p", "effort": 0.5},
        lambda n, s, r: 1 - (1 - chance(s, 1, 1)) ** (n / 2),
    ),
    (
        1,
        5,
        {"noise": "poisson", "detection": "rate", "effort": 1.5},
        lambda n, s, r: stats.poisson.pmf(5, 1.5 * r * n),
    ),
    (
        2,
        2.9,
        {"noise": "normal", "detection": "rate", "sd": "spread"},
        lambda n, s, r: stats.norm.pdf(2.9, r * n, np.exp(-s / 4)),
    ),
    (
        2,
        0.02,
        {"noise": "lognormal", "detection": "p", "effort": 0.03, "sd": 0.8},
        lambda n, s, r: stats.lognorm.pdf(0.02, 0.8, scale=np.maximum(0.03 * chance(s, -2, 2) * n, 1e-300)),
    ),
]
SEEN = [
    Observation(time, seen, status="ill", covariates={"wind": 2 - row}, source=f"row {row}", **noise)
    for row, (time, seen, noise, _) in enumerate(ROWS)
]
PRIORS = {"slope": stats.norm(0, 1), "rate": stats.gamma(4, scale=0.5)}


@cache
def ill_totals():
    """The prior of the number who are ill at the three times."""
    exact = Exact(Clinic(), [], 2)
    paths, weights = exact.trajectories()
    totals, which = np.unique(exact.split(paths)[0][..., 1::2].sum(axis=2), axis=0, return_inverse=True)
    return totals, np.bincount(which.ravel(), weights)


def joint(slope, rate, rows=ROWS):
    """(..., totals): the probability of the data together with each."""
    totals, prior = ill_totals()
    return prior * np.prod([law(totals[:, time], slope, rate) for time, *_, law in rows], axis=0)


@cache
def truth(wrong=False):
    """The posterior means of the slope, the rate, and the number who are ill at the end."""
    slope, rate = (p.ppf((np.arange(120) + 0.5) / 120) for p in PRIORS.values())
    slope, rate, _ = np.broadcast_arrays(slope[:, None, None], rate[:, None], 0)
    weights = joint(slope, rate * (2 if wrong else 1))
    return np.array([(weights * each).sum() for each in (slope, rate, ill_totals()[0][:, 2])]) / weights.sum()


def errors(draws, wrong=False):
    """Of each mean, in Monte Carlo errors."""
    draws = np.stack(draws, axis=-1)
    return abs(draws.mean(axis=(0, 1)) - truth(wrong)[: draws.shape[-1]]) / measure(draws)["mcse_mean"]


@pytest.mark.parametrize(
    ("model", "moves"),
    [(Clinic(), "exact"), (Clinic(), "paths"), (Clinic(), ["lineages", "flips"]), (Opaque(), "paths")],
)
def test_each_move_has_the_posterior(model, moves):
    options = {"chains": 2, "seed": 1, "jobs": 1, "temper": False, "warmup": 60, "thin": 2}
    posterior = polyabm.sample(
        model, SEEN, priors=PRIORS, moves=moves, draws=200 if type(model) is Opaque else 400, **options
    )
    draws = [*posterior.parameters.values(), posterior.data["posterior/population"].values[:, :, 2, 1]]
    assert errors(draws).max() < 4 < errors(draws, wrong=True).max()
    assert posterior.data["observed_data/count"].values[3] == 2.9


def test_a_check_simulates_each_row_at_its_own_noise():
    posterior = polyabm.sample(Clinic(), SEEN[:3], 2, priors=PRIORS, chains=2, draws=100, seed=1, jobs=1)
    check = polyabm.check_predictions(posterior, Clinic(), SEEN[3:], seed=1, jobs=1)
    slope, rate = (posterior.parameters[name].ravel() for name in PRIORS)
    ill = posterior.data["posterior/population"].values[:, :, 2, 1].ravel()
    scores = [np.log(law(ill, slope, rate).mean()) for *_, law in ROWS[3:]]
    assert check.table["log_score"].tolist() == pytest.approx(scores)
    z = (np.asarray(check.replicates)[:, 0] - rate * ill) / np.exp(-slope / 4)
    assert stats.kstest(z, "norm").pvalue > 1e-3


def test_particle_mcmc_has_the_posterior():
    options = {"chains": 2, "seed": 1, "jobs": 1, "n_particles": 50, "warmup": 30, "thin": 1}
    fit = polyabm.fit(Clinic(), SEEN, PRIORS, draws=120, temper=False, **options)
    assert errors(list(fit.parameters.values())).max() < 4


def test_the_filter_is_unbiased():
    at = {"slope": 0.6, "rate": 1.7}
    runs = [pf.filter(Clinic(), SEEN, method="bootstrap", parameters=at, seed=seed) for seed in range(30)]
    found = np.exp([run.log_likelihood for run in runs])
    assert abs(stats.ttest_1samp(found, joint(0.6, 1.7).sum()).statistic) < 4
    assert abs(stats.ttest_1samp(found, joint(-0.6, 1.7).sum()).statistic) > 4


@pytest.mark.parametrize("method", ["auxiliary", "controlled"])
def test_guided_filters_take_densities_above_one(method):
    model = abm.SIS(np.ones((3, 1)), [0.0], [0.5], [-0.5])
    rows = [(0, "normal", 0.11), (1, "lognormal", 0.23), (2, "normal", 0.09)]
    laws = {
        "normal": lambda m: stats.norm(m, 0.05),
        "lognormal": lambda m: stats.lognorm(0.05, 0, m + 1e-300),
    }
    seen = [Observation(t, y, status="infected", noise=f, detection=0.1, sd=0.05) for t, f, y in rows]
    same = [
        Observation(t, status="infected", log_likelihood=lambda n, f=f, y=y: laws[f](0.1 * n).logpdf(y))
        for t, f, y in rows
    ]
    found = np.exp([pf.filter(model, seen, method=method, seed=seed).log_likelihood for seed in range(20)])
    assert abs(found.mean() - (expected := Exact(model, same, 2).evidence)) <= found.std() + 1e-9 * expected


def test_a_streams_windows_keep_each_rows_time_and_survive_saving(tmp_path):
    model, options = Clinic(slope=0.6), {"lag": 1, "chains": 2, "draws": 20, "seed": 1, "jobs": 1}
    day = np.datetime64("2024-05-01")
    seen = [
        Observation(t, 1, status="ill", detection="p", effort=2, covariates={"wind": t, "day": day + t})
        for t in range(4)
    ]
    stream = polyabm.Assimilation(model, **options)
    stream.update(seen[:3])
    stream.save(tmp_path / "stream.npz")
    loaded = polyabm.Assimilation.load(tmp_path / "stream.npz", model, jobs=1)
    first, second = (each.update(seen[3:]).data["posterior/population"] for each in (stream, loaded))
    assert np.array_equal(first, second)
    later = Window.cut(model, {}, [seen[3].shifted(1)], stream._state.boundaries[3], (3, 3, 4)).observations
    assert later.parameters(later.model)[later[0].noise.detection] == pytest.approx(
        1 - (1 - chance(0.6, 3, 4)) ** 2
    )


def test_a_checkpoint_knows_the_covariates(tmp_path):
    def run(wind):
        seen = [Observation(1, 1, status="ill", detection="p", covariates={"wind": wind})]
        options = {"chains": 1, "draws": 10, "warmup": 0, "thin": 1, "seed": 1, "jobs": 1, "moves": "paths"}
        return polyabm.sample(Clinic(slope=1), seen, checkpoint=tmp_path / "run.npz", **options)

    run(1), run(1)
    with pytest.raises(InputError, match="observations"):
        run(2)


@pytest.mark.parametrize("moves", ["auto", "paths", "lineages"])
def test_a_count_above_what_the_model_allows_names_its_row(moves):
    more = Observation(1, 4, status="ill", detection="p", covariates={"wind": 1}, source="visits.csv, row 9")
    with pytest.raises(InputError, match=r"visits\.csv, row 9"):
        polyabm.sample(Clinic(), [*SEEN, more], priors=PRIORS, moves=moves, jobs=1, start_seconds=5)


def test_a_prior_must_suit_a_chance_but_a_rate_is_free():
    with pytest.raises(InputError, match="rate is a detection, so its prior must lie between 0 and 1"):
        polyabm.sample(
            Clinic(), [Observation(0, 1, noise="presence", detection="rate", effort=2)], priors=PRIORS
        )


def test_a_batch_agrees_with_each_noise():
    odd = [
        Observation(1, at_least=1, status="ill", detection="p", covariates={"wind": 1}),
        Observation(1, 1, status="ill", detection=0.8, false_positive="p", covariates={"wind": 0}),
    ]
    seen, rng = Observations(Clinic(), SEEN + odd), np.random.default_rng(0)
    settings = [(Clinic(slope=slope), {"rate": 1 + slope}) for slope in (0.0, 0.5, 0.5)]
    named, true = (
        np.array([seen.arguments.values(*each) for each in settings]),
        rng.integers(1, 4, (3, len(seen))),
    )
    expected = [
        [item.noise.log_likelihood(n, seen.parameters(*each)) for item, n in zip(seen, row, strict=True)]
        for each, row in zip(settings, true, strict=True)
    ]
    assert seen.batch().log_likelihood(true, named) == pytest.approx(np.array(expected))
    assert seen.batch().log_likelihood(true[0], named[0]) == pytest.approx(np.array(expected[0]))
    means = seen.batch().draw(np.full((4000, len(seen)), 2), named[0], rng).mean(axis=0)
    assert means[[0, 2, 3, 5]] == pytest.approx([1, 3, 2, 2 * expit(-0.3)], abs=4 * np.sqrt(3 / 4000))
