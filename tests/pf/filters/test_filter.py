"""`pf.filter` and its outputs: simulators, any model, zero likelihoods, states and bad input."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pf
from abm_models import (
    SIR,
    SIS,
    InputError,
    LimitError,
    Model,
    ModelError,
    Observation,
    Poisson,
    PredatorPrey,
    Simulator,
    observe,
    simulate,
)
from abm_models.language import structure
from pf.filters.particles import Genealogy
from pf.filters.problems import problem_of
from tests.pf.exact import Exact, reports, sparse_network, tiny, z_score


@dataclass(frozen=True)
class Walk(Simulator):
    """A Gaussian random walk with drift, seen with unit noise."""

    drift: float = 0.3

    def start(self, n_particles, rng):
        return {"place": rng.normal(size=n_particles)}

    def step(self, states, time, rng):
        states["place"] += rng.normal(self.drift, 1, len(states["place"]))
        return states

    def log_density(self, states, observation, time):
        return -0.5 * ((states["place"] - observation) ** 2 + np.log(2 * np.pi))

    def observe(self, states, time, rng):
        return rng.normal(states["place"])


WALK = np.array([0.5, np.nan, 1.9, 0.7, 2.6])
SEEN = np.flatnonzero(~np.isnan(WALK))
COVARIANCE = 1.0 + np.minimum.outer(range(8), range(8))  # of the walk's places
OF_DATA = COVARIANCE[np.ix_(SEEN, SEEN)] + np.eye(len(SEEN))


@pytest.mark.parametrize("method", ["bootstrap", "alive"])
def test_a_simulator_against_the_gaussian_closed_form(method):
    truth = stats.multivariate_normal.logpdf(WALK[SEEN], 0.3 * SEEN, OF_DATA)
    runs = pf.smooth(Walk(), WALK, 400, method=method, n_particles=20, seed=1, jobs=1)
    assert abs(z_score(runs.log_likelihoods, truth)) < 4 and np.all(runs.increments[:, 1] == 0)
    mean = 0.3 * np.arange(5) + COVARIANCE[:5, SEEN] @ np.linalg.solve(OF_DATA, WALK[SEEN] - 0.3 * SEEN)
    assert (
        np.all(np.abs(runs.mean["place"] - mean) < 4 * runs.error["place"])
        and runs.error["place"].max() < 0.04
    )


def test_each_form_of_a_simulators_data_gives_the_same_run():
    table = pd.DataFrame({"time": SEEN, "y": WALK[SEEN]})
    forms = [
        list(WALK),
        [0.5, None, 1.9, 0.7, 2.6],
        dict(zip(SEEN, WALK[SEEN], strict=True)),
        pd.Series(WALK),
        table.set_index("time")["y"],
    ]
    expected = pf.filter(Walk(), WALK, seed=1).log_likelihood
    assert [pf.filter(Walk(), form, seed=1).log_likelihood for form in forms] == [expected] * 5
    walk = Walk()
    by_rows = Simulator.from_functions(
        walk.start, walk.step, lambda x, row, t: walk.log_density(x, row["y"], t)
    )
    for form in (table, table.set_index("time"), table.rename(columns={"time": "Time "})):
        assert pf.filter(by_rows, form, seed=1).log_likelihood == expected
    with pytest.raises(InputError, match="whole numbers"):
        pf.filter(by_rows, table.assign(time=pd.date_range("2020-01-01", periods=4)))


@pytest.mark.parametrize(
    ("step", "density", "message"),
    [
        (lambda x, t, rng: x, lambda x, y, t: np.where(t == 3, np.nan, x), "gave nan at time 3"),
        (lambda x, t, rng: x, lambda x, y, t: np.zeros((len(x), 2)), "one number for each"),
        (lambda x, t, rng: None, lambda x, y, t: x, "the step from time 0 must return an array"),
    ],
)
def test_a_simulators_faults_are_named(step, density, message):
    with pytest.raises(ModelError, match=message):
        pf.filter(Simulator.from_functions(lambda n, rng: np.zeros(n), step, density), WALK, "bootstrap")


@dataclass(frozen=True)
class Immigration(Model):
    """Many agents in one state, who die and arrive."""

    def states(self):
        return {"place": 1}

    def actions(self, agents):
        return {"stay": agents, "die": []}

    def rule(self, agents, sensed):
        return {"stay": 0.6, "die": 0.4}

    def start(self, agents):
        return Poisson(25)

    def arrivals(self, agents, time):
        return Poisson(10 * time)


def test_a_model_with_arrivals_and_crowded_states():
    # Poisson numbers stay Poisson under thinning, and the dead are independent of the living.
    rows = [Observation(1, 9, action="die"), Observation(2, 15, detection=0.5)]
    truth = stats.poisson.logpmf(9, 25 * 0.4) + stats.poisson.logpmf(15, 0.5 * (25 * 0.6 + 20))
    runs = pf.replicate(Immigration(), rows, 60, method="bootstrap", n_particles=500, seed=1, jobs=1)
    assert abs(z_score(runs.log_likelihoods, truth)) < 4 and runs.standard_error < 0.025


def test_auto_says_what_it_chose():
    model = PredatorPrey(size=5, start_density=0.2)
    run = pf.filter(model, observe(simulate(model, 3, 1), 0.1, seed=1), n_particles=40, seed=1)
    assert (run.method, run.failure) == ("alive", None) and "lost every particle" in repr(run)
    assert run.tries.max() > 40 and run.smoothed().dims == ("time", "species", "y", "x")
    model = tiny(SIS)
    run = pf.filter(model, reports(model, [1, None, None, 4], detection=0.9), seed=1)
    assert run.method == "controlled" and "auxiliary" in run.reason and "controlled" in run._repr_html_()


@pytest.mark.parametrize("method", ["bootstrap", "alive", "auxiliary", "controlled"])
@pytest.mark.parametrize(
    ("model", "counts", "detection", "time"),
    [
        (tiny(SIS), [1, 1, 5, 1], 0.7, 2),
        (tiny(SIS), [1, 0, None, 1], 1.0, 3),
        (tiny(SIR), [3, 1, 3], 1.0, 2),
        (tiny(SIS, 5, nx.cycle_graph(5)), [1, 4], 1.0, 1),
        (tiny(SIR), [1], 0.0, 0),
    ],
    ids=["too many", "extinct", "too few susceptible", "too few contacts", "blind"],
)
def test_impossible_data(model, counts, detection, time, method):
    run = pf.filter(model, reports(model, counts, detection=detection), method, 50, seed=1)
    assert run.log_likelihood == -np.inf and (run.failure.kind, run.failure.time) == ("impossible", time)
    assert f"time {time}" in repr(run) and not np.isnan([run.increments, run.ess]).any()
    with pytest.raises(InputError, match="impossible"):
        run.smoothed()


def test_collapse_is_told_from_impossibility():
    model = SIS(np.ones(100), -2.0, -1.0, -1.0)
    observations = reports(model, [10, 90, 5], detection=0.9)
    for method in ("bootstrap", "alive"):
        failure = pf.filter(model, observations, method, 10, seed=1).failure
        assert (failure.kind, failure.time) == ("collapse", 1) and "the data are possible" in failure.message
    assert -600 < pf.filter(model, observations, "controlled", 10, seed=1).log_likelihood < -200
    model = PredatorPrey(size=4)
    gone = [Observation(0, 0, species="prey"), Observation(2, 1, species="prey")]
    assert pf.filter(model, gone, "bootstrap", seed=1).failure.kind == "impossible"
    assert (
        pf.filter(model, [Observation(0, 16, species="prey")], "bootstrap", seed=1).failure.kind == "collapse"
    )


@pytest.mark.parametrize(
    "model", [tiny(SIS, 5, sparse_network()), tiny(SIR, 5), PredatorPrey(size=3, start_density=0.2)], ids=type
)
def test_data_that_happened_are_never_refuted(model):
    for seed in range(12):
        history = simulate(model, 4, seed)
        kind, labels = history.space.kind, history.space.labels[history.space.kind]
        totals = history.to_frame().groupby(["time", kind])["count"].sum()
        rows = [
            Observation(t, totals.get((t, k), 0), **{kind: k}) for t in range(5) for k in labels[seed % 2 :]
        ]
        rows += observe(history, 0.5, seed=seed)
        assert problem_of(model, rows, None).refutation(model, {}) is None


@pytest.mark.parametrize("method", ["bootstrap", "alive", "auxiliary", "controlled"])
@pytest.mark.parametrize("kind", [SIS, SIR])
def test_states_against_forward_backward(kind, method):
    model, counts = tiny(kind, 5, sparse_network()), [1, None, 2, 1]
    exact, observations = Exact(model), reports(model, counts, detection=0.7)
    emissions = exact.emissions(counts, 0.7)
    (filters, increments), smoothed = (
        exact.forward(emissions),
        exact.infection_probabilities(exact.smoothed(emissions)),
    )
    run = pf.filter(model, observations, method, 20_000, seed=1)
    bound = 4.5 * 0.5 / np.sqrt(run.ancestors().min())
    assert bound < 0.06
    assert np.abs(run.infection_probabilities(False) - exact.infection_probabilities(filters)).max() < bound
    assert np.abs(run.infection_probabilities() - smoothed).max() < bound
    paths = run.trajectories(20_000, seed=1)
    assert np.abs(paths.sel(status="infected").mean("draw") - smoothed).max() < 1.5 * bound
    assert np.all(exact.step[tuple(exact.index(paths.values.argmax(axis=3)[:, t]) for t in (1, 2))] > 0)
    assert run.increments.sum() == run.log_likelihood and np.all((run.ess >= 1) & (run.ess <= 20_000.001))
    if method != "controlled":
        np.testing.assert_allclose(run.increments, increments, atol=0.05)


def test_a_pruned_genealogy_keeps_every_path():
    rng, whole, pruned = np.random.default_rng(0), Genealogy(), Genealogy(roomy_bytes=1000)
    for _ in range(200):
        generation = rng.random(30), rng.integers(30, size=30)
        whole.add(*generation)
        pruned.add(*generation)
    assert np.array_equal(whole.paths(np.arange(30)), pruned.paths(np.arange(30)))
    assert pruned._bytes < whole._bytes / 5


def test_a_large_population_builds_no_tables():
    model = SIR(np.ones(100_000), -3.0, 0.0, -1.0)
    run = pf.filter(model, reports(model, [3800, 4600, 5500], detection=0.8), n_particles=8, seed=1)
    assert run.method == "auxiliary" and np.isfinite(run.log_likelihood)
    assert id(model) not in structure._structures
    with pytest.raises(LimitError, match="auxiliary"):
        pf.filter(model, reports(model, [3800, 4600], detection=0.8), "controlled")
    with pytest.raises(LimitError, match="particles"):
        pf.filter(model, [], "bootstrap", 10**9)


def test_replicates_are_the_same_on_threads_and_processes():
    model = tiny(SIR, 5, sparse_network())
    arguments = model, reports(model, [1, 2, 1], detection="rho"), 40
    options = {"parameters": {"rho": 0.7}, "n_particles": 10, "seed": 5}
    serial = pf.replicate(*arguments, jobs=1, **options).increments
    assert np.array_equal(serial, pf.replicate(*arguments, jobs=2, **options).increments)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert np.array_equal(serial, pf.replicate(*arguments, executor=pool, **options).increments)


def test_a_surface_matches_the_exact_one_and_results_draw_and_pickle():
    model, counts = tiny(SIS), [1, 2, 3, 1]
    observations, grid = (
        reports(model, counts, detection="rho"),
        {"rho": [0.3, 0.6, 0.9], "beta_recovery[0]": [-2, 1]},
    )
    found = pf.surface(model, observations, grid, 4, method="controlled", n_particles=2000, seed=1, jobs=1)
    for rho, beta, estimate in found.to_frame().itertuples(index=False):
        exact = Exact(SIS(model.covariates, model.beta_initial, model.beta_infection, [beta, -1]))
        assert estimate == pytest.approx(exact.log_likelihood(exact.emissions(counts, rho)), abs=0.04)
    assert found.best == {"rho": 0.6, "beta_recovery[0]": -2}
    run = pickle.loads(pickle.dumps(pf.filter(model, observations, seed=1, parameters=found.best)))
    assert [len(figure.axes) for figure in (found.plot(), run.plot())] == [2, 5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "controled"}, "did you mean 'controlled'"),
        ({"n_particles": 0}, "n_particles must be a whole number"),
        ({"n_particles": None}, "n_particles must be a whole number"),
        ({"ess_threshold": 100}, "ess_threshold must be from 0"),
        ({"method": "bootstrap", "clusters": 2}, "options of method='controlled'"),
        ({"steps": 1}, "out of range"),
        ({"parameters": {"beta_infecton[0]": 1}}, "did you mean 'beta_infection'"),
        ({"parameters": [0.5]}, "must map names to numbers"),
        ({"model": SIS}, "call it to make one"),
        ({"observations": "counts.csv"}, "read_observations"),
        ({"model": Walk(), "observations": WALK, "method": "auxiliary"}, "use method='bootstrap'"),
    ],
)
def test_bad_arguments(options, message):
    model = tiny(SIS)
    with pytest.raises(InputError, match=message):
        pf.filter(**{"model": model, "observations": reports(model, [1, 1, 1])} | options)
