"""Repeat visits, capture histories, labelled vectors and hierarchical priors from the command line."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from abm_models.runtime.priors import Varying
from polyabm.cli import options
from polyabm.cli.model_file import read_model_file
from tests.abm_models.reading.test_captures import closed_form, summed_over_lifetimes

BIRDS = 'model = "tests.abm_models.reading.test_captures:WithStatus"\n[observations]\ndetection = "p"\n'
VECTORS = """
from dataclasses import dataclass
from abm_models import Labelled, PredatorPrey

@dataclass(frozen=True)
class Own(PredatorPrey):
    beta: Labelled = Labelled(intercept=1, forest=2)
    effect: Labelled = Labelled(0, labels=[2020, 2021], dimension="year")
"""


def inputs(line):
    options.add_inputs(parser := argparse.ArgumentParser())
    return options.read_inputs(parser.parse_args(line.split()))


def test_capture_histories(cli):
    Path("b.toml").write_text(BIRDS)
    Path("b.csv").write_text("record,n,sex\n110,3,F\n11,1,F\n101,1,M\n")
    flags = "--columns record=history --occasions 4 --where sex=F --seen alive"
    expected = 3 * closed_form("0110", 0.6, 0.7) + closed_form("0011", 0.6, 0.7)
    found = inputs(f"b.toml b.csv {flags}")
    assert summed_over_lifetimes(found.model, found.observations) == pytest.approx(expected)
    assert "capture histories" in cli("filter m.toml o.csv --occasions 4", 1).err


def test_the_maximum_of_the_likelihood(cli):
    Path("b.csv").write_text("ch,freq\n11,3\n10,7\n")
    assert "[priors]" in cli("maximum m.toml o.csv", 1).err
    Path("b.toml").write_text(BIRDS + '[priors]\nphi = "uniform(0, 1)"\n')
    # Three of ten are caught again, each with the chance phi × 0.7.
    assert (
        f"AIC: {2 - 2 * (3 * np.log(0.3) + 7 * np.log(0.7)):.2f}"
        in cli("maximum b.toml b.csv --out e.csv").out
    )
    [[name, estimate, error, *_]] = pd.read_csv("e.csv").to_numpy()
    assert (name, estimate, error) == (
        "phi",
        pytest.approx(3 / 7, 1e-3),
        pytest.approx(0.021**0.5 / 0.7, 1e-2),
    )


@pytest.mark.usefixtures("cli")
def test_visits_with_a_table_of_sites():
    Path("in").mkdir()
    Path("in/sites.csv").write_text("site,forest\n1,0\n")
    Path("v.csv").write_text("site,y.1,y.2,date.1,date.2\n1,0,0,0,0\n")
    top = 'model = "tests.abm_models.reading.test_visits:Closed"\n'
    Path("in/v.toml").write_text(top + '[observations]\ndetection = "seen"\nsites = "sites.csv"\n')
    Path("v.toml").write_text(top)
    for line in ("in/v.toml v.csv", "v.toml v.csv --detection seen --sites in/sites.csv"):
        found = inputs(line).observations
        assert [(o.time, o.covariates["visit"], o.covariates["forest"]) for o in found] == [
            (0, 1, 0),
            (0, 2, 0),
        ]


@pytest.mark.usefixtures("cli")
def test_labelled_vectors_and_hierarchical_priors():
    Path("own.py").write_text(VECTORS)
    Path("own.toml").write_text(
        'model = "own.py:Own"\n[parameters]\nbeta = { Forest = 5 }\neffect = [3, 4]\n[priors]\n'
        '"beta[forest]" = "norm(0, 2)"\neffect = "varying(0, sigma)"\nsigma = "halfnorm(0, 1)"\n'
    )
    file = read_model_file("own.toml")
    assert (file.model.beta.tolist(), file.model.effect[2021], file.model.effect.dimension) == (
        [1, 5],
        4,
        "year",
    )
    assert list(file.priors) == ["beta[forest]", "effect[2020]", "effect[2021]", "sigma"]
    assert file.priors["effect[2020]"] == Varying(0, "sigma")
    file.check_names(())


@pytest.mark.usefixtures("cli")
def test_a_landscape_with_its_sites():
    Path("own.py").write_text(
        "from tests.abm_models.reading.test_noises import Island, Landscape\n"
        "def island(land: Landscape):\n    return Island(land)\n"
    )
    Path("land.toml").write_text(
        'model = "own.py:island"\n[parameters.land]\nraster = [[1, 0], [1, 1]]\norigin = [0, 200]\n'
        'cell_size = 100\n[observations]\nnoise = "poisson"\n'
    )
    Path("c.csv").write_text("time,x,y,count,nights\n0,150,110,4,2\n")
    with pytest.warns(UserWarning, match="nearest open cell"):
        [found] = inputs("land.toml c.csv --snap 70 --effort nights --detection 1.5").observations
    assert (found.coordinates["cell"], found.noise.detection) == (2, 3)
