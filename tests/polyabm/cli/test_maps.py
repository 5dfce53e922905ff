"""A landscape, camera traps and removals, from a model file."""

from pathlib import Path

import pytest

import polyabm
from tests.abm_models.maps.test_camtrap import write_package

pytest.importorskip("pyproj")
MODEL = """
from dataclasses import dataclass
from abm_models import Landscape, Model, Poisson, Removals

@dataclass(frozen=True)
class Foxes(Model):
    land: Landscape
    shot: Removals = Removals()

    def states(self):
        return self.land.coordinates

    def actions(self, agents):
        return {"removed": [], **self.land.moves().actions(agents)}

    def rule(self, agents, sensed, time):
        return self.shot.before(self.land.moves().split(agents, habitat="cover"), agents, time)

    def start(self, agents):
        return Poisson(0.5)
"""
FILE = """
model = "foxes.py:Foxes"
[parameters.land]
raster = "cover.csv"
origin = [400000, 300020]
cell_size = 100
crs = "EPSG:27700"
[observations]
start = "2024-03-01"
step = "1 week"
noise = "poisson"
detection = 0.1
[observations.camtrap]
species = ["Vulpes vulpes"]
[removals]
table = "shot.csv"
"""


@pytest.fixture
def island(cli):
    Path("foxes.py").write_text(MODEL)
    Path("m.toml").write_text(FILE)
    Path("cover.csv").write_text("0.5,1.5,1\n1,,2\n")
    Path("shot.csv").write_text("date,easting,northing\n2024-03-09,400250,299850\n2024-03-10,400260,299860\n")
    Path("export").mkdir()
    write_package(Path("export"))
    return cli


def test_cameras_and_a_bag_are_sampled_together(island):
    island("sample m.toml export --out p.nc --draws 10 --warmup 10 --thin 1 --chains 1 --jobs 1 --seed 1")
    population = polyabm.load("p.nc").data["posterior/population"].to_numpy().reshape(10, -1)
    assert (population[:, 1] - population[:, 2]).tolist() == [2] * 10
    assert (population[:, 0] == population[:, 1]).all()


def test_a_site_in_the_lake_is_named(island):
    Path("m.toml").write_text(FILE.partition("[observations.camtrap]")[0])
    Path("o.csv").write_text("site,date,effort,count\nPier,2024-03-03,2,1\n")
    Path("sites.csv").write_text("site,easting,northing\nPier,400190,299860\n")
    assert (
        "'Pier' at (400190, 299860) is in a masked cell"
        in island("check m.toml o.csv --sites sites.csv", 1).err
    )
    assert "nearest open cell" in "".join(
        vars(island("check m.toml o.csv --sites sites.csv --snap 70")).values()
    )
