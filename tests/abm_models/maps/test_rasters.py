"""Rasters as programs write them. Known places must keep their values."""

import sys

import numpy as np
import pandas as pd
import pytest

from abm_models import InputError
from abm_models.language.landscape import Landscape
from abm_models.reading.landscapes import read_landscape

rasterio, pyproj = pytest.importorskip("rasterio"), pytest.importorskip("pyproj")
Affine = rasterio.Affine
HEIGHT = np.array([[np.nan] * 4, [1.5, 2.5, 3.5, np.nan], [4.5, np.nan, 0.0, 6.5]])
PLACE = {"origin": (400_000, 300_000), "cell_size": 50, "crs": "EPSG:27700"}
EXPECTED = Landscape(~np.isnan(HEIGHT), layers={"height": HEIGHT}, **PLACE)
UPRIGHT = Affine(*EXPECTED.transform)


def write(path, values, transform=UPRIGHT, crs="EPSG:27700", driver="GTiff", nodata=-9999):
    bands = np.nan_to_num(values, nan=nodata or 0).reshape(-1, *values.shape[-2:]).astype("float32")
    count, height, width = bands.shape
    with rasterio.open(path, "w", driver, width, height, count, crs, transform, "float32", nodata) as file:
        file.write(bands)
    return path


def ramp(transform, shape, crs, to):
    """Each pixel holds its own easting plus twice its northing, in km, in the system `to`."""
    columns, rows = np.meshgrid(np.arange(shape[1]) + 0.5, np.arange(shape[0]) + 0.5)
    x, y = (a * columns + b * rows + c for a, b, c in np.reshape(tuple(transform), (3, 3))[:2])
    x, y = pyproj.Transformer.from_crs(crs, to, always_xy=True).transform(x, y)
    return (x + 2 * y) / 1000


def test_every_format_gives_the_same_landscape(tmp_path):
    assert read_landscape(write(tmp_path / "height.tif", HEIGHT)) == EXPECTED
    assert read_landscape(write(tmp_path / "height.asc", HEIGHT, driver="AAIGrid")) == EXPECTED
    assert read_landscape(layers={"height": HEIGHT}, **PLACE) == EXPECTED
    path, frame = tmp_path / "height.csv", pd.DataFrame(HEIGHT)
    for text in (
        frame.to_csv(index=False, header=False),
        frame.to_csv(index=False),
        frame.to_csv(),
        frame.to_csv(index=False, header=False, sep=";", decimal=","),
        frame.to_csv(index=False, header=False, sep=" ", na_rep="NA"),
        frame.to_csv(header=["V1", "V2", "V3", "V4"], na_rep="NA"),
    ):
        path.write_text(text)
        assert read_landscape(path, **PLACE) == EXPECTED, text


def test_a_first_row_that_counts_up_may_be_data(tmp_path):
    (path := tmp_path / "zone.csv").write_text("1,2,3\n4,5,6\n")
    with pytest.warns(UserWarning, match="taken for data"):
        assert read_landscape(path).layers["zone"].tolist() == [1, 2, 3, 4, 5, 6]


def test_an_ascii_grid_may_give_centres_and_needs_no_extra(tmp_path, monkeypatch):
    path = tmp_path / "island.txt"
    path.write_text("NCOLS 3\r\nNROWS 2\r\nXLLCENTER 5\r\nYLLCENTER 105\r\nCELLSIZE 10\r\n0 1 1 1\r\n1 0\r\n")
    tiff = write(tmp_path / "height.tif", HEIGHT)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert read_landscape(path) == Landscape([[0, 1, 1], [1, 1, 0]], origin=(0, 120), cell_size=10)
    assert Landscape(**EXPECTED.plain()) == EXPECTED
    with pytest.raises(InputError, match=r"needs rasterio; install it with .*polyabm\[gis\]"):
        read_landscape(tiff)


@pytest.mark.parametrize(
    ("values", "transform"),
    [
        (HEIGHT[::-1], Affine(50, 0, 400_000, 0, 50, 299_850)),
        (HEIGHT[:, ::-1], Affine(-50, 0, 400_200, 0, -50, 300_000)),
        (HEIGHT.T, Affine(0, 50, 400_000, -50, 0, 300_000)),
    ],
)
def test_a_raster_stored_any_way_up_is_turned_exactly(tmp_path, values, transform):
    assert read_landscape(write(tmp_path / "height.tif", values, transform)) == EXPECTED


@pytest.mark.parametrize(
    ("transform", "crs", "to", "size"),
    [
        (Affine(80, 60, 4e5, 60, -80, 3e5), "EPSG:27700", "EPSG:27700", 100),
        (Affine(50, 0, 4e5, 0, -200, 3e5), "EPSG:27700", "EPSG:27700", 100),
        (Affine(0.002, 0, 5, 0, -0.001, 60), "EPSG:4326", "EPSG:32631", 111),
        (Affine(0.001, 0, 179.99, 0, -0.001, -17), "EPSG:4326", "EPSG:32701", 109),
        (Affine(200, 0, 556_600, 0, -200, 8_399_738), "EPSG:3857", "EPSG:32631", 100),
    ],
)
def test_rotated_oblong_and_geographic_pixels_keep_their_places(tmp_path, transform, crs, to, size):
    values = ramp(transform, (20, 30), crs, to)
    land = read_landscape(write(tmp_path / "ramp.tif", values, transform, crs))
    assert (land.crs, land.units, land.cell_size) == (to, "m", size)
    assert land.n_cells == pytest.approx(600, rel=0.03)
    errors = land.layers["ramp"] - (land.x + 2 * land.y) / 1000
    assert abs(errors.mean()) < 0.01 and np.abs(errors).max() < 0.15  # a cell north is 0.2


def test_layers_that_do_not_line_up_are_resampled(tmp_path):
    fine, degrees = Affine(10, 0, 399_900, 0, -10, 300_100), Affine(1e-4, 0, -2.005, 0, -1e-4, 52.6)
    layers = {
        "fine": write(tmp_path / "a.tif", ramp(fine, (40, 40), 27700, 27700), fine),
        "degrees": write(tmp_path / "b.tif", ramp(degrees, (60, 90), 4326, 27700), degrees, "EPSG:4326"),
        "people": write(tmp_path / "c.tif", np.full((40, 40), 2.0), Affine(20, 0, 399_903, 0, -20, 300_107)),
        "band": (write(tmp_path / "d.tif", np.stack([HEIGHT, -HEIGHT])), 2),
    }
    land = read_landscape(write(tmp_path / "height.tif", HEIGHT), layers, how={"people": "sum"})
    for name, error in ("fine", 1e-4), ("degrees", 0.004):
        assert land.layers[name] == pytest.approx((land.x + 2 * land.y) / 1000, abs=error)
    assert land.layers["people"] == pytest.approx(2 * 2.5**2)
    assert np.array_equal(land.layers["band"], -land.layers["height"])


def test_a_larger_cell_size_is_the_same_as_coarsening(tmp_path):
    path = write(tmp_path / "height.tif", HEIGHT)
    assert read_landscape(path, cell_size=100) == read_landscape(path, coarsen=2) == EXPECTED.coarsen(2)


def test_gaps_in_a_layer_are_refused_or_filled_as_asked():
    island, food = [[1, 1, 1, 0]], {"food": [[np.nan, 2.5, 4.0, np.nan]]}
    with pytest.raises(InputError, match=r"no value in 1 of the 3 open cells, such as at \(0.5, 0.5\)"):
        read_landscape(island, food)
    for gaps, expected in ("mask", [2.5, 4]), ("nearest", [2.5, 2.5, 4]), (0, [0, 2.5, 4]):
        assert read_landscape(island, food, gaps=gaps).layers["food"].tolist() == expected


def test_what_could_be_misread_is_refused(tmp_path):
    tiff, cut, short = write(tmp_path / "height.tif", HEIGHT), tmp_path / "cut.tif", tmp_path / "short.asc"
    cut.write_bytes(tiff.read_bytes()[:100])
    short.write_text("ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2 3")
    far = write(tmp_path / "far.tif", HEIGHT, Affine(50, 0, 0, 0, -50, 900))
    for arguments, options, message in [
        ([[[0, 1, np.nan]]], {}, "0 may be sea or open land"),
        ([[[2, 1, -9999]]], {}, "give it as nodata"),
        ([cut], {}, "damaged GeoTIFF"),
        ([short], {}, "has 3 values, but its header says 2 rows of 2"),
        ([tmp_path / "hieght.tif"], {}, "cannot read"),
        ([write(tmp_path / "two.tif", np.stack([HEIGHT] * 2))], {}, "bands 1 to 2; choose one"),
        ([tiff, {"far": far}], {}, "covers no open cell"),
        ([tiff, {"a": HEIGHT.T}], {}, "must have the same shape"),
        ([tiff], {"crs": 32630}, "give to_crs"),
        ([tiff], {"to_crs": 4326}, "in degrees"),
        ([tiff], {"origin": (0, 0)}, "says where it lies"),
        ([HEIGHT], {"crs": "Britain"}, "no coordinate system"),
    ]:
        with pytest.raises(InputError, match=message):
            read_landscape(*arguments, **options)
    with pytest.warns(UserWarning, match="may be in degrees"):
        read_landscape(HEIGHT, origin=(5, 60), cell_size=0.01)
    assert read_landscape([[2, 7, 3]], masked=[7]).mask.tolist() == [[True, False, True]]
