"""Covariates, edges and plain series."""

import io

import networkx as nx
import numpy as np
import pytest

from abm_models import read_covariates, read_edges
from abm_models.reading import read_numbers, read_series
from tests.abm_models.reading.helpers import refusal

pytestmark = pytest.mark.filterwarnings("error")
text = io.StringIO


def test_covariates_follow_their_agents():
    table = "ID,age,smoker,Notes\n2,51,no,x\n1.0,34,Yes,\nTotal,85,,\n"
    frame = read_covariates(text(table))
    assert frame.to_dict("split") == {
        "index": [1, 2],
        "columns": ["age", "smoker"],
        "data": [[34, 1], [51, 0]],
    }
    chosen = read_covariates(text(table), use=["Smoker", "age"], intercept=True)
    assert chosen.to_numpy().tolist() == [[1, 1, 34], [1, 0, 51]]
    assert read_covariates(text("name,w\nzoe,1\nann,2\n")).index.tolist() == ["zoe", "ann"]


@pytest.mark.parametrize(
    "table",
    [
        "a,b\n1,2\n3,5\n",
        '"","a","b"\n"1",1,2\n"2",3,5\n',
        "Pupils\n\na,b\n(years),(kg)\n1,2\n3,5\n",
        "Who,Sizes,Sizes\nagent,a,b\n0,1,2\n1,3,5\n",
        "Made by,me\n\na,b\n1,2\n3,5\n",
        "# a b\n1 2\n3 5\n",
    ],
)
def test_the_header_of_covariates_is_found(table):
    assert read_covariates(text(table)).to_dict("list") == {"a": [1, 3], "b": [2, 5]}


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("agent,w\n0,NA\n1,2\n", "row 2: w is 'NA', but every agent"),
        ("a,b\nNA,NA\n1,2\n3,4\n", "row 2: a is 'NA'"),
        ("agent,sex\n0,f\n", "row 2: sex is 'f'"),
        ("agent,w\n0,1\n0.0,2\n", "row 3: the agent 0 is also in row 2"),
        ("w\n1\n\n2\n", "row 3: the row is empty"),
        ("w\n0,5\n1,5\n", "has no"),
        ("a,b\n1,2\n3,4\n5,6\n9,12\n", "row 5: the row is the sum"),
        ("a,A\n1,2\n", "more than one column"),
        ("1,2\n3,4\n", "no row of column names"),
        ("agent,w\n", "no agents"),
    ],
)
def test_doubtful_covariates_are_refused(table, words):
    assert words in refusal(read_covariates, text(table))


def test_the_shared_covariates_are_read_to_the_last_digit(shared_data):
    path = shared_data / "sis" / "sis_agents.csv"
    exact = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2))
    assert np.array_equal(read_covariates(path, use=["w1", "w2"]), exact)


def test_edges_use_the_names_of_the_covariates():
    covariates = read_covariates(text("agent,w\n3,0\n1,0\n2,0\n4,0\n"))
    graph = read_edges(text("to,from\n1,3\n"), covariates, directed=True)
    assert (list(graph), list(graph.edges)) == ([0, 1, 2, 3], [(2, 0)])
    assert "row 2: to is '0', which is not one of the agents" in refusal(
        read_edges, text("from,to\n1,0\n"), covariates
    )


def test_the_first_edge_is_never_taken_for_a_header():
    path = [(0, 1), (1, 2)]
    written = "\n".join(nx.generate_edgelist(nx.path_graph(3)))
    for table in (
        text("0,1\n1,2\n"),
        text("# roads of the town\n0 1\n1 2\n"),
        text(written),
        path,
        np.array(path),
    ):
        assert list(read_edges(table, 3).edges) == path
    assert list(read_edges(text("ann,bob\nbob,cy\n"), ["ann", "bob", "cy"]).edges) == path
    assert list(read_edges(text("007,7\n7,08\n"), ["007", "7", "08"]).edges) == path
    assert list(read_edges([("a", "b")]).edges) == [("a", "b")]
    assert "row 1" in refusal(read_edges, text("anne,bob\nbob,cy\n"), ["ann", "bob", "cy"])
    assert "may be an edge or a header" in refusal(read_edges, text("ann,bob\nbob,cy\n"))


def test_edges_without_agents_and_with_weights():
    assert list(read_edges(text("source,target\n10,2.0\n2,7\n"))) == [2, 7, 10]
    with pytest.warns(UserWarning, match="left out 'weight'"):
        assert list(read_edges(text("i,j,weight\n0,1,0.5\n"), 2).edges) == [(0, 1)]
    assert "no column 'source'" in refusal(read_edges, text("a,b,c\n0,1,0\n1,0,1\n0,1,0\n"), 3)


def test_series():
    np.testing.assert_array_equal(read_series(text("time,y\n3,1.5\n1,NA\n0,2\n")), [2, np.nan, np.nan, 1.5])
    np.testing.assert_array_equal(read_series(text("y\n\n1\n\n2\n")), [np.nan, 1, np.nan, 2])
    dated = read_series(text("date,a,b\n2024-01-08,1,2\n"), start="2024-01-01", step="week")
    np.testing.assert_array_equal(dated, [[np.nan, np.nan], [1, 2]])
    assert "row 3: the time is that of row 2" in refusal(read_series, text("time,y\n0,1\n0,2\n"))
    assert read_numbers(text("A;b;c\n1,5;x;\n"), ["a", "c"]).fillna(-1).to_dict("list") == {
        "a": [1.5],
        "c": [-1],
    }
