"""Every method gives the exact answer for tests with false positives, though their detection be 1."""

import itertools

import numpy as np
import pytest
from scipy import stats

import pf
import polyabm
from abm_models import SIS, ModelError, Observation, Observations
from polyabm.assimilation import ledger
from tests.abm_models.observations.test_misclassified import Pens

HERD = SIS(np.ones(2), [-1.0], [0.5], [-0.5])
ILL = np.array(list(itertools.product([0, 1], repeat=6))).reshape(-1, 3, 2)


def seen(rate):
    return [
        Observation(0, 1, agent=0, status="infected", false_positive=rate),
        Observation(1, 1, agent=1, status="infected", detection=0.7, false_positive=rate),
        Observation(1, 1, agent=0, status="infected", detection=0.7, false_positive=0.05),
        Observation(2, 2, status="infected", false_positive=rate),
    ]


def weights(rate):
    """The probability of each history together with those results."""
    initial, infection, recovery = (each[0] for each in HERD.rates())
    up = np.where(ILL, 1 - recovery, infection * ILL.mean(axis=2, keepdims=True))
    up = np.concatenate([np.full((len(ILL), 1, 2), initial), up[:, :-1]], axis=1)
    right, wrong = np.array([[1, 1], [0.7, 0.7], [1, 1]]), np.array([[rate, 1], [0.05, rate], [rate, rate]])
    return (np.where(ILL, up, 1 - up) * np.where(ILL, right, wrong)).prod(axis=(1, 2))


def populations(rate):
    return weights(rate) @ ILL.sum(axis=2) / weights(rate).sum()


def errors(posterior, times, rate):
    rows = posterior.summary().loc[[f"population[{time}, infected]" for time in times]]
    return np.abs(rows["mean"] - populations(rate)[times]) / rows["mcse_mean"]


@pytest.mark.parametrize("method", ["bootstrap", "alive", "auxiliary", "controlled"])
def test_filters(method):
    runs = pf.replicate(HERD, seen(0.3), repeats=40, method=method, n_particles=1000, seed=1, jobs=1)
    estimates = np.exp(runs.log_likelihoods)
    assert abs(estimates.mean() - weights(0.3).sum()) < 4 * stats.sem(estimates)
    assert abs(estimates.mean() - weights(0.2).sum()) > 8 * stats.sem(estimates)


@pytest.mark.parametrize("moves", ["auto", "flips"])
def test_the_sampler(moves):
    posterior = polyabm.sample(HERD, seen(0.3), 2, moves=moves, chains=2, seed=1, jobs=1)
    assert errors(posterior, [0, 1, 2], 0.3).max() < 4 < errors(posterior, [0, 1, 2], 0.05).max()


def test_an_unknown_rate_and_its_predictions():
    priors, grid = {"fp": stats.uniform(0, 0.5)}, np.linspace(0.0005, 0.4995, 500)
    posterior = polyabm.sample(HERD, seen("fp"), 2, priors=priors, chains=2, draws=400, seed=1, jobs=1)
    row = posterior.summary().loc["fp"]
    assert (
        abs(row["mean"] - np.average(grid, weights=[weights(x).sum() for x in grid])) < 4 * row["mcse_mean"]
    )
    check = polyabm.check_predictions(posterior, HERD, seen("fp")[-1:], seed=1, jobs=1)
    ill = posterior.data["posterior/population"].sel(time=2, status="infected").to_numpy()
    expected = (ill + (2 - ill) * posterior.parameters["fp"]).mean()
    assert abs(check.table["mean"][0] - expected) < 4 * np.sqrt(0.5 / ill.size)


def test_a_stream_keeps_the_groups_size_through_its_file_and_windows(tmp_path):
    tests = [Observation(time, 3, pen=0, status="I", false_positive=0.1) for time in (1, 2, 3)]
    given = Observations(Pens(), tests)
    assert [o.noise for o in ledger.decode(*ledger.encode(given, given.space))] == [o.noise for o in given]
    stream = polyabm.Assimilation(
        Pens(), window=1, lag=1, scheme="poisson", chains=2, draws=50, seed=1, jobs=1
    )
    ill = stream.update(tests).data["occupancy/mean"].sel(time=3, pen=0, status="I")
    assert 2 < ill <= 3


def test_a_parameter_may_not_change_the_groups_size():
    tests = Observations(Pens(), [Observation(1, 3, pen=0, status="I", false_positive=0.1)])
    with pytest.raises(ModelError, match="changes the number of agents"):
        pf.filter(Pens(), tests, parameters={"size": 5}, seed=1)
