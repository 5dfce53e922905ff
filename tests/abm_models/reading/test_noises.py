"""Indices, rates, effort, presence and sites on a map, from tables."""

import io
from dataclasses import dataclass

import numpy as np
import pytest

from abm_models import Observation, Observations, read_observations, write_observations
from abm_models.language.landscape import Landscape
from tests.abm_models.reading.helpers import GRID, Labelled, meaning, refusal
from tests.abm_models.reading.test_visits import LONG, SITES, Closed

pytestmark = pytest.mark.filterwarnings("error")


def read(text, model=GRID, **options):
    return read_observations(io.StringIO(text), model, **options)


def same(observations, *expected):
    return meaning(observations) == meaning(Observations(observations.model, expected))


def test_an_index_is_any_number():
    assert same(
        read("time;count;sd\n0;-1,5;\n1;2,25;0,5\n2;NA;\n", noise="normal", sd=2, detection=3),
        Observation(0, -1.5, noise="normal", sd=2, detection=3),
        Observation(1, 2.25, noise="normal", sd=0.5, detection=3),
    )
    assert same(
        read("time,count,noise\n0,1.5,lognormal\n1,2,\n", sd=0.3),
        Observation(0, 1.5, noise="lognormal", sd=0.3),
        Observation(1, 2),
    )
    assert "row 3" in refusal(read, "time,count,noise\n0,1.5,normal\n1,2.5,poisson\n", sd=1)
    assert "row 2: a log-normal" in refusal(read, "time,count\n0,0\n", noise="lognormal", sd=1)


def test_presence_in_any_words():
    found = read("time,count\n0,present\n1,no\n2,TRUE\n3,>=1\n4,0\n", noise="presence", detection=0.3)
    assert [each.noise.count for each in found] == [1, 0, 1, 1, 0]
    assert "row 2" in refusal(read, "time,count\n0,3\n", noise="presence", detection=0.3)


def test_a_rate_times_an_effort():
    text, weeks = "date,count,effort\n2024-01-10,7,2\n", {"start": "2024-01-01", "step": "week"}
    expected = Observation(1, 7, noise="poisson", detection=5)
    assert same(read(text, noise="poisson", detection=2.5, **weeks), expected)
    assert same(
        read(text.replace("effort", "nights"), noise="poisson", detection=2.5, effort="nights", **weeks),
        expected,
    )
    assert "option within" in refusal(read, text, noise="poisson", within=False, **weeks)
    assert "row 2: effort is missing" in refusal(read, text.replace(",2\n", ",\n"), noise="poisson", **weeks)
    assert "row 2" in refusal(read, "time,count,detection,noise\n0,1,2,binomial\n1,1,2,poisson\n")


def test_a_binomial_count_takes_an_effort_only_on_request():
    text = "time,species,x,y,count,effort\n0,prey,1,1,1,2\n"
    with pytest.warns(UserWarning, match="give effort='effort'"):
        assert read(text, detection=0.5)[0].noise.detection == 0.5
    assert read(text, detection=0.5, effort="effort")[0].noise.detection == 0.75


def test_every_noise_is_written_so_that_it_reads_back(tmp_path):
    items = [
        Observation(0, -0.125, noise="normal", sd=2),
        Observation(1, 1, noise="presence", detection=0.5, false_positive=0.1, effort=3),
        Observation(1, 4, noise="poisson", detection="prey_death", effort=2.5),
        Observation(2, 1, detection=0.5, effort=2),
    ]
    visits = read(LONG, Closed(), detection="seen", sites=io.StringIO(SITES))
    for seen in (Observations(GRID, items), Observations(GRID, items[-1:]), visits):
        write_observations(seen, tmp_path / "o.csv")
        assert meaning(read_observations(tmp_path / "o.csv", seen.model)) == meaning(seen)


@dataclass(frozen=True)
class Island(Labelled):
    def states(self):
        return {"species": ["fox", "hare"], **self.coordinates.coordinates}


def test_sites_on_a_landscape():
    model = Island(Landscape(np.array([[1, 0], [1, 1]], bool), origin=(0, 200), cell_size=100))
    sites = io.StringIO("site,easting,northing\nA,150,50\nB,160,40\n")
    text = "site,date,species,count,effort\nA,2024-01-03,fox,2,3\nB,2024-01-04,fox,2,1\n"
    found = read(text, model, sites=sites, noise="poisson", start="2024-01-01", step="week")
    assert [(o.time, o.coordinates["cell"], o.site.name, o.noise.detection) for o in found] == [
        (0, 2, "A", 3),
        (0, 2, "B", 1),
    ]


@pytest.mark.parametrize("name", ["effort", "sd", "covariates"])
def test_a_coordinate_may_have_the_name_of_a_later_keyword(name, tmp_path):
    model = Labelled({name: 3})
    long = read(f"time,{name},count\n0,0,4\n0,1,5\n0,2,6\n1,*,7\n1,0..1,2\n", model, detection=0.5)
    assert [(region, noise.count, noise.detection) for _, region, _, noise in meaning(long)] == [
        (region, count, 0.5) for region, count in (([0], 4), ([1], 5), ([2], 6), ([0, 1, 2], 7), ([0, 1], 2))
    ]
    assert meaning(read(f"time,{name}=1\n0,5\n", model, detection=0.5)) == meaning(long)[1:2]
    assert meaning(read("time,count\n1,7\n", model, detection=0.5)) == meaning(long)[3:4]
    for seen in (long, long[1:2]):
        write_observations(seen, tmp_path / "o.csv")
        assert meaning(read_observations(tmp_path / "o.csv", model)) == meaning(seen)
    if name != "covariates":
        assert "rename it" in refusal(read, "time,count\n", model, **{name: 0.5})
