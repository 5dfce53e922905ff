"""What the rows of an observation table mean, and how faults in them are reported."""

import io

import numpy as np
import pandas as pd
import pytest

from abm_models import (
    Observation,
    Observations,
    PredatorPrey,
    observe,
    read_observations,
    simulate,
    write_observations,
)
from abm_models.reading import write_table
from tests.abm_models.reading.helpers import GRID, Labelled, meaning, refusal

pytestmark = pytest.mark.filterwarnings("error")
HEADER = "time,species,x,y,count\n"


def read(text, model=GRID, **options):
    return read_observations(io.StringIO(text), model, **options)


def same(observations, *expected):
    return meaning(observations) == meaning(Observations(observations.model, expected))


def test_labels_stars_ranges_lists_and_gaps():
    table = read(HEADER + "0,prey,1,2,3\n1,*,3..5,*,0\n2,prey,1,1,\n3,predator,0|6..7,4,2\n")
    assert same(
        table,
        Observation(0, 3, species="prey", x=1, y=2),
        Observation(1, 0, x=[3, 4, 5]),
        Observation(3, 2, species="predator", x=[0, 6, 7], y=4),
    )
    assert table.source(2) == "the table, row 5"


def test_a_coordinate_with_no_column_is_summed_over():
    assert meaning(read("time,species,count\n4,prey,9\n"))[0][1] == list(range(64, 128))


def test_the_rows_count_what_a_simulation_holds():
    trajectory = simulate(PredatorPrey(size=8, start_density=0.4), 3, seed=1)
    table = read("time,species,x,action,count\n1,prey,2..4,,0\n2,*,*,die,0\n0,prey,*,left|right,0\n")
    expected = [
        trajectory.occupancy[1, 1, :, 2:5].sum(),
        trajectory.actions[2, ..., 0].sum(),
        trajectory.actions[0, 1, :, :, 2:4].sum(),
    ]
    assert min(expected) > 0
    assert table.true_counts(trajectory).tolist() == expected


def test_detection_from_the_argument_the_column_and_a_parameter():
    table = read("time,count,detection\n0,1,0.5\n1,1,\n2,1,rho\n3,1,80%\n4,1,Prey_Death\n", detection=0.25)
    assert [o.noise.detection for o in table] == [0.5, 0.25, "rho", 0.8, "prey_death"]


def test_a_gap_in_the_detection_column_is_not_silently_exact():
    with pytest.warns(UserWarning, match="row 3: detection is missing"):
        read("time,count,detection\n0,1,0.5\n1,1,n/a\n")


def test_bounds_and_other_noise():
    assert same(
        read("time,count\n0,>=1\n1,<3\n2,2..4\n3,5+\n4,>0\n"),
        Observation(0, at_least=1),
        Observation(1, at_most=2),
        Observation(2, at_least=2, at_most=4),
        Observation(3, at_least=5),
        Observation(4, at_least=1),
    )
    assert same(read("time,at_least\n0,2\n1,\n"), Observation(0, at_least=2))
    assert same(
        read("time,count\n0,7\n", noise="negative_binomial", dispersion=3, detection=0.5),
        Observation(0, 7, noise="negative_binomial", dispersion=3, detection=0.5),
    )


@pytest.mark.parametrize("gap", ["", "NA", "n/a", "#N/A", "NaN", "null", "None", "-", ".", "?", " "])
def test_spellings_of_not_observed(gap):
    assert same(read(f"time,count\n0,{gap}\n1,0\n"), Observation(1, 0))


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("1,pray,1,1,1", ["species is 'pray'", "did you mean 'prey'"]),
        ("1,prey,8,1,1", ["x is '8'", "from 0 to 7"]),
        ("1,prey,-1,1,1", ["x is '-1'"]),
        ("1,prey,1.5,1,1", ["x is '1.5'"]),
        ("1,prey,,1,1", ["x is empty", "write *"]),
        ("1,prey,5..9,1,1", ["x is '5..9'", "from 0 to 7"]),
        ("1,prey,5..2,1,1", ["x is '5..2'", "backwards"]),
        ("1,prey,2-5,1,1", ["x is '2-5'", "3..7"]),
        ("1,prey,1,1,-2", ["count is '-2'", "negative"]),
        ("1,prey,1,1,2.5", ["count is '2.5'", "whole"]),
        ("1,prey,1,1,1e400", ["count is '1e400'", "finite"]),
        ("1,prey,1,1,#DIV/0!", ["count is '#DIV/0!'"]),
        ("1,prey,1,1,nil", ["count is 'nil'"]),
        ("-1,prey,1,1,1", ["time is '-1'"]),
        ("0.5,prey,1,1,1", ["time is '0.5'"]),
        (",prey,1,1,1", ["time is empty"]),
        ("5,prey,1,1,1", ["time 5", "0 to 4"]),
        ("1,prey,1,1", ["ends before", "'count'"]),
        ("1,prey,1,1,2,5", ["'5' is in column 6"]),
        ('1,"prey,1,1,2\n2,prey,1,1,1', ["quotation mark"]),
    ],
)
def test_a_bad_row_is_named_with_its_value(row, words):
    message = refusal(read, f"{HEADER}0,prey,0,0,0\n\n{row}\n", steps=4)
    assert all(word in message for word in ["row 4", *words]), message


def test_bad_settings_and_actions_are_named():
    assert "row 2: detection is '80'" in refusal(read, "time,count,detection\n0,1,80\n")
    assert "did you mean 'birth'" in refusal(read, "time,action,count\n0,births,1\n")
    assert "row 2: time 4" in refusal(read, "time,action,count\n4,die,1\n", steps=4)
    assert "row 2" in refusal(read, "time,count\n0,>=1\n", background=0.5)
    assert "detection must be" in refusal(read, "time,count\n", detection=2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,speceis,x,y,count\n0,prey,1,1,1", ["'speceis'", "'species'"]),
        ("time,animal,x,y,count\n0,rabbit,1,1,1", ["'rabbit'", "'animal'", "'species'"]),
        ("time,species,col,row,count\n0,prey,1,1,1", ["'col'", "'x'"]),
        ("time,species,region,count\n0,prey,north,1", ["'region'"]),
        ("time,species,x,y,count,detecton\n0,prey,1,1,1,1", ["'detection'"]),
        ("time,species,x,y,count,p\n0,prey,1,1,1,0.8", ["'p'", "'detection'"]),
        ("time,species,x,y,count,event\n0,prey,1,1,1,die", ["'event'", "'action'"]),
        ("time,species,x,y,count,sex\n0,prey,1,1,1,f\n0,prey,1,1,1,m", ["row 3", "'sex'", "add them up"]),
        ("time,x,y,predator,pray\n0,1,1,1,1", ["'pray'", "'prey'"]),
        ("time,x,y,predator,rabbits\n0,1,1,1,1", ["'rabbits'", "'prey'"]),
        ("day,species,count\n0,prey,1", ["no column 'time'", "'day'"]),
        ("time,species,number\n0,prey,1", ["no column 'count'", "'number'"]),
        ("time,count,Count\n0,1,2", ["more than one column"]),
        ("0,prey,1,1,1\n1,prey,1,1,1", ["no row of column names"]),
        ("", ["is empty"]),
    ],
)
def test_a_column_that_may_matter_is_never_dropped(text, words):
    message = refusal(read, text)
    assert all(word in message for word in words), message


def test_a_column_that_cannot_matter_is_left_out():
    assert same(read(",time,count,Notes,blank\n0,3,1,wet,\n"), Observation(3, 1))
    with pytest.warns(UserWarning, match="left out 'weather'"):
        assert len(read("time,species,x,y,count,weather\n0,prey,1,1,1,wet\n")) == 1
    with pytest.warns(UserWarning, match="nothing is observed"):
        assert len(read(HEADER)) == 0


def test_the_users_own_names():
    table = read(
        "Day,Animal,N,site\n1,Rabbit,4,a\n2,predator,1,a\n",
        columns={"day": "time", "animal": "species", "n": "count", "site": None},
        labels={"species": {"rabbit": "prey"}},
        start=1,
    )
    assert same(table, Observation(0, 4, species="prey"), Observation(1, 1, species="predator"))
    assert "did you mean 'day'" in refusal(read, "day,count\n0,1\n", columns={"dya": "time"})


def test_a_full_list_of_labels_replaces_the_models():
    from_one = {"x": range(1, 9)}
    assert same(
        read("time,x,count\n0,1..2,1\n0,8,0\n", labels=from_one),
        Observation(0, 1, x=[0, 1]),
        Observation(0, 0, x=7),
    )
    assert "from 1 to 8" in refusal(read, "time,x,count\n0,0,1\n", labels=from_one)


def test_wide_tables():
    long = meaning(read("time,species,count\n0,predator,1\n0,prey,2\n1,prey,3\n"))
    assert meaning(read("time,Predator,Prey\n0,1,2\n1,,3\n")) == long
    assert meaning(read("prey,time,predator\n2,0,1\n3,1,NA\n")) == long
    assert meaning(read("time,fox,hare\n0,1,2\n1,,3\n", columns={"fox": "predator", "hare": "prey"})) == long
    assert same(
        read("time,dead\n0,2\n", columns={"dead": "species=prey, action=die"}),
        Observation(0, 2, species="prey", action="die"),
    )
    twice = Labelled({"home": ["town", "farm"], "work": ["town", "mill"]})
    assert "'home=town' or 'work=town'" in refusal(read, "time,town\n0,1\n", twice)


def test_awkward_labels_keep_their_meaning():
    model = Labelled({"site": ["NA", "a", "A", "007", "7", "(0, 1)", "1..2", "Total"]})
    table = read(
        'time,site,count\n0,NA,1\n0,A,1\n0,a,1\n0,007,1\n0,7.0,1\n0,"(0,1)",1\n0,1..2,1\n0,total,1\n', model
    )
    assert [region for _, region, *_ in meaning(table)] == [[0], [2], [1], [3], [4], [5], [6], [7]]
    nodes = Labelled({"node": [30, -1, 10, 20]})
    assert meaning(read("time,node,count\n0,-1..20,1\n", nodes))[0][1] == [1, 2, 3]


def test_frames_and_other_objects():
    expected = meaning(read("time,species,count\n0,prey,2\n2,predator,1\n"))
    frame = pd.DataFrame(
        {"Time": [0, 1, 2], "species": ["prey", "prey", "predator"], "count": [2, np.nan, 1]}
    )
    before = frame.copy()
    for table in (
        frame,
        frame.convert_dtypes(),
        frame.astype({"species": "category"}),
        frame.set_index("Time"),
        frame.set_index(["Time", "species"])["count"],
        frame.to_dict("list"),
        frame.to_dict("records"),
    ):
        assert meaning(read_observations(table, GRID)) == expected
    pd.testing.assert_frame_equal(frame, before)
    assert "write >=1 for present" in refusal(read_observations, frame.assign(count=True), GRID)
    assert "row 2: count is -1" in refusal(read_observations, frame.assign(count=[1, 1, -1])[1:], GRID)


def test_what_is_written_is_read_back(tmp_path):
    seen = observe(simulate(GRID, 3, seed=1), 0.2, detection=0.7, seed=1)
    seen += [
        Observation(1, at_least=1, x=range(2, 5), y=[0, 7]),
        Observation(1, at_most=4, action=["die", "birth"]),
        Observation(2, 3, noise="poisson", background=0.125, detection="rho"),
        Observation(2, 3, noise="negative_binomial", dispersion=1.5),
    ]
    write_observations(seen, tmp_path / "o.csv")
    assert meaning(read_observations(tmp_path / "o.csv", GRID)) == meaning(seen)
    weighted = Observations(GRID, [Observation(0, 1, weights=2)])
    assert "cannot hold weights" in refusal(write_observations, weighted, tmp_path / "o.csv")


def test_labels_are_written_as_text_and_not_as_formulas(tmp_path):
    labels = ["=1+1", "@cmd", "-x", "+y", 'é, "b"']
    model = Labelled({"site": labels, "level": [-1, 0]})
    seen = Observations(model, [Observation(0, 1, site=label, level=-1) for label in labels])
    write_observations(seen, tmp_path / "o.csv")
    cells = pd.read_csv(tmp_path / "o.csv")
    assert not any(cell[0] in "=+-@" for cell in cells["site"])
    assert cells["level"].tolist() == [-1] * 5
    assert meaning(read_observations(tmp_path / "o.csv", model)) == meaning(seen)
    write_table(pd.DataFrame({"=a": [-1.5]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "'=a\n-1.5\n"


def test_the_papers_table(shared_data):
    path = shared_data / "predator_prey" / "paper32_observations.csv"
    table, frame = read_observations(path, PredatorPrey()), pd.read_csv(path)
    states = (frame["species"] == "prey") * 1024 + frame["y"] * 32 + frame["x"]
    assert table.weights.indices.tolist() == states.tolist()
    assert [(o.time, o.noise.count) for o in table] == list(zip(frame["time"], frame["count"], strict=True))


def test_a_model_too_large_for_memory_is_refused_before_its_agents_are_built(monkeypatch):
    monkeypatch.setenv("POLYABM_MAX_MEMORY_BYTES", "1e8")
    assert "use fewer states" in refusal(read, HEADER + "0,prey,1,2,3\n", PredatorPrey(size=1000))
