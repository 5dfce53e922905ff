"""`polyabm filter` and `polyabm fit`, on files."""

import numpy as np
import pandas as pd
import pytest

import metamodel
import pf
import polyabm
from abm_models import SIR
from polyabm.cli import main
from tests.pf.exact import Exact, sparse_network, tiny

MODEL = """
model = "sir"
[parameters]
covariates = "agents.csv"
network = "edges.csv"
beta_initial = [-0.3, 0.5]
beta_infection = [0.8, 1.5]
beta_recovery = [-0.7, -1.0]
[observations]
detection = "rho"
[priors]
rho = "beta(3, 2)"
beta_recovery = "norm(0, 1)"
"""
COUNTS = [1, 2, None, 1]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["Ann", "Bo", "=Cy", "Dé", "Ed"]
    pd.DataFrame({"agent": names, "one": 1, "w": np.linspace(-1.2, 1.2, 5)}).to_csv("agents.csv", index=False)
    pd.DataFrame({"source": names[:3], "target": names[1:4]}).to_csv("edges.csv", index=False)
    pd.DataFrame({"time": range(4), "status": "infected", "count": COUNTS}).to_csv("counts.csv", index=False)
    (tmp_path / "model.toml").write_text(MODEL)


def test_filter_matches_the_forward_algorithm(capsys, tmp_path):
    outputs = ["--out", "steps.csv", "--states", "states.csv", "--report", "run.html"]
    sizes = ["--set", "rho=0.7", "--particles", "3000", "--repeats", "12", "--seed", "1"]
    assert main(["filter", "model.toml", "counts.csv", *sizes, *outputs]) == 0
    exact = Exact(tiny(SIR, 5, sparse_network()))
    emissions = exact.emissions(COUNTS, 0.7)
    assert pd.read_csv("steps.csv")["increment"].sum() == pytest.approx(
        exact.log_likelihood(emissions), abs=0.05
    )
    states = pd.read_csv("states.csv").query("status == 'infected'")
    truth = exact.infection_probabilities(exact.smoothed(emissions)).ravel()
    assert np.all(np.abs(states["smoothed"] - truth) < 6 * states["smoothed_error"] + 1e-9)
    assert not states["agent"].str.startswith("=").any()
    assert "pilot runs" in capsys.readouterr().out and "<img" in (tmp_path / "run.html").read_text()


def test_filter_reports_impossible_data_as_a_result_and_a_missing_value_as_an_error(capsys, tmp_path):
    (tmp_path / "many.csv").write_text("time,status,count\n0,infected,1\n1,infected,6\n")
    assert main(["filter", "model.toml", "many.csv", "--set", "rho=0.7", "--report", "run.html"]) == 0
    assert "impossible at time 1: many.csv, row 3" in capsys.readouterr().out
    assert main(["filter", "model.toml", "counts.csv"]) == 1
    assert "--set rho=" in capsys.readouterr().err


@pytest.mark.parametrize("sampler", [[], ["--gibbs", "block"]])
def test_fit_saves_a_posterior_and_extends_it(sampler):
    command = [
        "fit",
        "model.toml",
        "counts.csv",
        "--chains",
        "2",
        "--warmup",
        "50",
        "--thin",
        "1",
        "--jobs",
        "1",
        *sampler,
    ]
    assert main([*command, "--draws", "10", "--checkpoint", "fit.npz", "--out", "short.nc"]) == 0
    assert main([*command, "--draws", "20", "--checkpoint", "fit.npz", "--out", "long.nc"]) == 0
    short, long = (polyabm.load(name).parameters for name in ("short.nc", "long.nc"))
    assert list(long) == ["rho", "beta_recovery[0]", "beta_recovery[1]"] and long["rho"].shape == (2, 20)
    assert np.array_equal(short["rho"], long["rho"][:, :10])


@pytest.mark.parametrize("flag", ["--particles", "--n-particles"])
@pytest.mark.parametrize(
    ("command", "owner", "function", "keyword"),
    [
        ("filter --set rho=0.7", pf, "filter", "n_particles"),
        ("fit --out p.nc", polyabm, "fit", "n_particles"),
        ("calibrate --out c --range rho=0:1", metamodel, "calibrate", "n_particles"),
        ("assimilate --state s.npz", polyabm, "Assimilation", "particles"),
    ],
)
def test_both_spellings_of_the_particles(flag, command, owner, function, keyword, monkeypatch):
    assert options_passed(f"{command} {flag} 7", owner, function, monkeypatch)[keyword] == 7


def test_fit_runs_until_converged_only_when_asked(monkeypatch):
    def passed(flags):
        return options_passed(f"fit --out p.nc {flags}", polyabm, "fit", monkeypatch)

    assert "until" not in passed("")
    assert passed("--until-converged")["until"] == polyabm.Converged()
    assert passed("--ess 50 --r-hat 1.1 --seconds 9")["until"] == polyabm.Converged(
        ess=50, r_hat=1.1, seconds=9
    )


def options_passed(line, owner, function, monkeypatch):
    """The keywords with which a command calls the library."""
    passed = {}

    def record(*_, **options):
        passed.update(options)
        raise KeyboardInterrupt

    monkeypatch.setattr(owner, function, record)
    assert main([*line.split(), "model.toml", "counts.csv"]) == 130
    return passed
