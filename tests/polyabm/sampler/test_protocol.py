"""Every registered move passes the harness; a new one needs one class and one name; a wrong one is caught."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from abm_models import InputError, Observation
from polyabm.sampler import moves
from polyabm.sampler.moves.protocol import Move, Mover
from polyabm.sampler.parameters import Updater
from tests.polyabm.sampler.access import exact_counts, sampler_for
from tests.polyabm.sampler.enumeration import assert_matches
from tests.polyabm.sampler.harness import check_mixture, check_move
from tests.polyabm.sampler.problems import CASES, LOCAL, Case, Contagion, Ring, each_case

HARD = (
    "predator-prey",
    "crowded, Fermionic",
    "actions",
    "arrivals",
    "exact totals",
    "two sensors",
    "contagion",
)
TWO_MODES = Case(Contagion(3), [Observation(0, 1, status="ill"), Observation(2, 3, status="ill")], 2)


@each_case(*HARD)
@pytest.mark.parametrize("move", moves.MOVES, ids=lambda move: move.name)
def test_each_move_alone(move, case):
    if reason := move(sampler_for(case).target, True).declines():
        pytest.skip(reason)
    assert not check_move(case, [move.name], units=100 if move.name == "flips" else 4)


@pytest.mark.parametrize("case", [CASES["paper's example"], CASES["fractions"], TWO_MODES])
def test_lineages_with_flips_reach_the_whole_posterior(case):
    assert not check_mixture(case, LOCAL, n_draws=8000 if case is TWO_MODES else 4000)


class LastStep(Move):
    """Draws the last step afresh from the rule, and accepts it by the likelihood. It reads only rows."""

    name, purpose, power = "last step", "it is simple", 1.0
    knows = frozenset(["sensors", "births", "deaths", "counts of actions"])

    def prepare(self, settings, conditions):
        return partial(LastStepMover, self.target, self.power)


class LastStepMover(Mover):
    def __init__(self, target, power):
        self.target, self.power = target, power

    def log_likelihood(self, position):
        return self.target.observations.log_likelihood(
            self.target.layout.trajectory(self.target.model, position.counts)
        )

    def redrawn(self, rows, free, rng):
        target, time = self.target, self.target.steps - 1
        occupancy = np.bincount(*rows[rows[:, 0] == time][:, [1, 3]].T, target.structure.space.size).astype(
            int
        )
        states = np.flatnonzero(occupancy)
        readings = target.structure.sense(occupancy[None], 0 * states, states)
        chances = np.exp(self.power * target.log_rule(states, readings, time, free))
        taken = rng.multinomial(occupancy[states], chances / chances.sum(axis=1, keepdims=True))
        children = target.outcomes(states)
        final = np.bincount(children.ravel() + 1, taken.repeat(children.shape[2]), 1)[1:].astype(int)
        new = [(time, states[i], action, taken[i, action]) for i, action in np.argwhere(taken)]
        new += [(time + 1, state, -1, final[state]) for state in np.flatnonzero(final)]
        return np.array([*rows[rows[:, 0] < time], *new], dtype=int).reshape(-1, 4)

    def step(self, position, rng, n_units):
        for _ in range(n_units):
            rows, before = position.rows, self.log_likelihood(position)
            position.rows = self.redrawn(rows, position.free, rng)
            if not self.log_likelihood(position) - before > -rng.exponential():
                position.rows = rows


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setattr(moves, "MOVES", [*moves.MOVES, LastStep])


SHORT = Case(Ring(density=0.8), [Observation(1, 1, site=0, detection=0.6)], 1)


def test_a_new_move_joins_the_mixture_and_the_summary(registered):
    assert not check_move(SHORT, ["last step"], units=1, n_chains=500)
    posterior = SHORT.sample(moves="auto", draws=400, warmup=20, thin=4, keep_trajectories=True)
    assert_matches(SHORT.exact, posterior)
    shares = posterior.moves
    assert list(shares.index) == ["lineages", "flips", "last step"] and "last step" in repr(posterior)
    assert (shares[["time_share", "change_share"]] > 0).all(axis=None)
    assert shares[["time_share", "change_share"]].sum().tolist() == pytest.approx([1, 1])


def test_the_harness_catches_each_kind_of_fault(registered, monkeypatch):
    def faults(check, **options):
        return " ".join(check(SHORT, ["last step"], units=1, **options))

    assert ", not " in faults(check_mixture, n_draws=500)  # it never changes the start
    with monkeypatch.context() as patch:
        patch.setattr(LastStep, "power", 4.0)
        assert ", not " in faults(check_move, n_chains=500)
    monkeypatch.setattr(LastStepMover, "log_likelihood", lambda *_: 0.0)
    assert "outside the polyhedron" in faults(check_move, n_chains=100)
    monkeypatch.setattr(LastStepMover, "step", lambda *_: None)
    assert "0% of the draws moved" in faults(check_move, n_chains=100)


def test_a_move_declines_what_it_does_not_know(registered):
    case = CASES["arrivals"]
    assert "last step" not in [move.name for move in sampler_for(case).moves]
    with pytest.raises(
        InputError, match="moves='last step' does not apply here: they cannot handle arrivals"
    ):
        case.sample(moves=["flips", "last step"])


def test_lineages_alone_build_no_basis_and_say_what_they_lack(monkeypatch):
    monkeypatch.setattr("polyabm.sampler.moves.flips.compile_problem", None)
    posterior = CASES["binomial"].sample(moves=["lineages"], draws=20, warmup=10)
    assert list(posterior.moves.index) == ["lineages"] and "Flips were left out" in repr(posterior.verdict)


@each_case("predator-prey", "two sensors")
def test_watchers_are_the_states_whose_readings_change(case):
    target = sampler_for(case).target
    states = np.arange(target.structure.space.size)
    for state in states:
        readings = target.structure.sense((states == state)[None].astype(int), 0 * states, states)
        assert target.watchers(state).tolist() == np.flatnonzero(readings.any(axis=1)).tolist()


@each_case("arrivals", "twins", "no steps")
def test_rows_are_sorted_and_hold_the_whole_trajectory(case):
    target = sampler_for(case).target
    for counts in exact_counts(case, 20, np.random.default_rng(0)):
        rows = target.layout.rows(counts)
        assert rows.tolist() == sorted(rows.tolist()) and rows[:, 3].all()
        assert np.array_equal(target.layout.counts(rows, target.structure), counts)


class Oracle(Move):
    """Draws from the enumerated posterior, and the parameter, which nothing reads, from its prior."""

    name, purpose, knows, draws_exactly = "oracle", "it knows", LastStep.knows, True

    def find_start(self, rng, free, deadline):
        return exact_counts(SHORT, 1, rng)[0].astype(np.int32)

    def prepare(self, settings, conditions):
        return OracleMover


class OracleMover(Mover):
    def step(self, position, rng, n_units):
        position.counts[:], position.free = exact_counts(SHORT, 1, rng)[0], rng.normal(size=1)


def test_a_move_that_draws_exactly_runs_alone_and_without_tables(monkeypatch):
    exact_counts(SHORT, 1, np.random.default_rng(0))
    monkeypatch.setattr(moves, "MOVES", [Oracle, *moves.MOVES])
    monkeypatch.setattr("polyabm.sampler.target.target.build_problem", None)
    monkeypatch.setattr(Updater, "__call__", None)
    seen = [*SHORT.observations, Observation(0, 0, weights=0, noise="poisson", detection="idle")]
    posterior = Case(SHORT.model, seen, 1).sample(
        priors={"idle": stats.uniform()}, moves="auto", draws=300, warmup=10, thin=1, keep_trajectories=True
    )
    assert_matches(SHORT.exact, posterior)
    assert list(posterior.moves.index) == ["oracle"] and posterior.parameters["idle"].std() > 0.1
    with pytest.raises(InputError, match="needs no other"):
        SHORT.sample(moves=["oracle", "flips"])
