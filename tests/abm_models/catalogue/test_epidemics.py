import dataclasses
import itertools
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from abm_models import SIR, SIS, InputError, Static, log_probability, simulate
from abm_models.support.parameters import with_parameters

W = np.column_stack([np.ones(5), np.linspace(-1, 1, 5)])
BETAS = ([0.2, 0.5], [1.0, 1.0], [-1.0, -0.5])


def by_hand(statuses, contacts, recovered):
    initial, infection, recovery = (expit(W @ beta) for beta in BETAS)
    total = np.log(np.where(statuses[0] == 1, initial, 1 - initial)).sum()
    for now, then in itertools.pairwise(statuses):
        share = contacts @ (now == 1) / np.maximum(contacts.sum(axis=1), 1)
        change = np.choose(now, [infection * share, recovery, 0])
        assert np.all((then == now) | (then == np.where(now == 0, 1, recovered)))
        total += np.log(np.where(then != now, change, 1 - change)).sum()
    return total


def with_loner(graph):
    graph.add_node(4)
    return graph


@pytest.mark.parametrize(("kind", "recovered"), [(SIS, 0), (SIR, 2)])
@pytest.mark.parametrize(
    "graph",
    [
        None,
        with_loner(nx.path_graph(4)),
        nx.empty_graph(5),
        with_loner(nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 1)])),
        with_loner(nx.MultiGraph([(0, 1), (0, 1), (1, 1), (1, 2), (2, 3)])),
    ],
)
def test_a_history_has_the_probability_that_the_paper_gives_it(kind, recovered, graph):
    model = kind(W, *BETAS, network=graph)
    contacts = np.ones((5, 5)) if graph is None else (nx.to_numpy_array(graph, range(5)) > 0) * 1.0
    for seed in range(4):
        trajectory = simulate(model, 6, seed)
        assert np.all(trajectory.occupancy.sum(axis=2) == 1)
        expected = by_hand(trajectory.occupancy.argmax(axis=2), contacts, recovered)
        assert log_probability(model, trajectory) == pytest.approx(expected)


def test_the_static_model_never_changes():
    occupancy = simulate(Static(np.linspace(-2, 2, 50), 1.0), 3, 1).occupancy
    assert np.all(occupancy == occupancy[0]) and 0 < occupancy[0, :, 1].sum() < 50


def test_nodes_are_matched_with_rows():
    covariates = pd.DataFrame({"w": [1.0, 2.0, 3.0]}, index=["c", "a", "b"])
    model = SIS(covariates, 0, 0, 0, nx.Graph([("a", "b"), ("a", "c")]))
    assert model.degrees().tolist() == [1, 2, 1]
    copy = pickle.loads(pickle.dumps(with_parameters(model, {"beta_recovery[0]": 1.0})))
    assert copy.states()["agent"] == ("c", "a", "b") and copy.degrees().tolist() == [1, 2, 1]
    assert simulate(copy, 2, 1).occupancy.shape == (3, 3, 2)
    assert SIS(np.ones(3), 0, 0, 0, nx.Graph([(2, 0), (2, 1)])).degrees().tolist() == [1, 1, 2]
    assert SIS(np.ones(4), 0, 0, 0, nx.grid_2d_graph(2, 2)).agents[1] == "(0, 1)"
    with pytest.warns(UserWarning, match="not in increasing order"):
        SIS(np.ones(3), 0, 0, 0, nx.Graph([(3, 1), (3, 2)]))


def test_a_model_is_not_changed_by_changes_to_its_inputs():
    graph, covariates = nx.path_graph(5), W.copy()
    model = SIS(covariates, *BETAS, graph)
    graph.add_edge(0, 4)
    covariates[:] = 0
    assert model.degrees()[0] == 1 and np.array_equal(model.covariates, W)
    assert dataclasses.replace(model, network=graph).degrees()[0] == 2
    assert model.reproduction_numbers() == pytest.approx(expit(W @ BETAS[1]) / expit(W @ BETAS[2]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((W, [1], [1, 1], [1, 1]), "beta_initial has the shape"),
        (([[1, np.nan]], *BETAS), "missing or infinite value in row 0"),
        (([["a", "b"]], *BETAS), "only numbers"),
        (([], *BETAS), "one row for each agent"),
        ((W, *BETAS, nx.path_graph(4)), "4 nodes and the covariates have 5 rows"),
        ((W, *BETAS, np.eye(5)), "must be a networkx graph"),
        ((W, *BETAS, nx.path_graph("abcde"), list("abcdx")), "'x' is not a node"),
        ((W, *BETAS, None, list("aabcd")), "5 different names"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        SIR(*arguments)
