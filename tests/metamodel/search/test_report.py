"""The report, the display in a notebook, and the command."""

import numpy as np
import pandas as pd
import pytest

import metamodel
from abm_models import NormalMean
from polyabm.cli import main

NASTY = "<script>é$\\x{$"


def test_users_names_stay_text(tmp_path):
    def model(parameters, data, rng):
        first, second = parameters.values()
        return -((data - [first, np.log(second)]) ** 2).sum(axis=1) / 2 + rng.normal(0, 0.1, len(data))

    data = np.random.default_rng(1).standard_normal((200, 2))
    result = metamodel.calibrate(model, data, {NASTY: (-3, 3), "rate": (0, 9)}, n_points=80, seed=1, jobs=1)
    page = result.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<img") == 3
    for text in (page, result._repr_html_()):
        assert "<script" not in text and "&lt;script&gt;é" in text
        assert str(result.interval(parameter="rate")) in text and "Converged" in text


def test_an_unresolved_fit_is_drawn_and_flagged(tmp_path):
    result = metamodel.calibrate(
        lambda p, y, rng: rng.normal(size=50), None, {"x": (0, 1)}, n_points=40, seed=1
    )
    page = result.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert 'class="banner bad"' in page and "NOT CONVERGED" in page and "unbounded" in page


def test_the_command(tmp_path, capsys):
    data = NormalMean(2.0, 0.3).simulate(59, seed=1)
    pd.DataFrame({"value": data}).to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "model.toml").write_text('model = "normal-mean"\n[parameters]\nstate_sd = 0.3\n')
    command = ["calibrate", *(str(tmp_path / name) for name in ("model.toml", "data.csv"))]
    command += ["--out", str(tmp_path / "out"), "--points", "50", "--jobs", "1", "--sampling", "independent"]
    assert main(command) == 1
    assert "add [ranges]" in capsys.readouterr().err
    assert main([*command, "--range", "mean=-5"]) == 2

    assert main([*command, "--range", "mean=-5:9", "--seed", "1"]) == 0
    assert "Converged" in capsys.readouterr().out
    row = pd.read_csv(tmp_path / "out" / "estimates.csv").iloc[0]
    assert (row["parameter"], row["shape"], row["converged"]) == ("mean", "bounded", True)
    assert row["estimate"] == pytest.approx(data.mean(), abs=0.25 * 0.135)
    assert row["upper"] == pytest.approx(
        metamodel.load(tmp_path / "out" / "simulations.sqlite").interval().upper
    )
    assert (tmp_path / "out" / "report.html").exists()

    assert main([*command, "--range", "mean=-5:9", "--particles", "9"]) == 1
    assert "256 particles" in capsys.readouterr().err
