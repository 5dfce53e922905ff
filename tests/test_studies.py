"""The studies' scripts run on simulated data, and on the same data from a file."""

import runpy
import sys
from functools import partial
from pathlib import Path

import pytest

import polyabm
from tests.abm_models.reading.helpers import meaning

SCRIPTS = Path(__file__).resolve().parents[1] / "examples" / "studies"
NAMES = {
    "ecoli": ["alpha", "beta", "recovery", "initial", "se_rams", "se_faecal"],
    "tswv": ["alpha", "power", "spark"],
    "abakaliki": ["beta", "gamma", "R0"],
}


@pytest.mark.parametrize("name", NAMES)
def test_a_study_writes_its_posterior_and_report(name, tmp_path, monkeypatch):
    monkeypatch.setattr(
        polyabm, "sample", partial(polyabm.sample, chains=2, draws=5, warmup=0, thin=1, jobs=1)
    )
    monkeypatch.setattr(sys, "argv", [name, "--out", str(tmp_path / "out"), "--seed", "2"])
    runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
    posterior = polyabm.load(tmp_path / "out" / "posterior.nc")
    assert [*posterior.parameters, *posterior.derived] == NAMES[name]
    assert ("Times of entry into I" in (tmp_path / "out" / "report.html").read_text()) == (
        name != "abakaliki"
    )


@pytest.mark.parametrize(
    ("name", "file"), [("ecoli", "tests"), ("tswv", "plants"), ("abakaliki", "line_list")]
)
def test_a_study_reads_its_folder(name, file, tmp_path):
    study = runpy.run_path(str(SCRIPTS / f"{name}.py"))
    study["simulated"](1).to_csv(tmp_path / f"{file}.csv", index=name == "ecoli")
    assert meaning(study["problem"](tmp_path)["observations"]) == meaning(study["problem"]()["observations"])
