"""What was understood, in plain words: printed observations, and the command `check`."""

import io
import re
from pathlib import Path

import pytest

from abm_models import Observation, Observations, read_observations
from abm_models.runtime.runner import Runner
from tests.abm_models.reading.helpers import GRID


def test_printed_observations_say_what_was_read_and_left_out():
    table = (
        "Survey\nyear,x,prey,die,notes,wind\n2020,1,4,0,wet,3\n2021,2,,1,,4\n2022,2,0,2,,5\nTotal,,4,3,,\n"
    )
    printed = str(read_observations(io.StringIO(table), GRID, 0.8, start=2020, columns={"wind": None}))
    for words in (
        "5 observations, at every time from 0 to 2.",
        "2 counts of agents, with species prey, by x (2 of 8), summed over y, at times 0 and 2.",
        "3 counts of agents that take the action die in one step",
        "from 0 to 4, and 0 in 1 of them. Each agent is seen with the chance 0.8.",
        "Time 0 is 2020.",
        "'wind' was ignored",
        "'notes' was left out",
        "1 empty count was taken as not observed",
        "row 6: left out, as a row of totals",
        "passed over 1 line",
    ):
        assert words in printed, printed


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"count": 2}, "no noise"),
        ({"at_least": 1}, "1 or more"),
        ({"count": 2, "noise": "poisson", "detection": "r", "effort": 3}, "each unit of effort (3)"),
        ({"count": 1.5, "noise": "lognormal", "sd": 0.2}, "sd 0.2 on the log scale"),
        ({"count": 1, "noise": "presence", "detection": 0.3, "false_positive": 0.1}, "the chance 0.1"),
        ({"log_likelihood": abs}, "your own function"),
    ],
)  # fmt: skip
def test_each_noise_is_put_in_words(options, words):
    assert words in str(Observations(GRID, [Observation(1, **options)]))


def test_check_gives_the_size_the_moves_and_the_memory_and_runs_no_chain(cli, monkeypatch):
    monkeypatch.delattr(Runner, "run")
    before = set(Path().iterdir())
    out = " ".join(cli("check m.toml o.csv").out.split())
    for words in (
        "2 observations",
        "32 states: species (2) × y (4) × x (4)",
        "2 steps",
        "Chosen: lineages",
        "Not exact",
    ):
        assert words in out, out
    assert "lineages" not in cli("check m.toml o.csv --moves flips").out
    small, large = (
        int(re.search(r"About (\d+) MB", text)[1])
        for text in (out, cli("check m.toml o.csv --draws 100000").out)
    )
    assert large - small > 4 * 99_000 * 32 * 4 / 1e6  # the final counts of the further draws, at least
    assert set(Path().iterdir()) == before


def test_check_refuses_what_sample_would(cli):
    assert "raise the limit" in cli("check m.toml o.csv --steps 1000000000", 1).err
    assert "did you mean 'flips'" in cli("check m.toml o.csv --moves flip", 1).err
    top = Path("m.toml").read_text() + '[priors]\nprey_death = "beta(2, 5)"\n[derived]\n'
    for formula, words in (("2 * prey_deaf", "prey_deaf"), ("prey_death + " * 9000 + "1", "shorten it")):
        Path("d.toml").write_text(f'{top}odds = "{formula}"\n')
        assert words in cli("check d.toml o.csv", 1).err


def test_check_of_a_simulator(cli):
    Path("s.toml").write_text('model = "autoregression"\n')
    Path("s.csv").write_text("time,y\n0,0.5\n3,1\n")
    assert "2 values and 2 gaps" in cli("check s.toml s.csv").out
