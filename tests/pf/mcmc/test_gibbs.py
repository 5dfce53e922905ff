"""Each Gibbs kernel must leave the enumerated law of whole histories as it is."""

import itertools

import networkx as nx
import numpy as np
import pytest

import pf
from abm_models import SIR, SIS, InputError, Observation
from pf.filters.flows.epidemic import rates_of
from pf.filters.problems import problem_of
from pf.kernels import gibbs
from pf.kernels.stream import new_stream
from tests.pf.exact import Exact, fit_p_value, reports, tiny

COUNTS = [1, None, 1]
KERNELS = {
    "single-site": gibbs.single_site_scan,
    "swap": gibbs.swap_scan,
    "block of two": lambda history, law, stream: gibbs.block_update(history, law, np.array([2, 0]), stream),
}
DIRECTED = nx.DiGraph([(0, 1), (1, 2), (2, 1), (2, 2)])


class Histories:
    def __init__(self, model, detection=0.7):
        self.exact = exact = Exact(model)
        first, _, last = exact.emissions(COUNTS, detection)
        self.joint = np.einsum("a,ab,bc,c->abc", exact.start * first, exact.step, exact.step, last).ravel()
        self.posterior = self.joint / self.joint.sum()
        self.x = exact.x[list(itertools.product(range(len(exact.x)), repeat=3))].astype(np.uint8)
        problem, rates = problem_of(model, reports(model, COUNTS, detection=detection), None), rates_of(model)
        self.law = gibbs.Law(rates.initial, problem.dynamics(rates)[1], problem.log_reports({}))

    def after(self, kernel, starts):
        stream, ends = new_stream(np.random.default_rng(1)), []
        for start in starts:
            history = gibbs.new_history(self.x[start], self.law.dynamics)
            kernel(history, self.law, stream)
            ends.append(history.x)
        return np.ravel_multi_index(self.exact.index(np.array(ends)).T, (len(self.exact.x),) * 3)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("network", [None, nx.path_graph(3), DIRECTED], ids=["complete", "path", "directed"])
@pytest.mark.parametrize("kind", [SIS, SIR])
def test_one_update_of_exact_draws_gives_exact_draws(kind, network, name):
    histories = Histories(tiny(kind, 3, network))
    starts = np.random.default_rng(0).choice(len(histories.joint), 12_000, p=histories.posterior)
    ends = histories.after(KERNELS[name], starts)
    assert fit_p_value(ends, histories.posterior) > 1e-4
    assert np.mean(ends != starts) > 0.1
    if name != "swap":
        assert fit_p_value(ends, Histories(tiny(kind, 3, network), detection=0.6).posterior) < 1e-4


@pytest.mark.parametrize("kind", [SIS, SIR])
def test_a_block_of_everyone_is_an_exact_draw_and_the_joint_is_right(kind):
    histories = Histories(tiny(kind, 3, DIRECTED), detection=1.0)
    start = int(np.argmax(histories.joint))
    ends = histories.after(lambda *a: gibbs.block_update(*a[:2], np.arange(3), a[2]), [start] * 8000)
    assert fit_p_value(ends, histories.posterior) > 1e-4
    some = np.union1d(np.flatnonzero(histories.joint), np.arange(0, len(histories.x), 37))
    found = [
        gibbs.log_joint(gibbs.new_history(x, histories.law.dynamics), histories.law)
        for x in histories.x[some]
    ]
    np.testing.assert_allclose(np.exp(found), histories.joint[some], rtol=1e-12)


def test_what_the_gibbs_samplers_cannot_do_is_refused():
    model = tiny(SIS)
    with pytest.raises(InputError, match="use pmmh"):
        pf.gibbs(model, [Observation(1, 1, agent=0, status="infected")])
    with pytest.raises(InputError, match="cannot change an exact count"):
        pf.gibbs(model, reports(model, [1, 2]), update="single-site", swaps=False)
    with pytest.raises(InputError, match="at most 8"):
        pf.gibbs(model, [], block_size=20)
