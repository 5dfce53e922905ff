"""Whatever goes wrong, a command ends with one line and a status, and before any long run."""

import argparse
import os
import pkgutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import polyabm
from polyabm.cli import commands, options
from tests.polyabm.user_models import FOXES, WALK, save_foxes

COMMANDS = [module.name for module in pkgutil.iter_modules(commands.__path__)]


@pytest.fixture
def no_sampling(monkeypatch):
    monkeypatch.setattr(polyabm, "sample", lambda *_, **__: pytest.fail("the run started"), raising=False)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_is_listed_helps_and_is_in_the_manual(name, cli):
    assert name in cli("").out
    assert "--quiet" in cli(f"{name} --help").out
    assert f"`{name}`" in (Path(__file__).parents[3] / "docs" / "command-line.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("smaple", "did you mean 'sample'"),
        ("sample m.toml o.csv", "--out"),
        ("sample m.toml o.csv --out p.nc --chain 2", "did you mean '--chains'"),
        ("sample m.toml o.csv --out p.nc --draws 0", "'0' is not a whole number, 1 or more"),
        ("sample m.toml o.csv --out p.nc --detection 0,8", "'0,8' is not a number"),
        ("sample m.toml o.csv --out p.nc --columns day", "YOURS=OURS"),
    ],
)
def test_misuse(line, words, cli):
    assert words in cli(line, 2).err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sample m.toml o.csv --out o.csv/p.nc", "cannot write"),
        ("sample m.toml o.csv --out p.nc --report o.csv/r.html", "cannot write"),
        ("sample m.toml o.csv --out .", "is a folder"),
        ("sample m.toml o.csv --out ./o.csv", "would overwrite an input"),
        ("sample m.toml o.csv --out p.nc --checkpoint p.nc", "two outputs"),
        ("sample o.csv m.toml --out p.nc", "the model file comes first"),
        ("sample m.toml none.csv --out p.nc", "cannot read none.csv"),
        ("sample m.toml o.csv --out p.nc --steps 1", "o.csv, row 3: time 2"),
        ("sample m.toml o.csv --out p.nc --detection 1.5", "detection must be"),
        ("demo --out o.csv", "cannot write"),
        ("report o.csv --out r.html", "not a polyabm posterior"),
    ],
)
def test_errors_come_before_the_run(line, words, cli, no_sampling):
    before = Path("o.csv").read_text()
    assert words in cli(line, 1).err
    assert sorted(os.listdir()) == ["m.toml", "o.csv"] and Path("o.csv").read_text() == before


def test_a_misspelt_prior_is_refused(cli, no_sampling):
    Path("m.toml").write_text('model = "predator-prey"\n[priors]\nprey_deth = "uniform(0, 0.3)"\n')
    assert "did you mean 'prey_death'" in cli("sample m.toml o.csv --out p.nc", 1).err


def test_years_are_not_taken_for_two_thousand_steps(cli, no_sampling):
    Path("m.toml").write_text('model = "cat-mouse"')
    Path("o.csv").write_text("time,count\n1998,1\n2000,1\n")
    assert "give --start 1998" in cli("sample m.toml o.csv --out p.nc", 1).err
    assert inputs("m.toml o.csv --start 1998").steps == 2


def test_a_scheduler_that_is_not_there(cli, no_sampling, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(options, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:  # bound but not listening, so that nothing else can have the port
        ours.bind(("127.0.0.1", 0))
        line = f"sample m.toml o.csv --out p.nc --scheduler 127.0.0.1:{ours.getsockname()[1]}"
        assert "cannot reach a Dask scheduler" in cli(line, 1).err
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "needs Dask" in cli(line, 1).err


def test_a_fault_in_the_users_rule_gives_its_line(cli, tmp_path):
    save_foxes(tmp_path)
    Path("foxes.py").write_text(FOXES.replace("survival(self.death)", "self.deth"))
    Path("m.toml").write_text('model = "foxes.py:Foxes"\nsteps = 2')
    line = next(n for n, text in enumerate(FOXES.split("\n"), 1) if "survival(self" in text)
    assert f"foxes.py, line {line}" in cli("simulate m.toml --out s --seed 1", 1).err
    assert "Traceback" in cli("simulate m.toml --out s --seed 1 --traceback", 1).err


def test_sigterm_ends_a_run_as_ctrl_c_does(cli, monkeypatch):
    def terminated(*_, **__):
        signal.raise_signal(signal.SIGTERM)
        time.sleep(5)

    monkeypatch.setattr(polyabm, "sample", terminated, raising=False)
    before = signal.getsignal(signal.SIGTERM)
    assert "before the first draw" in cli("sample m.toml o.csv --out p.nc", 130).err
    assert signal.getsignal(signal.SIGTERM) == before and not Path("p.nc").exists()


def inputs(line):
    parser = argparse.ArgumentParser()
    options.add_inputs(parser)
    return options.read_inputs(parser.parse_args(line.split()))


def test_options_override_the_model_file(cli):
    Path("m.toml").write_text(
        'model = "predator-prey"\n[observations]\ndetection = 0.5\nstep = "week"\ncolumns.hares = "prey"\n'
    )
    Path("o.csv").write_text("when;hares;wind\n01/02/2024;3;4\n")
    read = inputs(
        "m.toml o.csv --columns when=date --ignore wind --start 2024-01-18 --day-first --detection 0.9"
    )
    [seen] = read.observations
    assert (seen.time, seen.coordinates, seen.noise.detection, read.steps) == (2, {"species": "prey"}, 0.9, 2)


def test_a_simulator_gets_a_series(cli):
    Path("walk.py").write_text(WALK)
    Path("m.toml").write_text('model = "walk.py:Walk"\nsteps = 5')
    cli("simulate m.toml --out s --seed 3")
    read = inputs("m.toml s/simulated.csv")
    assert np.array_equal(read.observations, read.model.simulate(5, np.random.default_rng(3)))
    assert "use filter or fit" in cli("sample m.toml s/simulated.csv --out p.nc", 1).err


def test_as_a_module_in_an_ascii_terminal(cli):
    Path("o.csv").write_text("time,species,count\n0,lièvre,1\n", encoding="utf-8")
    plain = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "polyabm", "sample", "m.toml", "o.csv", "--out", "p.nc"]
    done = subprocess.run(command, env=plain, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith(r"polyabm: error: o.csv, row 2: species is 'li\xe8vre'")
    assert done.stderr.count("\n") == 1
