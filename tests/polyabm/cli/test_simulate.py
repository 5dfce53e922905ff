from pathlib import Path

import pandas as pd
import pytest

from abm_models import read_observations
from polyabm.cli.model_file import read_model_file
from tests.abm_models.reading.helpers import meaning
from tests.polyabm.user_models import VILLAGE


def test_the_counts_are_those_of_the_truth(cli):
    assert cli("simulate m.toml --out a --seed 1 --fraction 0.5 --quiet").out == ""
    seen, truth = pd.read_csv("a/observations.csv"), pd.read_csv("a/truth.csv")
    both = seen.merge(truth, how="left", on=["time", "species", "x", "y"]).fillna(0)
    assert (both["count_x"] == both["count_y"]).all() and both["count_x"].sum() > 0
    assert abs(len(seen) - 48) < 4 * 24**0.5  # half of 3 x 32 states


def test_the_seed_decides_the_result(cli):
    for folder, seed in (("a", 1), ("b", 1), ("c", 2)):
        cli(f"simulate m.toml --out {folder} --seed {seed} --fraction 0.5")
    a, b, c = (Path(folder, "observations.csv").read_text() for folder in "abc")
    assert a == b != c


def test_totals_and_noise(cli):
    cli("simulate m.toml --out a --seed 1 --steps 3 --by species=prey")
    totals = pd.read_csv("a/truth.csv").query("species == 'prey'").groupby("time")["count"].sum()
    assert (
        pd.read_csv("a/observations.csv")["count"].tolist() == totals.reindex(range(4), fill_value=0).tolist()
    )
    cli("simulate m.toml --out a --seed 1 --steps 3 --by species=prey --detection 0.25")
    thinned = pd.read_csv("a/observations.csv")
    assert set(thinned["detection"]) == {0.25} and thinned["count"].sum() < totals.sum()
    assert "did you mean 'species'" in cli("simulate m.toml --out a --by specie", 1).err


def test_agents_keep_the_users_numbers(cli):
    Path("village.py").write_text(VILLAGE)
    Path("people.csv").write_text("agent,age\n1,30\n2,40\n")
    Path("m.toml").write_text('model = "village.py:Village"\nsteps = 0\nparameters.covariates = "people.csv"')
    cli("simulate m.toml --out a --by agent --by status=ill")
    assert pd.read_csv("a/observations.csv").set_index("agent")["count"].to_dict() == {1: 1, 2: 0}
    file = read_model_file("m.toml")
    seen = read_observations("a/observations.csv", file.model, **file.table_options)
    assert {o.coordinates["agent"]: o.noise.count for o in seen} == {0: 1, 1: 0}


def test_real_data_are_not_overwritten(cli):
    Path("observations.csv").write_text("a season's work")
    assert "may be real data" in cli("simulate m.toml --out .", 1).err
    assert Path("observations.csv").read_text() == "a season's work"


@pytest.mark.parametrize(
    "layout",
    [
        "start = 1",
        "start = 1990\nstep = 0.25",
        'start = 2024-01-31\nstep = "1 month"\ncolumns = { Visit = "date", Seen = "count" }',
        'start = 2024-03-04\nstep = "6 h"\ncolumns = { Hares = "prey", x = "y", y = "x" }\nignore = "Sky"',
    ],
)
def test_the_model_file_reads_back_what_it_simulated(cli, layout):
    Path("own.toml").write_text(Path("m.toml").read_text() + f"[observations]\n{layout}\n")
    read = []
    for name in ("m", "own"):
        assert cli(f"simulate {name}.toml --out {name} --seed 1 --fraction 0.5").err == ""
        file = read_model_file(f"{name}.toml")
        read.append(meaning(read_observations(f"{name}/observations.csv", file.model, **file.table_options)))
    assert read[0] == read[1] != []


def test_a_model_file_that_would_misread_its_simulation_is_named(cli):
    Path("own.toml").write_text(Path("m.toml").read_text() + '[observations]\nignore = "X"\n')
    assert "column 'x' another meaning" in cli("simulate own.toml --out a --seed 1 --fraction 0.5").err
