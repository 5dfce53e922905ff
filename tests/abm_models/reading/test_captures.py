"""Capture histories: their spellings, and a likelihood that is conditioned on first capture."""

import io
import pickle
from dataclasses import dataclass

import numpy as np
import openpyxl
import pandas as pd
import pytest

from abm_models import Bernoulli, Fixed, Model, read_observations
from abm_models.reading import Captures, read_captures
from tests.abm_models.reading.helpers import refusal

pytestmark = pytest.mark.filterwarnings("error")
HISTORIES = ["0110", "1001", "0010", "0001", "1000"]
MATRIX = [list(map(int, history)) for history in HISTORIES]
ROWS = "".join(f"{number},{','.join(history)}\n" for number, history in enumerate(HISTORIES, 1))


@dataclass(frozen=True)
class Birds(Model):
    captures: Captures
    phi: float = 0.6
    p: float = 0.7

    def states(self):
        return {"bird": self.captures.animals}

    def actions(self, agents):
        return {"survive": agents, "die": []}

    def rule(self, agents, sensed):
        return {"survive": self.phi, "die": 1 - self.phi}

    def start(self, agents):
        return self.captures.released(agents, 0)

    def arrivals(self, agents, time):
        return self.captures.released(agents, time)


@dataclass(frozen=True)
class WithStatus(Birds):
    statuses: tuple = ("alive", "dead")

    def states(self):
        return {"bird": self.captures.animals, "status": self.statuses}

    def actions(self, agents):
        return {"survive": agents, "die": agents.replace(status=self.statuses[-1])}


def read(text, **options):
    return read_captures(io.StringIO(text), **options)


def workbook(cells, number_format="General"):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for cell in ["ch", *cells]:
        book.active.append([cell])
        book.active.cell(book.active.max_row, 1).number_format = number_format
    book.save(file)
    return io.BytesIO(file.getvalue())


def closed_form(history, phi, p):
    first, last = history.index("1"), history.rindex("1")
    never_again = 1.0
    for _ in history[last + 1 :]:
        never_again = 1 - phi + phi * (1 - p) * never_again
    seen = history.count("1") - 1
    return np.log(phi ** (last - first) * p**seen * (1 - p) ** (last - first - seen) * never_again)


def summed_over_lifetimes(model, observations):
    total, agents = 0.0, observations.space.agents()
    for time in range(model.captures.steps + 1):
        released = model.arrivals(agents, time) if time else model.start(agents)
        for state in np.flatnonzero(released.counts):
            own = [
                o for o, n in zip(observations, observations.weights.toarray()[:, state], strict=True) if n
            ]
            total += np.logaddexp.reduce([
                np.log(model.phi ** (last - time) * (1 - model.phi) ** (last < model.captures.steps))
                + sum(o.noise.log_likelihood(int(o.time <= last), {"p": model.p}) for o in own)
                for last in range(time, model.captures.steps + 1)
            ])  # fmt: skip
    return total


@pytest.mark.parametrize("kind", [Birds, WithStatus])
def test_the_likelihood_is_that_of_cormack_jolly_and_seber(kind):
    captures = read("ch,freq\n" + "".join(f"{history},2\n" for history in HISTORIES) + "1010,-1\n")
    model = kind(pickle.loads(pickle.dumps(captures)))
    found = summed_over_lifetimes(model, read_observations(captures, model, "p"))
    # The last bird died in the hand, so its history ends there.
    assert found == pytest.approx(sum(closed_form(each, 0.6, 0.7) for each in [*HISTORIES * 2, "101"]))


@pytest.mark.parametrize(
    "table",
    [
        "ch\n" + "\n".join(HISTORIES),
        "\n".join(HISTORIES),
        '"","ch"\n' + "".join(f'"{n}","{history}"\n' for n, history in enumerate(HISTORIES, 1)),
        "ring;record\n" + "".join(f"A{n};'{history}\n" for n, history in enumerate(HISTORIES)),
        "bird,1981,1982,1983,1984\n" + ROWS,
        "bird,X1981,X1982,X1983,X1984\n" + ROWS,
        "RingNo,1,2,3,4\n" + ROWS,
        "id,y.1,y.2,y.3,y.4\n" + ROWS,
        "\n".join(map(" ".join, HISTORIES)),
        pd.DataFrame(MATRIX),
        pd.DataFrame(MATRIX, columns=range(1981, 1985)).iloc[:, ::-1],
        np.array(MATRIX, dtype=bool),
        pd.DataFrame({"history": HISTORIES}),
        workbook(HISTORIES),
        workbook(map(int, HISTORIES), "0000"),
    ],
)
def test_spellings(table):
    captures = read(table) if isinstance(table, str) else read_captures(table)
    assert captures.histories.tolist() == MATRIX and captures.first.tolist() == [1, 0, 2, 3, 0]


@pytest.mark.parametrize("form", [int, float, lambda h: str(int(h)), lambda h: str(float(h))])
def test_leading_zeros_are_restored(form):
    cells = list(map(form, HISTORIES))
    for table in (lambda: pd.DataFrame({"ch": cells}), lambda: workbook(cells)):
        with pytest.warns(UserWarning, match="filled out to 4 occasions"):
            assert read_captures(table()).histories.tolist() == MATRIX
        assert read_captures(table(), occasions=5).histories.tolist() == [[0, *row] for row in MATRIX]


def test_gaps_in_time_and_in_effort():
    captures = read("ring,sex,2001,2002,2004\nA,F,1,,1\nB,M,0,1,0\n")
    found = read_observations(captures, Birds(captures), 0.5)
    assert [(o.time, o.coordinates["bird"], o.noise.count) for o in found] == [(3, "A", 1), (3, "B", 0)]
    assert read("ch\n1.1\n010\n", occasions=[2001, 2002, 2004]).histories.tolist() == [[1, -1, 1], [0, 1, 0]]
    assert captures.covariates["sex"].tolist() == ["F", "M"]


def test_marks_for_several_statuses():
    captures = read("ch\n0AB\n", seen={"A": "north", "B": "south"})
    found = read_observations(captures, WithStatus(captures, statuses=("north", "south", "dead")), 0.5)
    assert [(o.time, o.coordinates["status"], o.noise.count) for o in found] == [
        (2, "north", 0),
        (2, "south", 1),
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ch\n0110\n011\n", "row 3: the history '011' has 3 occasions"),
        ("ch\n0110\n0000\n", "row 3: the animal was never caught"),
        ("ch\n0110\n0A10\n", "row 3: the history '0A10' has the mark 'A'"),
        ("ch\n1.10101E+17\n", "too long"),
        ("id,y1,y2\n1,0,2\n", "row 2: y2 is '2'"),
        ("id,ch\n1,011\n1,010\n", "also in row 2"),
        ("ch,freq\n011,1.5\n", "whole number"),
        ("ch,freq\n011,1e15\n", "check the frequencies"),
        ("bird,year\n1,1981\n", "no column 'history'"),
        ("0110 1 0\n0101 0 1\n", "add a row of headings"),
    ],
)
def test_doubtful_histories_are_refused(text, words):
    assert words in refusal(read, text)


def test_a_likelihood_that_is_not_conditioned_is_refused():
    text = "bird,1981,1982,1983,1984\n" + ROWS
    captures = read(text)

    @dataclass(frozen=True)
    class AllAtOnce(Birds):
        def start(self, agents):
            return Fixed(1)

        def arrivals(self, agents, time):
            return None

    @dataclass(frozen=True)
    class ByChance(Birds):
        def start(self, agents):
            return Bernoulli(0.5 * (captures.of(agents, "first") == 0))

    for kind in (AllAtOnce, ByChance):
        assert "conditioned on first capture" in refusal(read_observations, captures, kind(captures), "p")
    assert "read_captures" in refusal(read_observations, io.StringIO(text), Birds(captures), "p", start=1981)
    vague = WithStatus(captures, statuses=("here", "gone"))
    assert "status" in refusal(read_observations, captures, vague, "p")
