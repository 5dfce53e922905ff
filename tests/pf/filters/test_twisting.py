"""The twisted steps and the backward filter, against enumeration and plain recursions."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import pf
from abm_models import SIR, SIS, Observation, Static
from pf.filters.flows.backward import BackwardFilter, cluster_agents
from pf.filters.flows.base import Randomness
from pf.filters.problems import Settings, problem_of
from pf.kernels.stream import new_stream
from tests.pf.exact import Exact, fit_p_value, reports, sparse_network, tiny, z_score
from tests.pf.test_distributions import by_recursion


def randomness(seed):
    rng = np.random.default_rng(seed)
    return Randomness(rng, new_stream(rng))


@pytest.mark.parametrize("clusters", [1, 2])
@pytest.mark.parametrize(("detection", "counts"), [(0.6, [2, 1, 3, 2]), (1.0, [2, 1, 3, 2])])
@pytest.mark.parametrize("network", [None, sparse_network(6)], ids=["complete", "sparse"])
@pytest.mark.parametrize("kind", [SIS, SIR])
def test_the_controlled_proposal_is_the_step_times_psi(kind, network, detection, counts, clusters):
    model = tiny(kind, 6, network)
    exact, problem = Exact(model), problem_of(model, reports(model, counts, detection=detection), None)
    flow = Settings("controlled", clusters=clusters).flow(problem, {})
    future = flow.backward.log_future(1)[flow.grouping.place[exact.x, np.arange(6)].sum(axis=1)]
    twisted = exact.step * exact.emissions(counts, detection)[1] * np.exp(future)
    ahead = flow.look_ahead(exact.x.astype(np.uint8), np.zeros(len(exact.x)), 1)
    np.testing.assert_allclose(np.exp(ahead), twisted.sum(axis=1), rtol=1e-10)

    parent = exact.index(np.array([0, 1, 0, 0, 1, 0]))
    children, log_weights = flow.move(flow._setting[-1], np.full(40_000, parent), 1, randomness(0))
    drawn, truth = exact.index(children), twisted[parent] / twisted[parent].sum()
    assert fit_p_value(drawn, truth) > 1e-4
    np.testing.assert_allclose(log_weights, -future[drawn])
    if kind is SIR and detection < 1:
        # Equation (59) draws the number infected, and then forgets ψ in choosing who they are.
        free, by_total = exact.step[parent], np.bincount(exact.infected, truth)
        papers = free * (by_total / np.maximum(np.bincount(exact.infected, free), 1e-300))[exact.infected]
        assert fit_p_value(drawn, papers) < 1e-10


@pytest.mark.parametrize("detection", [0.8, 0.999, 1.0])
@pytest.mark.parametrize("count", [0, 150, 1200, 1500, 2900, 3000])
def test_a_large_population_far_from_its_report(count, detection):
    model = Static(np.random.default_rng(0).normal(0, 1.5, 3000), 1.0)
    p, observations = model.rates().initial, reports(model, [count], detection=detection)
    joint = by_recursion(p) + stats.binom.logpmf(count, range(3001), detection)
    assert pf.static_log_likelihood(model, observations) == pytest.approx(logsumexp(joint), abs=1e-9)
    drawn = pf.static_posterior(model, observations, 400, seed=1)
    assert fit_p_value(drawn.sum(axis=1, dtype=int), np.exp(joint - logsumexp(joint))) > 1e-5


def test_a_report_with_two_modes():
    def outlying(n):
        return np.logaddexp(stats.norm.logpdf(n, 700, 3), -450)

    model = Static(np.ones(1000), -1.0)
    truth = logsumexp(by_recursion(model.rates().initial) + outlying(np.arange(1001)))
    found = pf.static_log_likelihood(model, [Observation(0, status="infected", log_likelihood=outlying)])
    assert found == pytest.approx(truth, abs=1e-9) and found > -440


def homogeneous(kind, size):
    return kind(np.ones(size), -2.5, 0.5, -1.2)


@pytest.mark.parametrize("kind", [SIS, SIR])
def test_the_backward_filter_is_the_true_one_for_identical_agents(kind):
    model, counts = homogeneous(kind, 5), [1, None, 3, 1, 2]
    exact, observations = Exact(model), reports(model, counts, detection=0.7)
    flow = Settings("controlled").flow(problem_of(model, observations, None), {})
    index = flow.grouping.place[exact.x, np.arange(5)].sum(axis=1)
    for time, truth in enumerate(exact.later(exact.emissions(counts, 0.7))):
        np.testing.assert_allclose(
            np.exp(flow.backward.log_future(time)[index]), truth / truth.max(), atol=1e-6
        )
    assert pf.replicate(model, observations, 5, method="controlled", n_particles=2, seed=1).variance < 1e-10


def by_counts(kind, size, counts, detection):
    """The forward algorithm on (susceptible, infected), for `homogeneous`."""
    initial, infection, recovery = (rate[0] for rate in homogeneous(kind, size).rates())
    n, total = np.arange(size + 1), 0.0
    belief = np.zeros((size + 1, size + 1))
    belief[size - n, n] = stats.binom.pmf(n, size, initial)
    for y in counts:
        belief *= 1 if y is None else stats.binom.pmf(y, n, detection)
        total, now, belief = total + np.log(belief.sum()), belief / belief.sum(), np.zeros_like(belief)
        for i in np.flatnonzero(now.sum(axis=0) > 1e-25):
            staying, caught = (
                stats.binom.pmf(n[: i + 1], i, 1 - recovery),
                stats.binom.pmf(n, n[:, None], infection * i / size),
            )
            for s in np.flatnonzero(now[:, i] > 1e-25):
                new = n[: s + 1, None]
                infected = new + n[: i + 1]
                where = (s - new if kind is SIR else size - infected), infected
                np.add.at(belief, where, now[s, i] * caught[s, : s + 1, None] * staying)
    return total


@pytest.mark.parametrize("backward", ["exact", "translated-poisson"])
@pytest.mark.parametrize("detection", [0.7, 1.0])
@pytest.mark.parametrize("kind", [SIS, SIR])
def test_an_interpolated_guide_is_unbiased_and_close(kind, detection, backward):
    model, counts = homogeneous(kind, 70), [5, None, 10, 17, None, 19, 15]
    options = {"method": "controlled", "n_particles": 8, "backward": backward, "seed": 1, "jobs": 1}
    runs = pf.replicate(model, reports(model, counts, detection=detection), 32, **options)
    assert (
        abs(z_score(runs.log_likelihoods, by_counts(kind, 70, counts, detection))) < 4.5
        or runs.variance < 1e-10
    )
    assert runs.log_likelihood == pytest.approx(by_counts(kind, 70, counts, detection), abs=0.15)
    assert runs.variance < (1e-3 if backward == "exact" else 0.1)


def test_clusters_separate_unlike_agents():
    model = SIS(np.tile([-2.0, 0.0, 2.0], 4), 0.0, 1.0, -1.0)
    labels = cluster_agents(model.rates(), 5)
    assert len(set(labels)) == 3 and np.all(labels.reshape(4, 3) == labels[:3])
    log_reports = stats.binom.logpmf([[3], [5], [2]], range(13), 0.7)
    assert BackwardFilter(model.rates(), False, log_reports, "clustered", 3).log_future(0).shape == (5**3,)


@pytest.mark.parametrize("kind", [SIS, SIR])
def test_a_seed_fixes_every_bit_however_memory_is_laid_out(kind):
    model, clutter, results = tiny(kind, 12), [], set()
    observations = reports(model, [3, 4, 5, 2], detection=0.7)
    for size in range(1, 40):
        clutter.append([np.empty(size % 17 + extra) for extra in range(8, 14)][::2])
        results.add(pf.filter(model, observations, "controlled", 9, seed=1).increments.tobytes())
    assert len(results) == 1
