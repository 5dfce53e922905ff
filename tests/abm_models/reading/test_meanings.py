"""Tables that could be read, and would then mean something else than their author meant."""

import io

import numpy as np
import pandas as pd
import pytest

from abm_models import SIR, read_covariates, read_observations
from abm_models.reading import read_series
from tests.abm_models.reading.helpers import GRID, meaning, refusal

pytestmark = pytest.mark.filterwarnings("error")
TOWN = SIR(np.ones((3, 1)), beta_initial=[-2.0], beta_infection=[0.0], beta_recovery=[-1.0])
DAYS = {"start": "2024-01-01", "step": "day"}
text = io.StringIO


def read(table, model=TOWN, **options):
    return read_observations(text(table), model, **options)


def counts(observations):
    return [each.noise.count for each in sorted(observations, key=lambda each: each.time)]


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        ("date,infection\n2024-01-07,1\n2024-01-14,0\n", DAYS, "only every 7 steps"),
        ("date,infection\n2024-01-31,1\n2024-02-29,1\n2024-03-31,1\n", DAYS, "only every 29 steps"),
        ("time,action,count\n0,infection,1\n7,infection,\n14,infection,0\n21,infection,1\n", {}, "every 7"),
        ("time,infection\n0,1\n1,2\n5,1\n", {}, "unlisted to 'zero'"),
        ("time,agent,infection\n0,0,1\n1,1,1\n2,2,1\n", {}, "unlisted to 'zero'"),
        ("time,cum\n0,0\n1,1\n2,3\n", {"columns": {"cum": "infection"}}, "cumulative"),
        ("time,count\n0,1\n", {"detection": 0.5}, "nothing says which status"),
        ("time,agent,count\n0,1,1\n", {}, "nothing says which status"),
        ("time,infected\n0,1\n0,1\n", {}, "row 2 and row 3 count the same thing"),
        ("time,infected,visit\n0,1,1\n0,2,2\n", {}, "give the option detection"),
        ("time,action,count\n" + "0,infection,1\n" * 3, {"detection": 0.5}, "give the option events"),
        ("time,infected,date\n0,1,0.3\n0,2,-1\n", {"detection": 0.5}, "left out 'date'"),
    ],
)
def test_a_likely_misreading_is_warned_of_and_noted(table, options, words):
    with pytest.warns(UserWarning, match=words):
        assert any(words in note for note in read(table, **options).notes)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ("time,infection\n0,1\n1,\n2,1\n3,\n4,1\n", {}),
        ("time,infection\n0,1\n1,0\n5,1\n", {}),
        ("time,infection\n0,1\n7,1\n14,1\n", {"unlisted": "unobserved"}),
        ("time,infected\n0,1\n7,1\n14,1\n", {}),
        ("time,status,count\n0,*,3\n", {}),
        ("time,count\n0,3\n", {"columns": {"count": "status=*"}}),
        ("time,infected\n0,1\n0,2\n", {"detection": 0.5}),
        ("time,infected,date\n0,1,2024-05-01\n0,2,2024-05-09\n1,2,2025-05-02\n", {"detection": 0.5}),
    ],
)
def test_a_table_that_says_what_it_means_is_read_in_silence(table, options):
    assert len(read(table, **options))


def test_the_quiet_days_of_a_tally():
    table = "date,infection\n2024-01-02,2\n2024-01-03,\n2024-01-05,1\n"
    assert counts(read(table, unlisted="zero", end="2024-01-06", **DAYS)) == [0, 2, 0, 1, 0]
    assert "option end" in refusal(read, table, unlisted="zero", steps=9, **DAYS)
    found = read("time,agent,infection\n1,2,1\n", unlisted="zero")
    assert {(o.time, o.coordinates["agent"]): o.noise.count for o in found} == {
        (time, agent): int((time, agent) == (1, 2)) for time in range(2) for agent in range(3)
    }


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ("date,infection\n2024-W01,1\n", DAYS),
        ("date,infection\n2024-01,1\n", DAYS),
        ("date,infection\n2024-01-01/2024-01-07,1\n", DAYS),
        ("time,infection\n7..13,1\n", {}),
        ("onset\n2024-W01\n", {"events": {"onset": "infection"}, **DAYS}),
    ],
)
def test_a_total_over_several_steps_is_refused_with_its_remedy(table, options):
    assert "make the model's step that long" in refusal(read, table, **options)


def test_days_are_not_taken_for_their_week():
    table = "date,infection\n2024-01-01,1\n2024-01-02,1\n"
    assert "add the two up" in refusal(read, table, start="2024-01-01", step="week", within=True)


def test_headings_as_programs_write_them():
    expected = meaning(read("time,prey\n0,4\n3,5\n", GRID))
    for table in (
        '"time" "prey"\n"1" 0 4\n"2" 3 5\n',
        '"time","prey"\n"7",0,4\n"9",3,5\n',
        "time\tprey\n1\t0\t4\n2\t3\t5\n",
        ",Unnamed: 0,time,prey\n0,0,0,4\n1,1,3,5\n",
        "...1,time,prey\n1,0,4\n2,3,5\n",
        "index,time,prey\n0,0,4\n1,3,5\n",
    ):
        assert meaning(read(table, GRID)) == expected
    assert "second column 'prey'" in refusal(read, "time,prey,prey.1\n0,4,5\n", GRID)
    with pytest.warns(UserWarning, match="left out 'rain"):
        assert len(read('time,x,y,predator,prey,"rain (mm, gauge=2)"\n0,1,1,1,4,10.5\n', GRID)) == 2
    assert "did you mean 'species'" in refusal(read, "time,speceis=prey\n0,1\n", GRID)


@pytest.mark.parametrize("name", ["AgentID", "case_id", "Patient No.", "ID number", "site"])
def test_the_names_of_agents_are_no_covariate(name):
    table = f"{name},age\n2,10\n0,12\n1,14\n"
    assert read_covariates(text(table)).to_dict() == {"age": {0: 12, 1: 14, 2: 10}}
    with pytest.warns(UserWarning, match="does not name the agents"):
        assert read_covariates(text(table), use="age")["age"].tolist() == [10, 12, 14]
    assert list(read_covariates(text("lipid,pen_id\n1,7\n2,7\n"))) == ["lipid", "pen_id"]
    assert list(read_covariates(text("plant,bird\n0.5,7\n0.2,3\n"))) == ["plant", "bird"]


def test_the_index_of_a_frame_is_never_lost_in_silence():
    pupils = pd.DataFrame({"age": [14.0, 10.0, 12.0]})
    for frame in (pupils.sort_values("age"), pupils.rename_axis("student"), pupils.reset_index()):
        assert read_covariates(frame).to_dict() == pupils.to_dict()
    with pytest.warns(UserWarning, match="index is not used"):
        assert read_covariates(pupils.drop(1)).index.tolist() == [0, 1]
    with pytest.warns(UserWarning, match="index is not used"):
        assert read_series(pupils.drop(1)).tolist() == [14, 12]


def test_numbers_are_not_left_out_or_taken_in_silence():
    with pytest.warns(UserWarning, match="left out 'reference'"):
        read_covariates(text("age,reference\n3,1\n4,0\n"))
    with pytest.warns(UserWarning, match="may only number the rows"):
        read_covariates(text("X,age\n1,3\n2,4\n"))
    with pytest.warns(UserWarning, match="left out 'date'"):
        read_series(text("time,date,y\n0,5,1\n1,2,1\n"))
    assert read_covariates(text("id,date\n1,0.5\n"))["date"].tolist() == [0.5]
