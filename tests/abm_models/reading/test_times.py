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
    assert times([1950.083, 1950.08, 1950.2], "time", start=1950, step=1 / 12, within=True) == [1, 0, 2]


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


def test_periods_and_weeks():
    for frequency, step in (
        ("W", "week"),
        ("M", "month"),
        ("Q", "quarter"),
        ("Q-MAR", "quarter"),
        ("D", "day"),
    ):
        periods = pd.period_range("2024-01-01", periods=3, freq=frequency)
        assert (
            times(list(periods), step=step) == times(list(periods), start=periods[0], step=step) == [0, 1, 2]
        )
        indexed = pd.DataFrame({"prey": [1, 2, 3]}, index=periods)
        assert read_observations(indexed, GRID, start="2024-01-01", step=step).times.tolist() == [0, 1, 2]
    assert times(["2024-01-08/2024-01-14", "2024-W03", "week 4, 2024"], step="week") == [1, 2, 3]
    assert times(["2020-W53", "2021W01"], start="2020-W52", step=None) == [1, 2]


def test_epidemiological_weeks_are_not_taken_for_isos():
    # 2025 has 53 weeks from Sunday, and 52 from Monday.
    assert "option weeks" in refusal(times, [202552, 202602], "time", start=202552, step=None)
    assert times([202552, 202602], "time", start=202552, step=None, weeks="iso") == [0, 2]
    assert times([202552, 202602], "time", start=202552, step=None, weeks="epi") == [0, 3]
    assert times([202553, 202602], "time", start=202552, step=None) == [1, 3]
    assert "no such week" in refusal(times, ["2025-W53"], start="2025-W52", step="week")
    assert times(["2024 week 2"], start="2023-12-31", step="week") == [1]  # a Sunday
    assert "option weeks" in refusal(times, ["2024 week 2"], start="2023-12-31")
    assert times(["2026 week 1"], start=202552, step=None, weeks="epi") == [2]
    table = {"MMWR year": [2025, 2026], "MMWR week": [52, 1], "prey": [1, 2]}
    assert read_observations(table, GRID, start="2025-W52").times.tolist() == [0, 2]


def test_packed_dates():
    assert times([20240130, 20240201, 20240301], start=20240130, step=None) == [0, 2, 31]
    assert times(["20240130", "20240206"], "time", start=20240130, step=7) == [0, 1]
    assert times([202052, 202053, 202101], "time", start=202052, step=None) == [0, 1, 2]
    assert times([202012, 202101], "time", start="202011", step="month") == [1, 2]
    assert times([202003, 202005], "time", start=202001, step=None) == [2, 4]
    assert "months, weeks" in refusal(times, [202012, 202101], "time", start=202011, step=None)
    assert "look like dates" in refusal(times, [20240130], "time", start=None, step=None)
    for cells in ([240131, 240201], [200131, 200201], [2023365, 2024001], [2024010123, 2024010200]):
        assert "2024-01-31" in refusal(times, cells, "time", start=cells[0], step=None)
    assert times([1700000000, 1700000060], "time", start=1700000000, step=60) == [0, 1]


def test_times_in_several_columns():
    def read(start="2024-01-01", step="12 hours", **columns):
        return read_observations(
            {**columns, "prey": [1, 2]}, GRID, 0.5, start=start, step=step
        ).times.tolist()

    days = ["2024-01-01", "2024-01-02"]
    for clock in (["12:00", "00:00"], ["12:00 PM", "12:00 am"], [dt.time(12), dt.time(0)], [0.5, 0]):
        assert read(date=days, time=clock) == [1, 2]
    assert (
        read(date=days, hour=[12, 0])
        == read(year=2024, month=1, day=[1, 2], time=["12:00", "0:00"])
        == [1, 2]
    )
    assert read(date=days, time=[0, 2]) == [0, 2]
    assert read(date=days, time=["09:30", "14:10"], step="day") == [0, 1]
    assert "not a time of day" in refusal(read, date=days, time=[1200, 0])
    assert read(year=[2024, 2025], month=["Dec", "Jan"], step="month") == [11, 12]
    assert read(year=[1999, 2001], start=1999, step=None) == [0, 2]
    with pytest.warns(UserWarning, match="left out 'date'"):
        assert read(date=days, time=[14, 9], start=None, step=None) == [14, 9]


@pytest.mark.parametrize("zone", ["Europe/London", "America/New_York", "Australia/Lord_Howe"])
@pytest.mark.parametrize("first", ["2024-03-09", "2024-10-04"])
def test_hours_pass_and_days_follow_the_clock(zone, first):
    for frequency, step, size in (("5h", "5 hours", 160), ("D", "day", 35), ("24h", "day", 35)):
        moments = pd.date_range(first, periods=size, freq=frequency, tz=zone)
        spellings = [list(moments), [each.isoformat() for each in moments], list(moments.to_pydatetime())]
        for cells in spellings:
            for start in (cells[0], first):
                assert times(cells, start=start, step=step) == list(range(size))
        assert times(list(moments.tz_convert("UTC")), start=moments[0], step=step) == list(range(size))


def test_the_hour_that_the_clocks_repeat():
    hours = pd.date_range("2024-10-27", periods=4, freq="h", tz="Europe/London")
    assert times(list(hours.to_pydatetime()), start=hours[0], step="hour") == [0, 1, 2, 3]
    assert "skips or repeats" in refusal(times, ["2024-10-27 01:00"], start=hours[0], step="hour")
    halves = pd.DatetimeIndex(["2024-10-26 12:00", "2024-10-27 12:00"]).tz_localize("Europe/London")
    assert times(list(halves), start="2024-10-26", step="12 hours") == [1, 3]
    assert times(["2024-01-01 03:00:00 UTC"], start="2024-01-01T00:00+01:00", step="hour") == [4]
