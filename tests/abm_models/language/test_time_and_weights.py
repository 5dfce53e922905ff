"""Time, real weights, competing hazards and starts with a quota, from the language to each method."""

import itertools
import math
import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import sparse, stats

import pf
import polyabm
from abm_models import (
    Exactly,
    Fixed,
    Model,
    ModelError,
    Observation,
    Sensor,
    competing,
    log_probability,
    simulate,
)
from abm_models.language import simulation
from abm_models.language.compiled.sensing import sensing_of
from abm_models.language.states import StateSpace
from abm_models.language.structure import source_of, structure_of
from polyabm.assimilation.boundary import Conservation
from polyabm.assimilation.window import restarted
from tests.abm_models.language.plots import DISTANCE, Pairs, Rota, Row, with_rule, with_sensor
from tests.polyabm.sampler.enumeration import Exact, assert_matches

SEEN = [Observation(1, 1, plant=0, status="I", detection=0.8), Observation(3, 2, status="I")]
HERD = StateSpace({"pen": 2, "animal": 3, "status": ["S", "I", "R"]})


def test_competing_hazards_share_the_chance_of_leaving():
    chances = competing("wait", a=np.array([0.0, 1.0]), b=np.array([0.0, 3.0]))
    assert chances["wait"] == pytest.approx([1, math.exp(-4)])
    assert chances["b"] == pytest.approx([0, 0.75 * (1 - math.exp(-4))])
    with pytest.raises(ModelError, match="remainder to 'stay'"):
        competing(stay=1)


def test_a_weighted_sensor_reads_along_its_row():
    weights = np.arange(16.0).reshape(4, 4) / 3
    listed = (np.tile(weights.ravel() / 2, 2), tuple(np.tile(np.indices((4, 4)).reshape(2, -1), 2)))
    for given in (weights, weights.tolist(), sparse.csc_matrix(weights), sparse.coo_array(weights), listed):
        structure = structure_of(with_sensor(lambda m, ill, w=given: Sensor.weighted(ill, w, over="plant")))
        sensed = structure.sense(np.array([[1, 0, 0, 2, 5, 0, 0, 1]]), np.zeros(8, dtype=int), np.arange(8))
        assert sensed[:, 0] == pytest.approx(np.repeat(weights @ [0, 2, 0, 1], 2))


def test_a_total_can_be_grouped_by_name():
    named = structure_of(with_sensor(lambda m, ill: Sensor.total(ill, 2, by="plant").where(~ill)))
    labelled = structure_of(
        with_sensor(lambda m, ill: Sensor.total(ill, 2, by=np.arange(8) // 2).where(~ill))
    )
    assert (named.forms != labelled.forms).nnz == 0 and named.untabulable == "the rule changes with time"
    assert np.array_equal(named.form_of, labelled.form_of) and np.array_equal(named.caps, labelled.caps)


@pytest.mark.parametrize(
    ("weights", "over", "message"),
    [
        (np.eye(4) - 0.5, "plant", "row 0, column 1 is -0.5"),
        (sparse.csr_array(np.diag([1, np.nan, 1, 1])), "plant", "row 1, column 1 is nan"),
        (DISTANCE, "plant", "row 0, column 0 is inf"),
        (np.ones((4, 3)), "plant", r"shape \(4, 3\), but 'plant' has 4 labels"),
        (np.ones(4), "plant", r"shape \(4,\)"),
        (([1.0], ([0], [4])), "plant", "from 0 to 3"),
        (np.eye(4) * 1j, "plant", "real numbers"),
        (np.eye(4), "plants", "no coordinate.*'plant'"),
    ],
)
def test_bad_weights_are_named(weights, over, message):
    with pytest.raises(ModelError, match=f"the sensor 'near'.*{message}"):
        simulate(with_sensor(lambda m, ill: Sensor.weighted(ill, weights, over)), 1)


def test_nan_at_a_reading_that_arises_is_named():
    model = with_rule(lambda m, a, x, t: np.sqrt(1 - t) * np.tanh(x) / 100)
    for run in (lambda: simulate(model, 3, 1), lambda: pf.filter(model, SEEN, seed=1)):
        with pytest.raises(ModelError, match=r"probability nan .* sensing near=[\d.]+ in step 2"):
            run()


def test_a_further_argument_with_a_default_is_not_the_time():
    class Scaled(Row):
        def rule(self, agents, sensed, scale=1):
            return {"stay": scale}

    assert not simulate(Scaled(), 3, 1).actions[..., 1:].any()


def test_a_sparse_kernel_needs_no_dense_array():
    n = 10_000
    pairs = np.repeat(np.arange(n), 4), (np.arange(n)[:, None] + [-2, -1, 1, 2]).ravel() % n

    class Field(Row):
        def states(self):
            return {"plant": n, "status": ["S", "I"]}

        def sensors(self, agents):
            weights = np.tile([2.0, 1, 1, 2], n) ** -self.power
            return {"near": Sensor.weighted(agents.status == "I", (weights, pairs), over="plant")}

    tracemalloc.start()
    try:
        assert simulate(Field(), 2, 1).occupancy[0, :, 1].sum() == 1
        assert sorted(sensing_of(Field(), ["power"], 2).weights(Field(power=1.0))) == [0.5, 1]
        assert tracemalloc.get_traced_memory()[1] < n * n / 2
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("model", [Row(), Rota()])
def test_log_probability_agrees_with_enumeration(model):
    trajectory = simulate(model, 3, seed=2)
    cells = np.argwhere(trajectory.occupancy)
    seen = [Observation(int(t), 1, plant=int(plant), status="SI"[status]) for t, plant, status in cells]
    assert math.exp(log_probability(model, trajectory)) == pytest.approx(Exact(model, seen, 3).evidence)


@pytest.mark.parametrize("model", [Row(), Rota()])
def test_the_filter_is_unbiased(model):
    runs = pf.replicate(model, SEEN, repeats=40, method="bootstrap", n_particles=1000, seed=1, jobs=1)
    estimates = np.exp(runs.log_likelihoods)
    allowed = 4 * estimates.std() / math.sqrt(40)
    assert abs(estimates.mean() - Exact(model, SEEN, 3).evidence) < allowed
    frozen = type("Frozen", (Rota,), {"sensors": lambda self, agents: Row.sensors(self, agents)})()
    assert abs(estimates.mean() - Exact(frozen, SEEN, 3).evidence) > allowed


def test_many_runs_at_once_use_the_compiled_rule_and_have_the_right_mean(monkeypatch):
    model, rng, n = Row(), np.random.default_rng(1), 10_000
    structure = structure_of(model)
    monkeypatch.delattr(simulation, "action_probabilities")
    occupancy = source_of(model, structure.space, 0).draw(n, rng)
    for time in range(3):
        occupancy = simulation.advance(model, structure, occupancy, None, rng, time)[0]
    expected = Exact(model, [], 3).mean[24:32]
    assert np.all(np.abs(occupancy.mean(axis=0) - expected) < 4 * np.sqrt(expected * (1 - expected) / n))


@dataclass(frozen=True)
class Clock(Model):
    """One agent, whose hand moves in the steps 1 and 4 by its rule, and in step 5 by its sensor."""

    def states(self):
        return {"hand": 9}

    def actions(self, agents):
        return {"stay": agents, "tick": agents.replace(hand=np.minimum(agents.hand + 1, 8))}

    def sensors(self, agents, time):
        return {"push": Sensor.total(np.full(9, 3 * (time == 5)))}

    def rule(self, agents, sensed, time):
        tick = (sensed.push == 3) | (time in (1, 4))
        return {"tick": tick, "stay": ~tick}

    def start(self, agents):
        return Fixed(agents.hand == 0)


def test_a_later_window_keeps_the_streams_clock():
    source = source_of(Clock(), structure_of(Clock()).space, 0)
    window = restarted(Clock(), 3, source, Conservation.of(Clock()).caps)
    assert simulate(window, 4).occupancy.argmax(axis=1).tolist() == [0, 0, 1, 2, 2]


def test_a_forecast_carries_the_clock_on():
    class Idle(Clock):
        def sensors(self, agents):
            return {}

        def rule(self, agents, sensed):
            return {"stay": 1}

    posterior = polyabm.sample(Idle(), [], steps=3, chains=2, draws=10, seed=1, jobs=1)
    future = polyabm.forecast(posterior, Clock(), 4, seed=1, jobs=1)
    assert future.data["occupancy"]["mean"].values.argmax(axis=1).tolist() == [0, 0, 0, 0, 0, 1, 2, 2]


def test_exactly_picks_each_subset_equally_often():
    a = HERD.agents()
    rest = np.select([a.status == "S", a.status == "R"], [0.75, 0.25])
    able = (a.status == "I") & ((a.pen == 0) | (a.animal > 0))
    source = Exactly(2 - a.pen, able, rest, among="animal", by="pen").resolve(HERD)
    drawn, times = np.unique(source.draw(20_000, np.random.default_rng(1)), axis=0, return_counts=True)
    herds = drawn.reshape(-1, 2, 3, 3)
    assert np.all(herds.sum(axis=3) == 1) and np.all(herds[..., 1].sum(axis=2) == [2, 1])
    expected = 0.75 ** herds[..., 0].sum(axis=(1, 2)) * 0.25 ** herds[..., 2].sum(axis=(1, 2)) / (3 * 2)
    assert expected.sum() == pytest.approx(1) and stats.chisquare(times, 20_000 * expected).pvalue > 1e-3
    assert np.exp([source.log_probability(counts) for counts in drawn]) == pytest.approx(expected)
    assert source.log_probability((a.status == "S").astype(int)) == -np.inf


@pytest.mark.parametrize(("first", "second"), list(itertools.product([0, 1, 3], repeat=2)))
def test_starts_with_quotas_can_be_added(first, second):
    a = HERD.agents()
    ill, well = (a.status == "I"), (a.status == "S")
    parts = [
        Exactly(k, ill & (a.pen == p), well & (a.pen == p), "animal") for p, k in enumerate([first, second])
    ]
    source = (parts[0] + parts[1]).resolve(HERD)
    drawn = source.draw(20, np.random.default_rng(1))
    assert np.all(drawn.reshape(20, 2, 3, 3).sum(axis=2) == [[3 - k, k, 0] for k in (first, second)])
    assert math.exp(-source.log_probability(drawn[0])) == pytest.approx(
        math.comb(3, first) * math.comb(3, second)
    )


def test_a_wrong_quota_is_named():
    a = HERD.agents()
    ill, well = a.status == "I", a.status == "S"
    for start, message in [
        (Exactly(4, ill, well, "animal", "pen"), "more than its group has"),
        (Exactly(1, ill, well, "animal"), "sums to 2.*tells members apart"),
        (Exactly(1, ill, well & (a.animal > 0), "animal", "pen"), "no state in `rest`"),
        (Exactly(a.animal, ill, well, "animal", "pen"), "several counts"),
        (Exactly(1, ill, ill, "animal", "pen"), "both chosen and rest"),
        (Exactly(1, ill, well, "cow", "pen"), "no coordinate"),
    ]:
        with pytest.raises(ModelError, match=message):
            start.resolve(HERD)


@pytest.mark.parametrize("moves", ["auto", "flips"])
def test_the_sampler_keeps_a_quota(moves):
    options = {"draws": 1500, "seed": 1, "jobs": 1, "keep_trajectories": True, "moves": moves}
    seen = [SEEN[0], Observation(2, 1, status="I")]
    posterior = polyabm.sample(Pairs(), seen, steps=2, **options)
    assert_matches(Exact(Pairs(), seen, 2), posterior)
    assert len(posterior.data["observed_data"]["count"]) == 2


def test_the_size_of_a_quota_cannot_be_sampled():
    class Seeded(Pairs):
        def start(self, agents):
            return Exactly(round(self.power), agents.status == "I", agents.status == "S", "plant")

    with pytest.raises(ModelError, match="changes the count"):
        polyabm.sample(Seeded(), [], steps=1, priors={"power": stats.uniform(1, 2)}, jobs=1)
