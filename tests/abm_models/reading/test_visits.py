"""Repeat visits, long and wide, with covariates of sites and of visits."""

import io
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from abm_models import Model, Poisson, read_observations
from tests.abm_models.reading.helpers import Labelled, meaning, refusal

pytestmark = pytest.mark.filterwarnings("error")


@dataclass(frozen=True)
class Closed(Model):
    slope: float = 0.5

    def states(self):
        return {"site": [1, 2, 3]}

    def actions(self, agents):
        return {"stay": agents}

    def rule(self, agents, sensed):
        return {"stay": 1.0}

    def start(self, agents):
        return Poisson(2.0)

    def seen(self, rows):
        return expit(self.slope * rows.date + rows.forest)


OPEN = Labelled({"site": [1, 2, 3]})
SITES = "site,forest,name\n3,0.3,c\n1,0.1,a\n2,0.2,b\n"
LONG = "site,visit,count,date\n1,1,4,-1.5\n2,1,0,0.5\n3,1,,\n1,2,3,1\n2,2,,7\n3,2,1,2\n"
WIDE = "site,y.1,y.2,date.1,date.2\n1,4,3,-1.5,1\n2,0,NA,0.5,7\n3,NA,1,NA,2\n"
COUNTS = [(0, 1, 4), (0, 2, 0), (0, 1, 3), (0, 3, 1)]


def read(text, model=OPEN, detection=0.5, **options):
    if isinstance(options.get("sites"), str):
        options["sites"] = io.StringIO(options["sites"])
    return read_observations(io.StringIO(text), model, detection, **options)


def counts(observations):
    return [(each.time, each.coordinates["site"], each.noise.count) for each in observations]


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        WIDE,
        WIDE.replace("y.", "count_").replace("date.", "date"),
        '"","y.1","y.2","date.1","date.2"\n"1",4,3,-1.5,1\n"2",0,NA,0.5,7\n"3",NA,1,NA,2\n',
        ",y2,y1,date2,date1\n0,3,4,1,-1.5\n1,,0,7,0.5\n2,1,,2,\n",
    ],
)
def test_a_method_is_given_the_covariates_of_each_visit_and_its_site(text):
    found = read(text, Closed(), "seen", sites=SITES)
    assert counts(found) == COUNTS
    values = [(each.covariates["date"], each.covariates["forest"]) for each in found]
    assert values == [(-1.5, 0.1), (0.5, 0.2), (1, 0.1), (2, 0.3)]


def test_a_missing_covariate_names_its_row_only_if_it_is_used():
    assert "row 5" in refusal(read, LONG.replace("1,2,3,1", "1,2,3,"), Closed(), "seen", sites=SITES)
    assert len(read(LONG, Closed(), "seen", sites=SITES.replace(",c", ","))) == 4
    assert "row 3: date is '0.5x'" in refusal(
        read, LONG.replace("0.5", "0.5x"), Closed(), "seen", sites=SITES
    )


def test_a_column_that_no_method_reads_is_still_not_dropped_in_silence():
    misspelt = LONG.replace("site,", "plot,").replace("visit", "forest")
    assert "'plot', which may be meant for 'site'" in refusal(read, misspelt, Closed(), "seen")
    with pytest.warns(UserWarning, match="left out 'wind'"):
        read("site,count,date,wind\n1,2,0,high\n", Closed(), "seen", sites=SITES)


def test_visits_are_never_guessed_to_be_steps_or_repeats():
    text = "site,y.1,y.2,y.3,y.4\n2,1,2,3,4\n"
    assert "option time" in (message := refusal(read, text)) and "option visits" in message
    assert read(text, time=0).times.tolist() == read(text, steps=0).times.tolist() == [0] * 4
    assert read(text, visits=1).times.tolist() == [0, 1, 2, 3]
    assert read(text, visits=2, start=1999).times.tolist() == [0, 0, 1, 1]
    assert "not 3 for each step" in refusal(read, text, visits=3)
    assert "gap" in refusal(read, text.replace("y.4", "y.5"), visits=2)


def test_years_as_times():
    expected = meaning(read("site,time,count\n2,0,1\n2,0,2\n2,1,3\n2,1,4\n"))
    long = "site,year,survey,n\n2,1999,June,1\n2,1999,July,2\n2,2000,June,3\n2,2000,July,4\n"
    packed = "site,det991,det992,det001,det002\n2,1,2,3,4\n"
    for found in (
        read(long, columns={"year": "time", "n": "count"}, start=1999),
        read("site,y.1999.1,y.1999.2,y.2000.1,y.2000.2\n2,1,2,3,4\n", start=1999),
        read("site,time,y1,y2\n2,1999,1,2\n2,2000,3,4\n", start=1999),
        read(packed, visits=2),
    ):
        assert sorted(meaning(found), key=lambda each: each[3].count) == expected
    assert "option visits" in refusal(read, packed)


def test_the_stem_of_numbered_columns_can_be_mapped():
    model = Labelled({"site": [1, 2], "status": ["empty", "occupied"]})
    text = "site,seen.1,seen.2,day.1,day.2\n2,1,0,5,6\n"
    found = read(text, model, columns={"seen": "status=occupied", "day": None}, time=0)
    assert meaning(found) == meaning(read("time,site,occupied\n0,2,1\n0,2,0\n", model))


def test_a_table_of_sites_may_give_coordinates_and_choose_rows():
    grid = Labelled({"x": 2, "y": 2})
    sites = pd.DataFrame({"Pond": ["Mill", "Top"], "x": [1, 0], "y": [0, 1], "farm": ["A", "B"]})
    found = read("time,pond,count\n0,mill,3\n0,Top,4\n", grid, sites=sites, where={"farm": "A"})
    assert [(each.coordinates, each.noise.count) for each in found] == [({"x": 1, "y": 0}, 3)]
    assert "may be meant for" in refusal(
        read, "time,pond,count\n0,Top,4\n", grid, sites=sites[["Pond", "farm"]]
    )


@pytest.mark.parametrize(
    ("text", "sites", "words"),
    [
        (LONG, "site,forest\n1,0\n2,0\n", "row 4: the table has no row with site '3'"),
        (LONG, SITES + "1.0,5,d\n", "row 5: site '1.0' is also in row 3"),
        (LONG, "plot,forest\n1,0\n", "none of the columns"),
        (WIDE.replace("date.2", "date.1"), SITES, "more than one column"),
        ("site,y.1,y.2,y.3,date.1,date.2\n1,1,1,1,1,1\n", SITES, "'date' has no column to go with 'y.3'"),
    ],
)
def test_tables_that_do_not_fit_together_are_refused(text, sites, words):
    assert words in refusal(read, text, Closed(), "seen", sites=sites)


def test_the_mallards_read_alike_long_and_wide(shared_data):
    @dataclass(frozen=True)
    class Mallards(Closed):
        def states(self):
            return {"site": range(1, 240)}

    folder = shared_data / "studies" / "mallard"
    visits = pd.read_csv(folder / "visits.csv").drop(columns="ivel")
    wide = visits.pivot(index="site", columns="visit")
    wide.columns = [f"{name}.{visit}" for name, visit in wide.columns]
    long, across = (
        read_observations(t, Mallards(), "seen", sites=folder / "sites.csv") for t in (visits, wide)
    )
    rows = [
        sorted((*row, o.covariates["date"]) for row, o in zip(counts(f), f, strict=True))
        for f in (long, across)
    ]
    assert len(long) == 659 and np.array_equal(*rows)
