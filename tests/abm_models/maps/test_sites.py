"""Surveys as they are kept, on a map whose cells are known."""

from dataclasses import dataclass

import pandas as pd
import pytest

from abm_models import InputError, Landscape, Model, Poisson, read_observations, write_observations
from tests.abm_models.maps.test_camtrap import FOX, HARE, WEEKS, write_package

pytest.importorskip("pyproj")
# 0 1 2    The cameras of the Camtrap DP are at about (400130, 299970) and (400060, 299970).
# 3 . 4
LAND = Landscape([[1, 1, 1], [1, 0, 1]], origin=(400_000, 300_020), cell_size=100, crs="EPSG:27700")
RATE = {"noise": "poisson", "detection": "rate"}


@dataclass(frozen=True)
class Still(Model):
    land: Landscape = LAND
    rate: float = 0.2

    def states(self):
        return {"species": ("fox", "hare"), **self.land.coordinates}

    def actions(self, agents):
        return {"stay": agents, "die": []}

    def rule(self, agents, sensed):
        return {"stay": 0.9, "die": 0.1}

    def start(self, agents):
        return Poisson(0.5)


def read(model=None, options=None, **columns):
    return read_observations(pd.DataFrame(columns).assign(time=0, count=1), model or Still(), **options or {})


def cells(observations):
    return [item.coordinates.get("cell") for item in observations]


def test_positions_in_any_system_find_their_cells():
    assert cells(read(easting=[400_010, 400_290, "*"], northing=[300_010, 299_830, "*"])) == [0, 4, None]
    # The grid's central meridian is 2° W, and lies about 100 m west of that of WGS 84.
    found = read(Station=["Ford"], Lon=[-1.9995], Lat=[52.5975])
    assert cells(found) == [1] and found[0].site == (
        "Ford",
        pytest.approx(400_130, abs=9),
        pytest.approx(299_970, abs=30),
    )
    assert cells(read(options={"site_crs": 3857}, x=[-222_583.3], y=[6_908_893.0])) == [1]
    assert cells(read(x=[400_010, None], y=[300_010, None], lon=[None, -1.9995], lat=[None, 52.5975])) == [
        0,
        1,
    ]


def test_visits_to_named_sites_fall_in_their_steps_and_write_back(tmp_path):
    sites = pd.DataFrame({"camera": ["A", "B", "unused"], "x": [400_210, 400_290, 0], "y": [299_850] * 3})
    visits = pd.DataFrame(
        [("A", "2024-03-03", 2, 0, 1), ("B", "2024-03-07", 6.5, 3, None), ("A", "2024-03-08", 5, 0, 0)],
        columns=["camera", "date", "effort", "fox", "hare"],
    )
    found = read_observations(visits, Still(), sites=sites, **RATE, **WEEKS)
    expected = [(0, "A", 2, 0), (0, "A", 2, 1), (0, "B", 6.5, 3), (1, "A", 5, 0), (1, "A", 5, 0)]
    assert [(o.time, o.site.name, o.effort, o.noise.count) for o in found] == expected
    write_observations(found, tmp_path / "counts.csv")
    again = read_observations(tmp_path / "counts.csv", Still())
    assert cells(found) == cells(again) == [4] * 5 and [o.effort for o in again] == [o.effort for o in found]


def test_a_coastal_site_may_snap_to_the_nearest_cell():
    with pytest.warns(UserWarning, match="moved to the nearest open cell the site 'Pier'"):
        found = read(options={"snap": 70}, site=["Pier"], x=[400_190], y=[299_860])
    assert cells(found) == [4] and found[0].site == ("Pier", 400_190, 299_860)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (
            {"site": ["Pier"], "x": [400_150], "y": [299_850]},
            "'Pier' at .* masked cell, such as the sea.*snap",
        ),
        ({"site": ["Far", "Out"], "x": [5e5, 6e5], "y": [3e5] * 2}, "'Far' at .* off the map.*'Out'"),
        ({"x": [300_010], "y": [400_010]}, "if the two were swapped"),
        ({"lon": [52.5975], "lat": [-1.9995]}, "if the two were swapped"),
        ({"lon": [10], "lat": [100]}, "off the map"),
        ({"x": [-1.9995], "y": [52.5975]}, "if these are degrees"),
        ({"easting": [400_010]}, "none for the northing"),
        ({"x": [400_010, None], "y": [300_010] * 2}, "row 1: the position is empty"),
        ({"x": ["*"], "y": [300_010]}, "only half"),
        ({"site": ["A"]}, "nothing says where they are"),
        ({"cell": [3], "x": [400_010], "y": [300_010]}, "is in the landscape's cell 0"),
        ({"model": Still(Landscape([[1]])), "lon": [0], "lat": [0]}, "no coordinate system"),
    ],
)
def test_a_site_that_has_no_cell_is_named(columns, message):
    with pytest.raises(InputError, match=message):
        read(**columns)


def test_a_camtrap_package_is_read_as_a_table(tmp_path):
    options = {"camtrap": {"species": {FOX: "fox", HARE: "hare"}}, **WEEKS}
    found = read_observations(write_package(tmp_path), Still(), **RATE, **options)
    hares = [
        (o.time, o.site.name, o.effort, o.noise.count) for o in found if o.coordinates["species"] == "hare"
    ]
    assert hares == [(0, "Ford", 3.5, 0), (1, "Ford", 7, 1), (1, "Gate", 7, 0), (2, "Gate", 2.5, 0)]
    assert cells(found) == [1] * 4 + [0] * 4
    with pytest.raises(InputError, match="one animal many times"):
        read_observations(tmp_path, Still(), **options)
    with pytest.raises(InputError, match="say which animals"):
        read_observations(tmp_path, Still(), **RATE, **WEEKS)
