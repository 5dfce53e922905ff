"""Workbooks: both systems of dates, formulas that were never computed, and stray cells."""

import datetime as dt
import io
import re
import tracemalloc
import zipfile

import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from abm_models import read_observations
from tests.abm_models.reading.helpers import GRID, refusal


def saved(rows, cells=(), epoch=CALENDAR_WINDOWS_1900, changes=()):
    book, plain, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.epoch = epoch
    for row in rows:
        book.active.append(row)
    for place, value in dict(cells).items():
        book.active[place] = value
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(changed, "w") as target:
        for name in source.namelist():
            content = source.read(name)
            for pattern, new in changes:
                content = re.sub(pattern, new, content)
            target.writestr(name, content)
    return io.BytesIO(changed.getvalue())


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
def test_dates_and_serial_numbers_in_either_system(epoch):
    rows = [
        ["date", "prey"],
        [dt.datetime(2024, 1, 2, 8), 1],
        [(dt.datetime(2024, 1, 3) - epoch).days + 1 / 3, 2],
    ]
    found = read_observations(saved(rows, epoch=epoch), GRID, start="2024-01-01", step="8 hours")
    assert found.times.tolist() == [4, 7]


def test_a_writers_placeholder_is_not_a_count_of_zero():
    rows, zero = [["time", "prey"], [0, "=1-1"]], (rb"</f><v ?(/>|></v>)", b"</f><v>0</v>")
    assert "no saved value" in refusal(read_observations, saved(rows, changes=[zero]), GRID)
    computed = saved(rows, changes=[zero, (rb' fullCalcOnLoad="1"', b"")])
    assert read_observations(computed, GRID)[0].noise.count == 0


def test_stray_cells_cost_little():
    rows = [["time", "prey"], *([time, 1] for time in range(400))]
    spaces = saved(rows, {"XFD2": " ", "A1048576": " ", **{f"XFC{row}": " " for row in range(2, 400)}})
    letter = saved(rows, {"XFD2": "x"})
    tracemalloc.start()
    assert len(read_observations(spaces, GRID)) == 400
    assert "row 2: 'x' is in column 16384" in refusal(read_observations, letter, GRID)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15e6
