"""The commands that sample, from files to files."""

import re
import signal
from pathlib import Path

import pandas as pd
import pytest
import scipy.stats

import polyabm
from abm_models import PredatorPrey, read_observations
from abm_models.runtime.runner import Runner

MODEL = PredatorPrey(size=4, start_density=0.2)


def same_draws(one, other):
    return one.data["posterior"].equals(other.data["posterior"])


def test_the_command_gives_what_the_function_gives(cli):
    with Path("m.toml").open("a") as file:
        file.write('[priors]\nprey_death = "uniform(0, 0.3)"\n')
    said = cli(
        "sample m.toml o.csv --out p.nc --chains 2 --draws 30 --seed 5 --detection 0.9 --fermionic"
    ).out
    expected = polyabm.sample(
        MODEL,
        read_observations("o.csv", MODEL, detection=0.9),
        steps=2,
        chains=2,
        draws=30,
        seed=5,
        fermionic=True,
        priors={"prey_death": scipy.stats.uniform(0, 0.3)},
    )
    assert same_draws(polyabm.load("p.nc"), expected)
    assert expected.verdict.headline in said
    row = next(line.split() for line in said.splitlines() if line.startswith("prey_death"))
    estimate = expected.summary().loc["prey_death", ["mean", "sd", "q5", "q95"]].tolist()
    assert list(map(float, row[1:5])) == pytest.approx(estimate, rel=1e-3)  # four digits are printed


def test_a_forecast_is_that_of_the_function(cli):
    cli("sample m.toml o.csv --out p.nc --chains 2 --draws 20 --warmup 10 --seed 1")
    flags = "--steps 2 --set prey_death=0.3 --draws 10 --seed 2 --out f.nc --bands b.csv"
    said = cli(f"forecast m.toml p.nc {flags}").out
    expected = polyabm.forecast(
        polyabm.load("p.nc"), MODEL, 2, parameters={"prey_death": 0.3}, draws=10, seed=2
    )
    assert same_draws(polyabm.load("f.nc"), expected)
    pd.testing.assert_frame_equal(pd.read_csv("b.csv"), expected.bands().reset_index(), check_dtype=False)
    assert [line[0] for line in said.splitlines() if line[:1].isdigit()] == ["3", "4"]
    assert expected.verdict.headline in said
    assert "overwrite an input" in cli("forecast m.toml p.nc --steps 1 --out p.nc", 1).err
    assert "the model file comes first" in cli("forecast p.nc m.toml --steps 1", 1).err


def test_a_python_file_in_place_of_the_model_file(cli):
    Path("foxes.py").write_text("import numpy\n")
    assert 'model = "foxes.py:YourClass"' in cli("sample foxes.py o.csv --out p.nc", 1).err


def test_every_flag_reaches_the_function(cli, monkeypatch):
    calls = []

    def record(*arguments, **options):
        calls.append(options)
        raise KeyboardInterrupt

    monkeypatch.setattr(polyabm, "sample", record)
    flags = "--warmup 7 --thin 3 --moves flips --keep-trajectories --start-seconds 9 --checkpoint c --jobs 1"
    cli(f"sample m.toml o.csv --out p.nc {flags} --ess 50 --r-hat 1.05 -q", 130)
    expected = {"warmup": 7, "thin": 3, "moves": "flips", "keep_trajectories": True, "start_seconds": 9}
    expected |= {"checkpoint": Path("c"), "jobs": 1, "progress": False}
    assert calls[0].items() >= expected.items()
    assert calls[0]["until"] == polyabm.Converged(ess=50, r_hat=1.05)
    cli("sample m.toml o.csv --out p.nc --moves flips,lineages", 130)
    assert calls[1]["moves"] == ["flips", "lineages"] and "until" not in calls[1]


def test_quiet_does_not_hide_a_failure_to_converge(cli):
    done = cli("sample m.toml o.csv --out p.nc --draws 10 --warmup 10 --seed 1 --quiet")
    assert done.out == "" and done.err.count(polyabm.load("p.nc").verdict.headline) == 1
    assert not polyabm.load("p.nc").converged


def test_impossible_counts_are_reported_by_row(cli):
    Path("o.csv").write_text("time,species,count\n0,prey,0\n1,predator,1\n2,prey,1\n")
    message = cli("sample m.toml o.csv --out p.nc --seed 1", 1).err
    assert "row 2" in message and "row 4" in message and not Path("p.nc").exists()


def test_the_demo_and_the_report_of_its_files(cli):
    cli("demo --out d --size 5 --steps 3")
    posterior = polyabm.load("d/posterior.nc")
    assert posterior.converged
    for row in pd.read_csv("d/observations.csv").to_dict("records"):
        count = row.pop("count")
        assert posterior.data["occupancy/mean"].sel(row) == pytest.approx(count)
    cli("report d/posterior.nc --truth d/truth.csv --out again.html")
    assert Path("again.html").read_bytes() == Path("d/report.html").read_bytes()
    assert "path_probe[0]" in posterior.summary().index
    estimates, table, _ = Path("again.html").read_text(encoding="utf-8").partition("Gelman-Rubin table")
    assert table and "path_probe[" not in estimates
    assert "<th>95%</th>" in re.sub(r"<th [^>]*>", "<th>", posterior._repr_html_())
    cli("sample d/demo.toml d/observations.csv --out p.nc --draws 10 --warmup 10 --seed 1")


def test_ctrl_c_keeps_the_draws_and_the_run_goes_on_from_its_checkpoint(cli, monkeypatch):
    keep = Runner._keep

    def keep_until_ctrl_c(self, run):
        keep(self, run)
        if not run.warming:
            signal.raise_signal(signal.SIGINT)
        return run

    line = "sample m.toml o.csv --chains 2 --warmup 20 --seed 3"
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C
    try:
        with monkeypatch.context() as patch:
            patch.setattr(Runner, "_keep", keep_until_ctrl_c)
            message = cli(f"{line} --draws 20 --out p.nc --checkpoint c", 130).err
    finally:
        signal.signal(signal.SIGINT, handler)
    assert "draws so far are in p.nc" in message and "same command" in message
    so_far = polyabm.load("p.nc")
    cli(f"{line} --draws 50 --out p.nc --checkpoint c")
    cli(f"{line} --draws 50 --out unbroken.nc")
    resumed, unbroken = polyabm.load("p.nc"), polyabm.load("unbroken.nc")
    assert so_far.interrupted and not resumed.interrupted and same_draws(resumed, unbroken)
    first = so_far.data["posterior/final_occupancy"]
    assert first.equals(unbroken.data["posterior/final_occupancy"].sel(draw=first["draw"]))
