"""The paper's data, against independently recomputed values."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pf
from abm_models import SIS, Static, read_observations
from tests.pf.exact import reports, z_score
from tests.pf.mcmc.test_fits import errors


@pytest.fixture(scope="module")
def recomputed(shared_data):
    return json.loads((shared_data / "sis/reference.json").read_text())["recomputed"]


@pytest.fixture(scope="module")
def sis(shared_data):
    agents, counts = (pd.read_csv(shared_data / f"sis/sis_{name}.csv") for name in ("agents", "observations"))
    model = SIS(agents[["w1", "w2"]], [-np.log(99), 0], [-1, 2], [-1, -1])
    table = pd.DataFrame({"time": counts["t"], "status": "infected", "count": counts["y"]})
    return model, read_observations(table, model, detection="rho")


def agrees(runs, reference):
    # The standard error of a dozen runs is itself uncertain, hence 4.5 and not 4.
    error = np.hypot(runs.standard_error, reference["se"])
    return abs(runs.log_likelihood - reference["loglik"]) < 4.5 * error < 0.5


@pytest.mark.parametrize(
    ("repeats", "options"),
    [
        (60, {"method": "bootstrap"}),
        (12, {"method": "auxiliary"}),
        (12, {"method": "controlled"}),
        (12, {"method": "controlled", "backward": "translated-poisson", "n_particles": 128}),
    ],
)
def test_the_likelihood_at_the_true_parameters(sis, recomputed, repeats, options):
    runs = pf.replicate(*sis, repeats, parameters={"rho": 0.8}, seed=1, jobs=1, **options)
    assert agrees(runs, recomputed["dgp"])
    if options == {"method": "controlled"}:
        assert runs.variance < 0.012


def test_the_likelihood_elsewhere(sis, recomputed):
    model, observations = sis
    names = {"rho": "rho", "beta_lambda_1": "beta_infection[0]", "beta_lambda_2": "beta_infection[1]"}
    names["beta_gamma_2"] = "beta_recovery[1]"
    for row in recomputed["by_rho"] + recomputed["grid_beta_lambda"][1::2] + recomputed["grid_slopes"][::2]:
        values = {"rho": 0.8} | {names[key]: value for key, value in row.items() if key in names}
        options = {"method": "controlled", "n_particles": 128, "parameters": values, "seed": 1, "jobs": 1}
        assert agrees(pf.replicate(model, observations.between(0, row.get("T", 90)), 12, **options), row), row


def static(shared_data, size):
    return Static(pd.read_csv(shared_data / "sis/static_agents.csv")["w"][:size], 0.3)


def test_the_static_likelihoods(shared_data, recomputed):
    for row in recomputed["static_loglik_at_dgp"]:
        model = static(shared_data, row["N"])
        observations = reports(model, [row["y"]], detection=0.8)
        assert pf.static_log_likelihood(model, observations) == pytest.approx(row["loglik"], abs=1e-9)
        approximate = pf.static_log_likelihood(model, observations, "translated-poisson")
        assert 0 < abs(approximate - row["loglik"]) < 0.1
    for method in ("monte-carlo", "alive"):
        estimates = [pf.static_log_likelihood(model, observations, method, 50, seed) for seed in range(150)]
        assert abs(z_score(estimates, row["loglik"])) < 4


def test_the_static_posterior(shared_data, recomputed):
    model, truth = static(shared_data, 1000), recomputed["static_N1000_posterior"]
    priors = {"beta": stats.norm(), "rho": stats.uniform()}
    options = {"draws": 1500, "thin": 1, "states": False, "seed": 1, "jobs": 1}
    draws = pf.pmmh(model, reports(model, [634], detection="rho"), priors, **options)
    assert (
        errors(
            np.stack(list(draws.parameters.values()), axis=2), [truth["beta_mean"], truth["rho_mean"]]
        ).max()
        < 4
    )
    assert draws.exact and draws.settings["log_likelihood_variance"] < 1e-20
