"""The commands that answer a manager's questions and export maps."""

import numpy as np
import pandas as pd
import pytest

from polyabm.cli import main
from tests.polyabm import islands


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    islands.sampled().save("posterior.nc")
    (tmp_path / "island.py").write_text("from tests.polyabm.islands import Drifters\n")
    (tmp_path / "model.toml").write_text('model = "island.py:Drifters"\n')
    (tmp_path / "survey.csv").write_text("time,cell,count\n0,1,0\n1,0,1\n1,3,0\n")
    return tmp_path


def test_all_five_answers(folder, capsys):
    words = "ask posterior.nc --out answers --model model.toml --survey survey.csv --detection seen --seed 1"
    words += (
        " --region east --region easting=412000..414000,age=old --steps 2 --cull 1 --cull-region cell=0..4"
    )
    assert main(words.split()) == 0
    said, posterior = capsys.readouterr().out, islands.sampled()
    tables = {path.stem: pd.read_csv(path) for path in (folder / "answers").glob("*.csv")}
    west = posterior.total({"cell": [0, 2], "age": "old"})["mean"]
    np.testing.assert_allclose(tables["totals"]["mean"][3:], [*posterior.total("east")["mean"], *west])
    np.testing.assert_allclose(tables["cells"]["presence"], posterior.presence().to_numpy().ravel())
    assert tables["blank_surveys"]["probability"][0] == pytest.approx(posterior.probability_gone().estimate)
    assert tables["sites"]["cell"].tolist() == [0, 3] and (tables["scenario"]["scenario_gone"] == 1).all()
    page = (folder / "answers" / "report.html").read_text()
    for words in ("would not make it 95%", "would tell most about whether", "removes 100% of the agents"):
        assert words in said and words in page
    assert "age=old" in page and "The sites to survey next" in page and 'class="slider"' in page


def test_the_file_alone_suffices(folder, capsys):
    assert (
        main(["ask", "posterior.nc"])
        == main(["export", "posterior.nc", "--out", "a.csv", "--time", "1"])
        == 0
    )
    said = capsys.readouterr().out
    assert "with the chance 0.6" in said and "3 blank surveys would make it 95%" in said
    np.testing.assert_allclose(pd.read_csv("a.csv")["presence"], islands.sampled().presence(1))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("ask posterior.nc --cull 0.5", "needs --steps"),
        ("ask posterior.nc --every 1", "give --model"),
        ("ask posterior.nc --region cell=a", "takes numbers"),
        ("ask posterior.nc --region cell=9", "cell has no value"),
        ("export posterior.nc --out posterior.nc", "overwrite an input"),
    ],
)
def test_misuse_is_named(folder, capsys, words, message):
    assert main(words.split()) == 1 and message in capsys.readouterr().err
