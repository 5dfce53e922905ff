"""Maps with north at the top, and exports that a GIS puts in the right place."""

import base64
import io
import re

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import polyabm
from abm_models import CatMouse, InputError
from abm_models.support import pages
from polyabm.results import AgentDraws, reading
from polyabm.results.report import rasters
from polyabm.results.report.scene import Scene
from tests.polyabm.islands import LAND, sampled
from tests.polyabm.made_posteriors import plain_posterior, prior_posterior
from tests.polyabm.results.test_report import look_inside

NORTHINGS, EASTINGS = [6231250, 6230750, 6230250], [412250, 412750]


@pytest.fixture(scope="module")
def island(tmp_path_factory):
    return polyabm.load(sampled().save(tmp_path_factory.mktemp("island") / "posterior.nc"))


def in_the_northeast(names=("y", "x")):
    """A grid whose rows run from north to south, as a raster's do."""
    counts = np.array([[[0, 1, 0, 0, 0, 0]]])
    coords = dict(zip(names, (NORTHINGS, EASTINGS), strict=True))
    if names[0] == "northing":
        coords, counts = dict(reversed(coords.items())), np.array([[[0, 0, 0, 1, 0, 0]]])
    return plain_posterior(agents=AgentDraws(coords, None, counts, np.ones((1, 1, 1))))


def colour_at(figure, x, y):
    """What is drawn at a point of the first panel."""
    image = Image.open(io.BytesIO(pages.png(figure))).convert("RGB")
    across, up = (figure.axes[0].transData - figure.transFigure).transform((x, y))
    return image.getpixel((round(across * image.width), round((1 - up) * image.height)))


@pytest.mark.parametrize(("names", "show"), [(("y", "x"), "mean"), (("northing", "easting"), "presence")])
def test_north_is_up_on_a_grid(names, show):
    figure = in_the_northeast(names).plot_map(show=show)
    axis = figure.axes[0]
    assert [label.get_text() for label in axis.get_yticklabels()] == list(map(str, NORTHINGS[::-1]))
    assert not axis.yaxis_inverted() and axis.get_ylabel() == names[0]
    assert sum(colour_at(figure, 1, 2)) < 500 < sum(colour_at(figure, 1, 0))


def test_a_landscape_is_drawn_from_the_file_alone(island):
    figure = island.plot_map(time=0)
    axis = figure.axes[0]
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("easting (km)", "northing (km)")
    assert axis.yaxis.get_major_formatter()(620_000, 0) == "620" and not axis.yaxis_inverted()
    sea, most, least = (colour_at(figure, *at) for at in ((415e3, 622e3), (413e3, 622e3), (417e3, 620e3)))
    assert "#{:02x}{:02x}{:02x}".format(*sea) == rasters.MASKED and sum(most) < 200 < sum(least)
    (sites,) = (each for each in axis.collections if each.get_gid() == "sites")
    assert sites.get_offsets().tolist() == [[LAND.x[3], LAND.y[3]]]
    with pytest.raises(InputError, match="did you mean 'presence'"):
        island.plot_map(show="present")


def test_the_slider_shows_each_time_in_a_browser(island, tmp_path):
    truth = np.full((3, 10), np.nan)
    scene = Scene.of(reading.agents(island.data, ""), truth, "presence")
    path = pages.write_page(tmp_path / "slider.html", "", [rasters.timeline([scene], "")])
    frames = Image.open(io.BytesIO(base64.b64decode(re.search('base64,([^"]+)', path.read_text())[1])))
    darkness = -LAND.from_grid(np.asarray(frames).sum(axis=-1, dtype=int).reshape(3, 2, 3))
    assert np.corrcoef(darkness.ravel(), np.sqrt(island.presence()).to_numpy().ravel())[0, 1] > 0.98
    script = """[1, 0, 2].map(stop => {
        page.querySelectorAll(".track label")[stop].click();
        const strip = page.querySelector(".frames div img"), hole = strip.parentNode.getBoundingClientRect();
        const named = [...page.querySelectorAll(".track span")].filter(s => getComputedStyle(s).opacity == 1);
        return [Math.round((hole.top - strip.getBoundingClientRect().top) / hole.height),
                Math.round(10 * hole.width / hole.height), ...named.map(s => s.textContent)];
    })"""
    assert look_inside(path, script, 700) == [[stop, 15, f"time {stop}"] for stop in (1, 0, 2)]


def test_a_geotiff_and_netcdf_have_each_cell_in_its_place(island, tmp_path):
    rasterio, table = pytest.importorskip("rasterio"), island.cell_table().set_index("time")
    tiff, grid = island.export_map(tmp_path / "map.tif"), island.export_map(tmp_path / "map.nc")
    points = [*zip(LAND.x + 900, LAND.y - 900, strict=True), (415_000, 622_000)]
    for source, columns in (
        (tiff, table.loc[2, ["mean", "sd", "presence"]]),
        (f"netcdf:{grid}:presence", island.presence().T),
    ):
        with rasterio.open(source) as file:
            assert file.crs.to_epsg() == 27700 and tuple(file.bounds) == LAND.bounds and np.isnan(file.nodata)
            *land, sea = file.sample(points)
            np.testing.assert_allclose(land, columns, rtol=1e-6)
            assert np.isnan(sea).all() and (source != tiff or file.descriptions[2] == "presence, time 2")
    with rasterio.open(in_the_northeast().export_map(tmp_path / "grid.tif", crs="EPSG:32630")) as file:
        assert file.crs.to_epsg() == 32630 and file.xy(*np.argwhere(file.read(1))[0]) == (412750, 6231250)
    with pytest.raises(InputError, match="leave crs out"):
        island.export_map(tiff, crs="EPSG:32630")


def test_the_table_of_cells(island, tmp_path):
    table = pd.read_csv(island.export_map(tmp_path / "cells.csv", time=[0, 2]))
    assert table["time"].tolist() == [0] * 5 + [2] * 5 and (table["northing"][:5] == LAND.y).all()
    counts = island.data["history/count"].sel(time=0).sum("age")
    np.testing.assert_allclose(table["sd"][:5], counts.std(["chain", "draw"]))
    cats = prior_posterior(CatMouse(), 0, draws=5)
    assert list(cats.cell_table())[:3] == ["time", "species", "position"]
    for name, message in (("cats.tif", "square cells"), ("cats.png", "end its name")):
        with pytest.raises(InputError, match=message):
            cats.export_map(tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == ["cells.csv"]
