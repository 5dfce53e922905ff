"""Tests, line lists and first positives, as they are recorded."""

import io

import numpy as np
import pandas as pd
import pytest

from abm_models import SIR, Observation, Observations, read_observations, write_observations
from tests.abm_models.reading.helpers import GRID, meaning, refusal

HERD = SIR(np.ones(3), [0.0], [0.0], [0.0])
ILL = {"result": "status=infected"}
DAILY = {"events": {"onset": "infection"}, "start": "2024-03-01", "step": "1 day"}
FIRST = {"first_seen": {"first": "infected"}, "surveys": "2..4", "start": 2, "step": 0.5}


class Lasting(SIR):
    def actions(self, agents):
        infected = np.where(agents.status == "susceptible", "infected", agents.status)
        return super().actions(agents) | {"infection": agents.replace(status=infected)}


def read(text, model=HERD, **options):
    return read_observations(io.StringIO(text), model, **options)


def counts(observations):
    return [item.noise.count for item in observations]


def results(cells, **options):
    rows = "".join(f"{time},1,{cell}\n" for time, cell in enumerate(cells.split("/")))
    found = read("time,agent,result\n" + rows, columns=ILL, **options)
    return dict(zip(found.times.tolist(), counts(found), strict=True))


@pytest.mark.parametrize(
    "cells",
    [
        *("positive//negative", "POS/-/Neg", "+//-", "'+/NA/'−", "Yes/?/No", "TRUE//FALSE", "y//n"),
        *("1/-/0", "Detected//not detected", "+ve//-ve"),
    ],
)
def test_results_in_words(cells):
    assert results(cells) == {0: 1, 2: 0}


def test_truth_values_in_a_frame():
    frame = pd.DataFrame({"time": [0, 1], "agent": 1, "infected": [True, False]})
    assert counts(read_observations(frame, HERD)) == [1, 0]


@pytest.mark.parametrize("cells", ["positive/-", "+/-/neg", "+/-/0"])
def test_a_dash_that_may_be_either_needs_the_option(cells):
    assert "option results" in refusal(results, cells)
    assert results(cells, results={"-": "negative"})[1] == 0
    assert 1 not in results(cells, results={"-": ""})


def test_a_test_that_was_always_negative_follows_the_other_tests_signs():
    columns = {"a": "status=infected, detection=0.5", "b": "status=infected, detection=0.6"}
    assert counts(read("time,agent,a,b\n0,1,+,-\n1,1,-,-\n", columns=columns)) == [1, 0, 0, 0]
    assert counts(read("time,agent,a,b\n0,1,1,-\n1,1,0,-\n", columns=columns)) == [1, 0]


def test_ones_own_words():
    assert "option results" in refusal(results, "P/N/spoilt")
    assert "option results" in refusal(results, "1/0/n")
    assert results("P/N/spoilt", results={"P": "positive", "N": 0, "spoilt": None}) == {0: 1, 1: 0}
    assert "maps 'P'" in refusal(results, "P", results={"P": "maybe"})


def test_a_positive_must_be_of_one_agent_and_one_status():
    assert ">=1" in refusal(read, "time,infected\n1,yes\n")
    assert ">=1" in refusal(read, "time,x,y,prey\n1,1,1,yes\n", GRID)
    assert "status=infected" in refusal(read, "time,agent,count\n1,1,positive\n")


def test_each_test_has_its_own_noise(tmp_path):
    columns = {"a": "status=infected, detection=se", "b": "status=infected, false positive=2%, detection=0.6"}
    found = read("time,agent,b,a\n1,2,0,1\n2,0,1,\n", columns=columns)
    second = {"status": "infected", "detection": 0.6, "false_positive": 0.02}
    expected = [
        Observation(1, 1, agent=2, status="infected", detection="se"),
        Observation(1, 0, agent=2, **second),
        Observation(2, 1, agent=0, **second),
    ]
    assert meaning(found) == meaning(Observations(HERD, expected))
    write_observations(found, tmp_path / "tests.csv")
    assert meaning(read_observations(tmp_path / "tests.csv", HERD)) == meaning(found)


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        ("infected", "infected", "separate tests"),
        ("count", "count", "separate tests"),
        ("status=infected, detection=1.5", None, "between 0 and 1"),
        ("status=infected, detecton=0.5", None, "did you mean 'detection'"),
        ("status=infected, detection=0.5", "detection", "needs one value"),
    ],
)
def test_columns_of_tests_that_are_unclear(a, b, message):
    assert message in refusal(read, "time,agent,a,b\n1,2,0,1\n", columns={"a": a, "b": b})


CASES = "onset,died,farm\n2024-03-02,2024-03-06,A\n2024-03-05,,B\n2024-03-05,,a\n2024-03-05 14:30,,A\n"
IGNORED = {"died": None, "farm": None}


def test_a_step_without_a_case_is_a_zero():
    found = read(CASES, columns=IGNORED, **DAILY)
    expected = [Observation(time, n, action="infection") for time, n in enumerate([0, 1, 0, 0, 3])]
    assert meaning(found) == meaning(Observations(HERD, expected))
    assert found.source(4).endswith("row 3 and 2 more")
    assert counts(read(CASES, columns=IGNORED, end="2024-03-07", **DAILY)) == [0, 1, 0, 0, 3, 0, 0]
    assert counts(read(CASES, columns={"died": None}, where={"farm": "A"}, **DAILY)) == [0, 1, 0, 0, 2]


@pytest.mark.parametrize(
    ("start", "step", "times", "expected"),
    [
        ("2024-03-01", "1 week", "2024-03-07/2024-03-08/2024-03-28", [1, 1, 0, 1]),
        ("2024-01-15", "1 month", "2024-02-14/2024-02-15/2024-03-31", [1, 1, 1]),
        ("2024-01-15", "2 months", "2024-02-14/2024-03-14/2024-03-15", [2, 1]),
        (1, 7, "7/8/1", [2, 1]),
    ],
)
def test_a_case_counts_in_the_step_that_holds_it(start, step, times, expected):
    text = "onset\n" + times.replace("/", "\n")
    assert counts(read(text, **DAILY | {"start": start, "step": step})) == expected


def test_several_events_of_named_agents():
    events = {"ill": "infection", "well": "action=recovery, detection=0.5"}
    assert "skip_undated" in refusal(read, "agent,ill,well\n2,0,1\n0,1,\n", events=events)
    found = read("agent,ill,well\n2,0,1\n0,1,\n", events=events, skip_undated=True)
    cases = [(o.time, o.coordinates["agent"], *o.actions, o.noise.detection) for o in found if o.noise.count]
    assert (len(found), cases) == (
        12,
        [(0, 2, "infection", 1), (1, 0, "infection", 1), (1, 2, "recovery", 0.5)],
    )


def test_rows_of_several_kinds_are_not_taken_for_repeated_counts():
    text, columns = "time,agent,result,farm\n1,0,1,A\n1,0,0,B\n1,0,1,C\n", dict(ILL)
    assert counts(read(text, columns=columns, where={"farm": "b"})) == [0]
    assert "sets this row apart" in refusal(read, text, columns=columns, where={"farm": ["A", "B"]})
    with pytest.warns(UserWarning, match="count the same thing"):
        assert counts(read(text, columns=columns | {"farm": None}, where={"farm": ["A", "B"]})) == [1, 0]


def test_an_empty_line_among_dates_may_be_a_case():
    assert "skip_undated" in refusal(read, "onset\n2024-03-01\n\n2024-03-02\n", **DAILY)


def test_no_column_of_a_line_list_is_left_out_in_silence():
    with pytest.warns(UserWarning, match="left out 'died', 'farm'"):
        read(CASES, **DAILY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 9}, "option end"),
        ({"end": "2024-03-04"}, "after the end"),
        ({"start": "2024-03-03"}, "before the start"),
        ({"events": {"onset": "infected"}}, "names no action"),
        ({"events": None}, "events or first_seen"),
        ({"events": "onset"}, "must map"),
        ({"surveys": [1]}, "goes with the option first_seen"),
        ({"columns": {"died": None}, "where": {"farm": "C"}}, "no row has 'C'"),
        ({"columns": {"farm": None}, "where": {"died": "2024-03-06"}}, "may or may not belong"),
    ],
)
def test_a_line_list_that_is_unclear(options, message):
    assert message in refusal(read, CASES, **{"columns": IGNORED} | DAILY | options)


@pytest.mark.parametrize("never", ["", "NA", "Never"])
def test_first_seen_positive(never):
    found = read(f"agent,first\n0,2\n1,3.0\n2,{never}\n", **FIRST)
    seen = [(0, 0, 1), (0, 1, 0), (0, 2, 0), (2, 1, 1), (2, 2, 0), (4, 2, 0)]
    expected = [Observation(time, count, agent=agent, status="infected") for time, agent, count in seen]
    assert meaning(found) == meaning(Observations(HERD, expected))


def test_a_status_that_nobody_leaves_is_seen_at_later_surveys_too():
    text = "agent,first\n0,3\n1,\n"
    for status, later in (
        ("status=recovered", [(2, 1), (4, 1)]),
        ("status=recovered, detection=0.5", [(2, 1)]),
    ):
        found = read(
            text, Lasting(np.ones(3), [0.0], [0.0], [0.0]), **FIRST | {"first_seen": {"first": status}}
        )
        assert [(o.time, o.noise.count) for o in found if o.coordinates["agent"] == 0] == [(0, 0), *later]


def test_an_empty_column_of_first_positives_is_remarked_on():
    with pytest.warns(UserWarning, match="no agent was ever positive"):
        assert counts(read("agent,first\n0,\n", **FIRST)) == [0, 0, 0]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("agent,first\n0,2\n", {"surveys": None}, "needs the option surveys"),
        ("agent,first\n0,99\n", {}, "not in the option surveys"),
        ("agent,first\n0,unknown\n", {}, "may not mean never"),
        ("agent,first\n0,2\n0,3\n", {}, "one row for each agent"),
        ("first\n2\n", {}, "name the agent"),
        ("agent,first\n0,2\n", {"first_seen": {"first": "infection"}}, "name the status"),
    ],
)
def test_first_positives_that_are_unclear(text, options, message):
    assert message in refusal(read, text, **FIRST | options)
