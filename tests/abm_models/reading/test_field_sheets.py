"""Layouts of field sheets: a column for each visit, merged cells, and a column of totals."""

import datetime as dt
import io

import openpyxl
import pytest

from abm_models import read_covariates, read_observations
from abm_models.reading import read_series
from tests.abm_models.reading.helpers import Labelled, meaning, refusal

pytestmark = pytest.mark.filterwarnings("error")
PONDS = Labelled({"stage": ["eft", "adult"], "pond": ["Mill", "Top"]})
WEEKS = {"start": "2024-03-04", "step": "1 week"}
FIRST, THIRD = dt.datetime(2024, 3, 4), dt.datetime(2024, 3, 18)


def read(table, **options):
    return read_observations(io.StringIO(table) if isinstance(table, str) else table, PONDS, **options)


def workbook(rows, *merges):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["Newt survey"], [], *rows]:
        book.active.append(row)
    for cells in ("A1:C1", *merges):
        book.active.merge_cells(cells)
    book.save(file)
    return io.BytesIO(file.getvalue())


BY_POND = "time,pond,count\n0,Mill,3\n0,Top,0\n2,Mill,5\n"


@pytest.mark.parametrize(
    ("headings", "options"),
    [
        ("2024-03-04,2024-03-18", WEEKS),
        ("04/03/2024,18/03/2024", WEEKS),
        ("4 Mar 2024,March 18 2024", WEEKS),
        ("2021,2023", {"start": 2021}),
        ("Spring,Autumn", {"columns": {"Spring": "time=0", "Autumn": "time=2"}}),
    ],
)
def test_a_column_for_each_visit(headings, options):
    table = read(f"Pond,{headings},Notes\nMill,3,5,\nTop,0,,dry\nTotal,3,5,\n", **options)
    assert meaning(table) == meaning(read(BY_POND))
    assert table.source(2) == "the table, row 2"


def test_a_workbook_with_dates_across():
    rows = [["Site", FIRST, THIRD], ["Mill", 3, 5], ["Top", 0, None]]
    assert meaning(read(workbook(rows), columns={"Site": "pond"}, **WEEKS)) == meaning(read(BY_POND))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("pond,0,1\nMill,3,5\n", {}, "if each column is a time, give the option start"),
        ("pond,2024-03-04\nMill,3\n", {}, "give the options start"),
        ("pond,2024-03-04,2024-03-32\nMill,3,5\n", WEEKS, "heading is '2024-03-32', which is not a date"),
        ("pond,2024-03-04,11 Mar\nMill,3,5\n", WEEKS, "heading is '11 Mar', which is not a date"),
        ("pond,2021,2022\nMill,3,5\nTop,1\n", {"start": 2021}, "row 3: the row ends before"),
        ("Site,2021,2022\nMill,3,5\n", {"start": 2021}, "map its other names"),
        ("stage,Site,2021,2022\neft,Mill,3,5\n", {"start": 2021}, "may be meant for 'pond'"),
        ("time,pond,Young,Old\n0,Mill,3,5\n", {}, "map them to labels such as 'eft'"),
        ("Day,count\n0,3\n", {"columns": {"time": "Day"}}, "put your name first"),
        ("date,count\n2024-03-04,3\n,4\n", WEEKS, "row 3: date is empty, but every row needs its date"),
        ("time,Mill,Top,Total\n0,3,,4\n", {}, "unknown column 'Total'"),
    ],
)
def test_a_doubtful_layout_is_refused_with_its_remedy(table, options, message):
    assert message in refusal(read, table, **options)


def test_a_column_that_only_adds_up_the_others_is_left_out():
    assert meaning(read("time,Mill,Top,Total\n0,3,0,3\n2,5,,5\n")) == meaning(read(BY_POND))


def test_a_merged_date_or_covariate_holds_for_each_of_its_rows():
    rows = [["Date", "Pond", "Count"], [FIRST, "Mill", 3], [None, "Top", 0], [THIRD, "Mill", 5]]
    assert meaning(read(workbook(rows, "A4:A5"), **WEEKS)) == meaning(read(BY_POND))
    people = workbook([["name", "income"], ["Ada", 9], ["Ben", None], ["Cai", 4]], "B4:B5")
    assert read_covariates(people)["income"].tolist() == [9, 9, 4]


@pytest.mark.parametrize("merged", ["C4:C5", "C4:D4"])
@pytest.mark.parametrize(
    "headings", [["time", "pond", "eft", "adult"], ["stage", "pond", "time=0", "time=1"]]
)
def test_a_merged_count_is_not_taken_for_that_of_its_first_cell(headings, merged):
    first = 0 if headings[0] == "time" else "eft"
    rows = [headings, [first, "Mill", 7, 1], [first, "Top", 2, 1]]
    assert "row 4" in (message := refusal(read, workbook(rows, merged))) and "7 in merged cells" in message


def test_cells_merged_only_to_widen_them_are_read():
    rows = [["time", "pond", "count"], [0, "Mill", 3], [0, "Top", 0], [2, "Mill", 5]]
    assert meaning(read(workbook(rows, "C3:D3", "C4:D4", "C5:D5", "C6:D6"))) == meaning(read(BY_POND))


def test_a_merged_value_of_a_series_is_refused():
    assert "merged" in refusal(read_series, workbook([["time", "y"], [0, 7], [1, None]], "B4:B5"))
