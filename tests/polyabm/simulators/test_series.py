"""Tables, hidden series and forecasts for simulators, against a random walk in which all is normal."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import metamodel
import pf
import polyabm
from abm_models import InputError, Simulator, from_runs, read_observations
from polyabm.cli import main

TABLE = pd.DataFrame({"time": [1, 2, 4, 5], "level": [-0.4, -1.9, -1.2, -3.5]})
PRIORS = {"drift": stats.norm(0, 1)}


def whole_walk(parameters, seed, steps):
    return np.cumsum([0, *np.random.default_rng(seed).normal(parameters["drift"], 1, steps)])


STEPPED = Simulator.from_functions(
    lambda n, rng: {"level": np.zeros(n)},
    lambda states, time, rng, drift: {"level": rng.normal(states["level"] + drift)},
    drift=0.0,
)
WHOLE = from_runs(whole_walk, "level", drift=0.0)


def exact(sd):
    """The posterior means and sds of the drift, and of the level at times 1 to 8."""
    times = np.arange(1, 9)
    loads = np.block([[1, np.zeros(8)], [times[:, None], np.tri(8)]])
    prior, seen = loads @ loads.T, TABLE["time"].to_numpy()
    gain = prior[:, seen] @ np.linalg.inv(prior[np.ix_(seen, seen)] + sd**2 * np.eye(4))
    return gain @ TABLE["level"].to_numpy(), np.sqrt(np.diag(prior - gain @ prior[seen]))


@pytest.mark.parametrize(
    ("model", "options", "exactness"),
    [(STEPPED, {"n_particles": 40}, "exact"), (WHOLE, {"n_runs": 600}, "approximate")],
    ids=["filter", "whole runs"],
)
def test_the_series_are_kept_reported_and_forecast(model, options, exactness, tmp_path):
    seen = read_observations(TABLE, model, noise="normal", sd=0.7)
    fitted = polyabm.fit(
        model, seen, PRIORS, chains=2, draws=500, warmup=100, thin=1, seed=1, jobs=1, **options
    )
    future = polyabm.forecast(polyabm.load(fitted.save(tmp_path / "p.nc")), model, 3, seed=2, jobs=1)
    levels = future.data["posterior/population"].sel(series="level").to_numpy().reshape(1000, 9)
    draws = np.c_[future.parameters["drift"].ravel(), levels[:, 1:]]
    # There are about 150 effective draws, or 200 runs: 3.5 standard errors are 0.3 sd, and 0.2 of an sd.
    means, sds = exact(0.7)
    assert (np.abs(draws.mean(axis=0) - means) < 0.3 * sds).all()
    assert (np.abs(np.log(draws.std(axis=0) / sds)) < 0.2).all()
    assert (np.abs(np.log(draws.std(axis=0) / exact(1.4)[1])) > 0.2).any()
    assert future.data.attrs["exactness"] == exactness and (levels[:, 0] == 0).all()
    if model is WHOLE:
        with pytest.raises(InputError, match="run again from the start"):
            polyabm.forecast(fitted, model, 1, parameters={"drift": 0})
    else:
        page = fitted.report(tmp_path / "p.html").read_text()
        assert "Hidden series" in page and "Where the agents are" not in page
        later = polyabm.forecast(future, model, 1, parameters={"drift": 50}, draws=50, seed=3, jobs=1).bands()
        assert later["mean"].iloc[-1] - later["mean"].iloc[-2] == pytest.approx(50, abs=0.4)


def start(n_particles, rng):
    return {"hares": rng.poisson(10, n_particles), "lynx": rng.poisson(4, n_particles)}


def step(states, time, rng, growth):
    return {name: rng.poisson(growth * counts) for name, counts in states.items()}


def test_a_table_gives_the_likelihood_that_a_log_density_would(tmp_path):
    def log_density(states, seen, time):
        return sum(stats.binom.logpmf(n, sum(states[name] for name in key), 0.6) for key, n in seen.items())

    by_hand = {0: {("hares",): 7}, 2: {("hares",): 5, ("lynx",): 2}, 3: {("hares", "lynx"): 9}}
    (path := tmp_path / "o.csv").write_text(
        "date,Hares,Lynx,series=hares|lynx\n2024-03-04,7,,\n2024-03-18,5,2,\n2024-03-25,,NA,9\n"
    )
    model = Simulator.from_functions(start, step, growth=1.1)
    seen = read_observations(path, model, detection="rho", start="2024-03-04", step="1 week")
    found = pf.filter(model, seen, "bootstrap", seed=1, parameters={"rho": 0.6}).increments
    own = Simulator.from_functions(start, step, log_density, growth=1.1)
    assert np.allclose(found, pf.filter(own, by_hand, "bootstrap", seed=1).increments) and found[3] < 0


def test_a_path_serves_as_the_data_and_mistakes_are_named(tmp_path):
    model, path = Simulator.from_functions(start, step, growth=1.0), tmp_path / "o.csv"
    path.write_text("time,hares\n0,9\n")
    assert pf.filter(model, path, n_particles=4000, seed=1).log_likelihood == pytest.approx(
        stats.poisson.logpmf(9, 10), abs=0.15
    )
    path.write_text("time,count\n0,9\n")
    for arguments, words in [
        ((model, str(path)), "nothing says which series"),
        ((model, [1, 2]), "has no log_density"),
        ((STEPPED, pd.DataFrame({"time": [1], "level": [2]})), "which is no count"),
        ((WHOLE, read_observations(TABLE, WHOLE, noise="normal", sd=1)), "method='synthetic'"),
    ]:
        with pytest.raises(InputError, match=words):
            pf.filter(*arguments, seed=1)


def test_the_metamodel_draws_new_tables():
    seen = read_observations(TABLE, STEPPED, noise="normal", sd=0.7)
    options = {
        "n_points": 40,
        "max_points": 100,
        "n_particles": 200,
        "sampling": "simulation",
        "n_data_sets": 40,
    }
    result = metamodel.calibrate(STEPPED, seen, {"drift": (-3, 3)}, seed=1, jobs=1, **options)
    times = TABLE["time"].to_numpy()
    information = times @ np.linalg.solve(np.minimum.outer(times, times) + 0.49 * np.eye(4), times)
    assert abs(np.log(result.fit.covariance()[0, 0] * information)) < 3.5 * np.sqrt(2 / 39)


MODELS = """
import numpy as np
from abm_models import from_runs

def colony(parameters, seed, steps):
    return np.random.default_rng(seed).poisson(parameters["size"], (steps + 1, 2))

def mean(table):
    return table["nests"].mean()

model = from_runs(colony, ["nests", "eggs"], size=20)
"""


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("colony.py").write_text(MODELS)
    Path("m.toml").write_text('model = "colony.py:model"\n[priors]\nsize = "uniform(5, 60)"')
    Path("o.csv").write_text("year,nests\n2001,9\n2002,\n2004,12\n2005,9\n")
    inputs = (
        "m.toml o.csv --columns year=time --start 2001 --detection 0.5 --summaries colony.py:mean --seed 1"
    )
    for line in (
        f"fit {inputs} --runs 100 --chains 2 --draws 100 --warmup 50 --thin 1 --out p.nc",
        "forecast m.toml p.nc --steps 2 --bands bands.csv --seed 1",
        f"calibrate {inputs} --range size=2:100 --points 60 --max-points 200 --out run",
    ):
        assert main(line.split()) == 0
    assert polyabm.load("p.nc").parameters["size"].mean() == pytest.approx(20.7, abs=2)
    assert pd.read_csv("run/estimates.csv")["estimate"][0] == pytest.approx(20, abs=2.5)
    assert pd.read_csv("bands.csv").iloc[-1][["time", "series"]].tolist() == [6, "eggs"]


def test_only_what_every_run_reports_is_kept():
    def patchy(parameters, seed, steps):
        return {
            "time": range(1, steps + 1),
            "ratio": [np.inf] * steps,
            "level": whole_walk(parameters, seed, steps)[1:],
        }

    model = from_runs(patchy, ["ratio", "level"], drift=0.0)
    seen = read_observations(TABLE, model, noise="normal", sd=0.7)
    fitted = polyabm.fit(model, seen, PRIORS, n_runs=40, chains=2, draws=20, warmup=0, seed=1)
    bands = polyabm.forecast(fitted, model, 1, seed=1).bands()
    assert bands.index.tolist() == [(time, "level") for time in range(1, 7)]
    assert "some runs end without them: ratio" in str(fitted.verdict.notes)
