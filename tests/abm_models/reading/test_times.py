import datetime as dt

import numpy as np
import pandas as pd
import pytest

from abm_models import read_observations
from tests.abm_models.reading.helpers import GRID, refusal


def times(cells, column="date", start="2024-01-01", step="1 day", **options):
    table = pd.DataFrame({column: pd.Series(cells, dtype=object), "count": 1})
    return read_observations(table, GRID, start=start, step=step, **options).times.tolist()


FORMATS = [
    *(
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d/%m/%y",
        "%d %b %Y",
        "%d-%b-%y",
    ),
    *("%B %d, %Y", "%a, %d %b %Y", "%Y-%m-%dT00:00:00Z", "%m/%d/%Y 12:00 AM", "%Y年%m月%d日"),
]


@pytest.mark.parametrize("form", FORMATS)
def test_random_dates_in_each_form(form):
    days = [30, *np.random.default_rng(0).integers(2000, size=40).tolist()]
    assert times([(dt.date(2024, 1, 1) + dt.timedelta(day)).strftime(form) for day in days]) == days


def test_dates_that_are_not_text():
    cells = [dt.date(2024, 1, 3), pd.Timestamp("2024-01-04"), np.datetime64("2024-01-05"), 45297, 20240107]
    assert times(cells, start=dt.date(2024, 1, 1), step=dt.timedelta(1)) == [2, 3, 4, 5, 6]
    frame = pd.DataFrame({"prey": [1, 2]}, index=pd.date_range("2024-01-08", periods=2, freq="7D"))
    assert read_observations(frame, GRID, start="2024-01-01", step="week").times.tolist() == [1, 2]


def test_day_and_month_are_never_guessed():
    assert "may be 2024-01-02 or 2024-02-01" in refusal(times, ["01/02/2024"])
    assert times(["01/02/2024"], day_first=True) == [31]
    assert times(["01/02/2024"], day_first=False) == [1]
    assert times(["01.02.2024", "03/03/2024"], day_first=True) == [31, 62]
    assert "may be" in refusal(times, ["13/01/2024", "01/13/2024", "01/02/2024"])
    assert "with the month first" in refusal(times, ["13/01/2024"], day_first=False)
    assert "not one clear date" in refusal(times, ["2024-03-01"], start="01/02/2024")


def test_steps_of_other_lengths():
    assert times(["2024-01-01 18:00", "2024-01-02"], step="6 hours") == [3, 4]
    assert times(["2024-03", "Jan 2025", "2024-02-01"], step="month") == [2, 12, 1]
    assert times(["2024-02-29", "2024-04-30"], start="2024-01-31", step="1 month") == [1, 3]
    assert times([1990, 1994], "time", start=1990, step=2) == [0, 2]
    assert times([1950.083, 1951], "time", start="1950", step=1 / 12) == [1, 12]


def test_a_change_of_clocks_does_not_shift_a_day():
    days = pd.date_range("2024-03-30", periods=3, tz="Europe/London")
    assert times(list(days), start="2024-03-30") == times(list(days), start=days[0]) == [0, 1, 2]


def test_the_start_chooses_between_a_time_and_a_date_column():
    table = {"time": [5], "date": ["2024-01-03"], "count": [1]}
    assert read_observations(table, GRID).times.tolist() == [5]
    assert read_observations(table, GRID, start="2024-01-01", step="day").times.tolist() == [2]


@pytest.mark.parametrize(
    ("cell", "options", "words"),
    [
        ("2024-01-03", {"start": None, "step": None}, "options start"),
        ("2024-01-03", {"column": "time", "start": None, "step": None}, "options start"),
        (45297, {"start": None, "step": None}, "options start"),
        ("2024-01-03", {"step": None}, "option step"),
        ("2024-01-03", {"step": "1 m"}, "not '1 m'"),
        ("2024-01-03", {"step": "week"}, "whole number of steps"),
        ("2024-02-03", {"step": "month"}, "whole number of steps"),
        ("2023-12-31", {}, "before the start"),
        ("2024-02-30", {}, "not a date"),
        (3, {"column": "time"}, "not a date"),
        (3, {"column": "time", "start": 0, "step": 2}, "whole number of steps"),
    ],
)
def test_times_that_cannot_be_placed(cell, options, words):
    assert words in refusal(times, [cell], **options)
