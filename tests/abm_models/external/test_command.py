"""A program as a simulator. Each is a small script that the test writes."""

import sys
import time

import numpy as np
import pandas as pd
import psutil
import pytest

from abm_models import InputError, ModelError, from_command, from_runs


@pytest.fixture
def program(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def make(source, *arguments, series="birds", **options):
        (tmp_path / "model.py").write_text(f"import sys\n{source}")
        return from_command([sys.executable, "-IS", "model.py", "{seed}", *arguments], series, **options)

    return make


def test_values_arrive_as_single_arguments_and_no_shell_reads_them(program, tmp_path):
    source = "open('got', 'w').write('\\n'.join(sys.argv[2:]))\nprint('birds\\n1\\n2\\n3')"
    label = "two words; $HOME {steps} *"
    model = program(source, "--rate={rate}", "{label}", "{{{steps}}}", rate=0.1 + 0.2, label=label)
    assert model.simulate(1, seed=1).tolist() == [[1], [2]]
    assert (tmp_path / "got").read_text().split("\n") == [f"--rate={0.1 + 0.2}", label, "{1}"]


def test_a_table_may_have_lines_above_it_and_other_columns(program):
    lines = [
        '"Results of an experiment"',
        '"model file"',
        '"min-x","max-x"',
        '"-16","16"',
        '"[run number]","rate","[step]","count birds","count hawks"',
        '"1","0.5","1","12","3"',
        '"1","0.5","3","9","4"',
    ]
    source = f"open(sys.argv[2], 'w').write({chr(10).join(lines)!r})"
    found = program(source, "{out}", series=["count hawks", "count birds"]).simulate(3, seed=1)
    assert np.array_equal(found, [[np.nan] * 2, [3, 12], [np.nan] * 2, [4, 9]], equal_nan=True)


def test_a_function_may_return_any_form_of_table():
    columns = {"hawks": [1, 2], "birds": [3, 4]}
    for table in (
        columns,
        np.array([[3, 1], [4, 2]]),
        pd.DataFrame(columns).rename_axis("Step")[::-1],
        pd.DataFrame(columns).assign(tick=[0, 1])[::-1],
    ):
        model = from_runs(lambda parameters, seed, table=table: table, ["birds", "hawks"])
        assert model.simulate(1).tolist() == [[3, 1], [4, 2]]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("sys.exit('the rate is too high')", "status 1, after it said: the rate is too high"),
        ("pass", "wrote no table"),
        ("print('time,bird\\n0,1')", "the program's table.*no column 'birds'"),
        ("print('time,birds\\n0,1\\n0,2')", "different whole numbers"),
    ],
)
def test_a_failure_says_why(program, source, words):
    with pytest.raises(ModelError, match=words):
        program(source).simulate(1)


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
def test_the_time_limit_stops_the_program_and_what_it_started(program, tmp_path):
    source = "import os, time\nif child := os.fork():\n    open('pid', 'w').write(str(child))\ntime.sleep(60)"
    with pytest.raises(ModelError, match="time limit of 1 seconds"):
        program(source, timeout=1).simulate(1)

    def is_running():
        try:
            return psutil.Process(int((tmp_path / "pid").read_text())).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    assert any(not is_running() or time.sleep(0.05) for _ in range(200))


def test_mistakes_are_named(tmp_path):
    for arguments, options, words in [
        ("model --seed {seed}", {}, "no shell reads the command"),
        (["model", "{seed}", "{rte}"], {"rate": 1}, "did you mean 'rate'"),
        (["model", "{seed}"], {"rate": 1}, "never passes on rate"),
        (["model", "{seed}"], {"seed": 1}, "cannot be called 'seed'"),
        (["model", "{seed}"], {"timeout": 0}, "timeout must be a positive number"),
        ([tmp_path / "absent", "{seed}"], {}, "cannot be started"),
    ]:
        with pytest.raises(InputError, match=words):
            from_command(arguments, "birds", **options).simulate(1)
    with pytest.warns(UserWarning, match="no {seed}"):
        from_command(["model"], "birds")
