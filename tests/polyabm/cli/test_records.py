"""Tests, line lists and derived quantities from the command line."""

from pathlib import Path

import numpy as np
import pytest

import polyabm

MODEL = """model = "sir"
[parameters]
covariates = [1, 1, 1]
beta_initial = [0.0]
beta_infection = [0.0]
beta_recovery = [0.0]
[priors]
beta_recovery = "norm(0, 1)"
[derived]
odds = "exp(beta_recovery[0])"
[observations]
"""


@pytest.mark.parametrize(
    ("table", "flags", "lines", "counts"),
    [
        (
            "time,agent,a,b\n1,0,P,+\n2,0,N,-\n",
            "--columns a=status=infected,detection=0.9 --columns b=status=infected,detection=0.5 "
            "--false-positive 0.1 --results P=positive --results N=negative",
            'columns = { a = "status=infected, detection=0.9", b = "status=infected, detection=0.5" }\n'
            'false_positive = 0.1\nresults = { P = "positive", N = "negative" }',
            [1, 1, 0, 0],
        ),
        (
            "well,farm\n2024-03-02,A\n,A\n2024-03-01,B\n2024-03-02,C\n",
            "--events well=recovery --where farm=A --where farm=C --end 2024-03-03 --skip-undated "
            "--start 2024-03-01 --step daily",
            'events = { well = "recovery" }\nwhere = { farm = ["A", "C"] }\nend = 2024-03-03\n'
            'skip_undated = true\nstart = 2024-03-01\nstep = "1 day"',
            [0, 2, 0],
        ),
        (
            "agent,first\n0,0\n1,2\n2,\n",
            "--first-seen first=infected --surveys 0,2",
            'first_seen = { first = "infected" }\nsurveys = [0, 2]',
            [1, 0, 0, 1, 0],
        ),
    ],
    ids=["tests", "line list", "first seen"],
)
def test_flags_and_the_model_file_agree(cli, table, flags, lines, counts):
    Path("o.csv").write_text(table)
    for command, more, options in (("sample", "", flags), ("fit", lines, "")):
        Path("m.toml").write_text(MODEL + more)
        size = "--chains 1 --draws 4 --warmup 0 --seed 1 --derived twice=2*beta_recovery[0]"
        assert "odds" in cli(f"{command} m.toml o.csv --out p.nc {size} {options}").out
        found = polyabm.load("p.nc")
        assert found.data["observed_data/count"].to_numpy().tolist() == counts
        assert ("false_positive" in found.data["observed_data"]) == ("false" in flags)
        assert np.allclose(np.exp(found.derived["twice"] / 2), found.derived["odds"])
