"""Fits against quadrature and closed forms; checkpoints, interruptions and executors."""

import dataclasses
import json
import shutil
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pf
import polyabm
from abm_models import SIR, SIS, InputError, LimitError, ModelError, Observation, PredatorPrey
from abm_models.runtime import runner
from abm_models.runtime.convergence import measure
from abm_models.runtime.priors import Priors
from pf.mcmc import samplers
from tests.pf.exact import Exact, reports, sparse_network, tiny
from tests.pf.filters.test_filter import COVARIANCE, OF_DATA, SEEN, WALK, Walk

COUNTS = [1, 2, None, 3, 1]
PRIORS = {"beta_recovery[0]": stats.norm(0, 1.5), "rho": stats.beta(3, 2)}
FIXTURES = Path(__file__).parents[2] / "fixtures"


def errors(draws, truth):
    found = measure(np.asarray(draws, dtype=float))
    return np.abs(found["mean"] - truth) / found["mcse_mean"]


@cache
def by_quadrature(kind):
    """The posterior means of both parameters and their squares, and of each infection."""
    base, weights, values = tiny(kind, 4, sparse_network(4)), [], []
    nodes, rule = np.polynomial.legendre.leggauss(14)
    for beta in np.linspace(-7, 5, 25):
        exact = Exact(dataclasses.replace(base, beta_recovery=[beta, -1.0]))
        for rho, weight in zip((nodes + 1) / 2, rule, strict=True):
            emissions = exact.emissions(COUNTS, rho)
            weights.append(
                weight * np.exp(exact.log_likelihood(emissions) - beta**2 / 4.5) * rho**2 * (1 - rho)
            )
            values.append(
                [
                    beta,
                    rho,
                    beta**2,
                    rho**2,
                    *exact.infection_probabilities(exact.smoothed(emissions)).ravel(),
                ]
            )
    means = np.average(values, axis=0, weights=weights)
    return means[:4], means[4:].reshape(5, 4)


@pytest.mark.parametrize(
    ("kind", "sampler", "options"),
    [
        (SIS, pf.pmmh, {"method": "bootstrap", "n_particles": 30}),
        (SIR, pf.pmmh, {"method": "auxiliary"}),
        (SIS, pf.gibbs, {"block_size": 2}),
        (SIR, pf.gibbs, {"update": "single-site"}),
    ],
)
def test_the_joint_posterior_against_quadrature(kind, sampler, options):
    model, (moments, infected) = tiny(kind, 4, sparse_network(4)), by_quadrature(kind)
    sizes = {"chains": 2, "draws": 1500, "warmup": 200, "thin": 1, "seed": 1, "jobs": 1}
    draws = sampler(model, reports(model, COUNTS, detection="rho"), PRIORS, **sizes, **options)
    both = np.stack(list(draws.parameters.values()), axis=2)
    assert errors(np.concatenate([both, both**2], axis=2), moments).max() < 4
    assert errors(draws.population[..., 1], infected.sum(axis=1)).max() < 4
    assert errors(draws.final_states.reshape(2, 1500, 4, -1)[..., 1], infected[-1]).max() < 4
    np.testing.assert_allclose(
        draws.occupancy_mean.reshape(5, 4, -1).sum(axis=1), draws.population.mean(axis=(0, 1))
    )
    assert errors(both, [0, 0.6]).min() > 4  # the priors' means


def test_a_missing_jacobian_would_be_seen(monkeypatch):
    def log_prior(self, free):
        return Priors.log_prior(self, free) - self.log_jacobian(free)

    monkeypatch.setattr("pf.mcmc.unknowns.Unknowns.log_prior", log_prior)
    model = tiny(SIS, 4, sparse_network(4))
    options = {
        "method": "bootstrap",
        "chains": 2,
        "draws": 1000,
        "warmup": 200,
        "thin": 1,
        "seed": 1,
        "jobs": 1,
    }
    draws = pf.pmmh(model, reports(model, COUNTS, detection="rho"), PRIORS, **options)
    assert errors(draws.parameters["rho"][..., None], by_quadrature(SIS)[0][1]) > 4


def test_a_simulators_posterior_and_forecast_against_the_gaussian_closed_form():
    draws = pf.pmmh(Walk(), WALK, {"drift": stats.norm(0, 2)}, chains=2, draws=1000, seed=1, jobs=1)
    assert 0 < draws.settings["log_likelihood_variance"] < 2 and draws.settings["n_particles"] < 64
    inverse = np.linalg.inv(OF_DATA + 4 * np.outer(SEEN, SEEN))
    future = draws.forecast(3, seed=2)[..., 2]
    with_future = COVARIANCE[7, SEEN] + 4 * 7 * SEEN
    for drawn, shared, variance in (
        (draws.parameters["drift"], 4 * SEEN, 4),
        (future, with_future, 9 + 4 * 49),
    ):
        centred = drawn - shared @ inverse @ WALK[SEEN]
        assert (
            errors(np.stack([centred, centred**2], axis=2), [0, variance - shared @ inverse @ shared]).max()
            < 4
        )
    assert polyabm.as_posterior(draws).converged


def short_fit(sampler=pf.pmmh, priors=PRIORS, **options):
    model = tiny(SIR, 4, sparse_network(4))
    options = {"chains": 2, "draws": 12, "warmup": 50, "seed": 3, "jobs": 1} | options
    return sampler(model, reports(model, options.pop("counts", COUNTS), detection="rho"), priors, **options)


def assert_same(one, other):
    assert one.to_frame().equals(other.to_frame()) and one.settings == other.settings
    for name in ("log_likelihood", "acceptance_rate", "population", "final_states", "occupancy_mean"):
        assert np.array_equal(getattr(one, name), getattr(other, name))


def interrupt_after(monkeypatch, kind, steps):
    step, calls = kind.step, iter(range(10**9))

    def counted(*arguments):
        if next(calls) == steps:
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setattr(kind, "step", counted)
    monkeypatch.setattr(runner, "ROUND_SECONDS", 0)


def test_threads_and_processes_give_the_serial_draws():
    serial = short_fit()
    assert_same(short_fit(jobs=2), serial)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert_same(short_fit(executor=pool), serial)


@pytest.mark.parametrize("sampler", [pf.pmmh, pf.gibbs])
def test_both_samplers_take_the_same_keywords(sampler):
    options = {"method": "bootstrap", "n_particles": 200, "resampling": "stratified", "thin": 3}
    draws = short_fit(sampler, states=False, until=pf.Converged(ess=40, r_hat=1.2), **options)
    assert draws.population is None and draws.settings["warmup"] == 50
    assert polyabm.as_posterior(draws).converged and draws.parameters["rho"].shape[1] > 12


@pytest.mark.parametrize(("name", "kept"), [("warming", 0), ("uneven", 7)])
def test_a_first_checkpoint_that_ctrl_c_left_goes_on(name, kept, tmp_path):
    path = Path(shutil.copy(FIXTURES / f"fit_checkpoint_v1_{name}.npz", tmp_path))
    stored = dict(np.load(path))
    resumed = short_fit(thin=1, checkpoint=path, draws=1500)
    for chain in range(2 * bool(kept)):
        earlier = stored[f"rows{chain}.parameters"][:, 1]
        assert len(earlier) >= kept and np.array_equal(
            resumed.parameters["rho"][chain, : len(earlier)], earlier
        )
    assert errors(np.stack(list(resumed.parameters.values()), axis=2), by_quadrature(SIR)[0][:2]).max() < 4
    assert "could not be checked" in " ".join(resumed.notes)


@pytest.mark.parametrize(("version", "rows"), [(1, "rows0."), (2, "run/chains/0/trace/rows/")])
def test_checkpoints_are_checked_and_never_overwritten_when_wrong(version, rows, tmp_path):
    path = tmp_path / "fit.npz"
    path.write_bytes(saved := (FIXTURES / f"fit_checkpoint_v{version}.npz").read_bytes())
    for name, change in {"seed": 4, "chains": 3, "counts": [1, 1]}.items():
        with pytest.raises(InputError, match="different .*" + name.replace("counts", "observations")):
            short_fit(checkpoint=path, **{name: change})
    with pytest.raises(InputError, match="different priors"):
        short_fit(checkpoint=path, priors=PRIORS | {"rho": stats.beta(3, 3)})
    assert path.read_bytes() == saved
    stored = dict(np.load(path))
    resumed = short_fit(checkpoint=path, draws=15)
    assert np.array_equal(resumed.parameters["rho"][0, :12], stored[rows + "parameters"][:, 1])
    np.savez(path, header=json.dumps(json.loads(str(stored["header"])) | {"format_version": 99}))
    with pytest.raises(InputError, match="newer"):
        short_fit(checkpoint=path)
    for content in (saved[: len(saved) // 2], b"", b"time,count\n"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="truncated, or is no checkpoint"):
            short_fit(checkpoint=path)
    with pytest.raises(InputError, match="cannot write"):
        short_fit(checkpoint=path / "inside a file.npz")


def test_fit_gives_a_posterior_that_saves_forecasts_and_admits_that_it_is_short(tmp_path, monkeypatch):
    posterior, model = short_fit(polyabm.fit, draws=30), tiny(SIR, 4, sparse_network(4))
    loaded = polyabm.load(posterior.save(tmp_path / "fit.nc"))
    assert not loaded.converged and np.array_equal(loaded.parameters["rho"], posterior.parameters["rho"])
    assert polyabm.forecast(loaded, model, 2, seed=1).data["posterior/population"].shape == (2, 30, 7, 3)
    numbers, beta = pf.reproduction_numbers(model, loaded), loaded.parameters["beta_recovery[0]"]
    at_median = dataclasses.replace(model, beta_recovery=[np.median(beta), -1]).reproduction_numbers()
    np.testing.assert_allclose(numbers["median"], at_median, rtol=0.02)
    interrupt_after(monkeypatch, samplers.Marginal, 115)
    with pytest.raises(polyabm.Interrupted) as caught:
        short_fit(polyabm.fit, thin=1)
    assert caught.value.posterior.interrupted and caught.value.posterior.parameters["rho"].shape == (2, 7)


def test_an_interruption_before_the_chains_start_has_no_draws(monkeypatch):
    def impatient(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(samplers.Marginal, "start", impatient)
    with pytest.raises(KeyboardInterrupt) as caught:
        short_fit()
    assert caught.value.draws is None


def test_reproduction_numbers_use_the_values_that_a_fit_was_given():
    model = tiny(SIR, 4, sparse_network(4))
    draws = short_fit(parameters={"beta_infection[0]": 3.0}, warmup=0)
    numbers = pf.reproduction_numbers(model, draws)
    assert numbers.equals(pf.reproduction_numbers(model, polyabm.as_posterior(draws)))
    assert (
        numbers["median"] > pf.reproduction_numbers(model, dataclasses.replace(draws, fixed={}))["median"]
    ).all()


def test_mistakes_are_named():
    model = tiny(SIS)
    with pytest.raises(InputError, match=r"no chain can start.*impossible at time 1"):
        pf.pmmh(model, reports(model, [1, 9]), {"beta_infection": stats.norm()}, method="auxiliary")
    with pytest.raises(InputError, match="nor its data has a parameter 'rho'"):
        pf.pmmh(model, reports(model, [1]), {"rho": stats.uniform()})
    with pytest.raises(InputError, match="frozen continuous"):
        pf.pmmh(model, [], {"beta_initial[0]": (0, 1)})
    with pytest.raises(LimitError, match="fewer draws"):
        short_fit(draws=10**10)
    with pytest.raises(ModelError, match=r"at prey_death=0\.\d+: the rule gives.*narrow the priors"):
        pf.pmmh(
            PredatorPrey(3, 0.3),
            [Observation(1, at_least=0)],
            {"prey_death": stats.uniform()},
            seed=1,
            jobs=1,
        )
