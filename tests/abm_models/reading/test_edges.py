"""Networks as matrices, and edges with an end missing."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from abm_models import read_edges
from tests.abm_models.reading.helpers import refusal

pytestmark = pytest.mark.filterwarnings("error")
text = io.StringIO


@pytest.mark.parametrize("seed", range(6))
def test_a_matrix_in_any_form_gives_its_edges(seed):
    size = 3 + seed
    matrix = np.random.default_rng(seed).integers(2, size=(size, size)) * (1 - np.eye(size, dtype=int))
    names = [f"p{number}" for number in range(size)]
    named, plain = pd.DataFrame(matrix, names, names), pd.DataFrame(matrix)
    as_r = pd.DataFrame(matrix, range(1, size + 1), [f"V{number + 1}" for number in range(size)])
    tables = [matrix, matrix.tolist(), matrix > 0, sparse.csr_array(matrix), plain, named, named[names[::-1]]]
    tables += [text(frame.to_csv(index=index)) for frame in (named, plain, as_r) for index in (True, False)]
    tables += [text(plain.to_csv(sep=" ", index=False, header=False)), text(named.rename_axis("id").to_csv())]
    tables += [text(named.to_csv(sep=" ", index_label=False))]
    tables += [text(named.to_csv(lineterminator=",\n"))]
    for number, table in enumerate(tables):
        graph = read_edges(table, names, directed=True)
        assert sorted(graph.edges) == list(map(tuple, np.argwhere(matrix).tolist())), number


def test_what_a_matrix_loses_is_said():
    assert list(read_edges(text(",a,b,c\na,,1,\nb,,,\nc,,,\n"))) == ["a", "b", "c"]
    with pytest.warns(UserWarning, match="no weight"):
        assert list(read_edges([[0, 2, 0], [2, 0, 0], [0, 0, 0]]).edges) == [(0, 1)]
    with pytest.warns(UserWarning, match="not symmetric"):
        read_edges([[0, 1, 0], [0, 0, 0], [1, 0, 0]])
    assert "a row and a column for each agent" in refusal(read_edges, np.eye(3), 4)
    assert "zeros and missing" in refusal(read_edges, [[0, 1, np.nan], [1, 0, 0], [np.nan, 0, 0]])


def test_three_edges_with_weights_are_no_matrix():
    with pytest.warns(UserWarning, match="left out"):
        assert list(read_edges([(0, 1, 0.5), (1, 2, 0.7), (2, 3, 0.1)]).edges) == [(0, 1), (1, 2), (2, 3)]
    with pytest.warns(UserWarning, match="left out"):
        assert list(read_edges([(1, 2, 3), (2, 3, 4), (3, 4, 5)]).edges) == [(1, 2), (2, 3), (3, 4)]


@pytest.mark.parametrize("gap", ["NA", "nan", "null", "-", "unknown", ""])
def test_a_missing_end_is_no_agent(gap):
    for agents in (None, 3):
        assert "row 3" in refusal(read_edges, text(f"from,to\n0,1\n{gap},2\n"), agents)
    assert list(read_edges(text("from,to\nNA,ZA\n"), ["ZA", "NA"]).edges) == [(0, 1)]
