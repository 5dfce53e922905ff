"""Draws of whole paths, against enumeration."""

import copy
import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytest
from scipy import sparse, stats

import abm_models as abm
import polyabm
from abm_models import InputError, ModelError, Observation, Sensor, competing
from abm_models.runtime.convergence import measure
from polyabm.sampler.moves.paths import evidence
from polyabm.sampler.moves.paths.move import PathDraws
from polyabm.sampler.moves.protocol import Conditions, Position
from polyabm.sampler.target import Target
from tests.polyabm.sampler.access import exact_counts, sampler_for, with_roots
from tests.polyabm.sampler.enumeration import Exact, assert_matches, discrepancies
from tests.polyabm.sampler.harness import check_mixture, check_move
from tests.polyabm.sampler.problems import CASES, Case, Contagion, odd


@dataclass(frozen=True)
class SEIR(abm.Model):
    """Named animals in pens, which all sense their pen's infectious ones."""

    pens: int = 1
    animals: int = 3
    beta: float = 0.7
    spark: float = 0.0
    cap: int | None = None

    def states(self):
        return {"pen": self.pens, "animal": self.animals, "status": list("SEIR")}

    def actions(self, agents):
        moves = {"infection": "E", "onset": "I", "removal": "R"}
        return {"stay": agents} | {name: agents.replace(status=status) for name, status in moves.items()}

    def sensors(self, agents):
        return {"ill": Sensor.total(agents.status == "I", by="pen", cap=self.cap)}

    def rule(self, agents, sensed):
        return competing(
            infection=np.where(agents.status == "S", self.spark + self.beta * sensed.ill, 0),
            onset=0.9 * (agents.status == "E"),
            removal=0.5 * (agents.status == "I"),
        )

    def start(self, agents):
        return abm.OneOf(
            np.select([agents.status == s for s in "SEI"], [0.6, 0.1, 0.3]), by=["pen", "animal"]
        )


@dataclass(frozen=True)
class IndexCase(SEIR):
    def start(self, agents):
        return abm.Exactly(1, agents.status == "I", agents.status == "S", among="animal", by="pen")


@dataclass(frozen=True)
class Row(abm.Model):
    """Plants in a row, under a power of distance. Those that are ill may recover."""

    power: float = 1.5
    spark: float = 0.05
    alpha: float = 0.6
    recovery: float = 0.3
    places: Any = (0.0, 1.0, 1.7, 3.5)
    cap: int | None = None
    reach: float = np.inf

    def states(self):
        return {"plant": len(self.places), "status": ["S", "I"]}

    def actions(self, agents):
        return {
            "stay": agents,
            "infection": agents.replace(status="I"),
            "recovery": agents.replace(status="S"),
        }

    def _weights(self):
        distance = np.abs(np.subtract.outer(self.places, self.places)) + np.diag([np.inf] * len(self.places))
        weights = distance**-self.power
        return weights if self.reach == np.inf else sparse.csr_array(weights * (distance < self.reach))

    def sensors(self, agents):
        return {"pressure": Sensor.weighted(agents.status == "I", self._weights(), "plant", self.cap)}

    def rule(self, agents, sensed):
        hazard = np.where(agents.status == "S", self.spark + self.alpha * sensed.pressure, 0)
        return competing(infection=hazard, recovery=self.recovery * (agents.status == "I"))

    def start(self, agents):
        ill = np.where(agents.plant == 0, 1.0, 0.2)
        return abm.OneOf(np.where(agents.status == "I", ill, 1 - ill), by="plant")


@dataclass(frozen=True)
class Lockdown(Row):
    def rule(self, agents, sensed, time):
        hazard = np.where(agents.status == "S", 2 * np.exp(-1.2 * time) * sensed.pressure, 0)
        return competing(infection=hazard, recovery=np.where((agents.status == "I") & (time == 2), 0.9, 0))


@dataclass(frozen=True)
class Meetings(Row):
    def sensors(self, agents, time):
        contacts = np.roll(np.eye(len(self.places), dtype=int), 1 + time % 2, axis=1) * (1 + time)
        return {"pressure": Sensor.weighted(agents.status == "I", contacts, "plant")}


@dataclass(frozen=True)
class Faint(Row):
    """Only the ratio of two real readings matters, and the last plant's are 1e-30 of the others'."""

    def sensors(self, agents):
        weights = self._weights() * np.array([[1], [1], [1], [1e-30]])
        marks = {"ill": agents.status == "I", "everyone": np.where(agents.status == "I", 0.5, 1.0)}
        return {name: Sensor.weighted(marked, weights, "plant") for name, marked in marks.items()}

    def rule(self, agents, sensed):
        hazard = np.where(agents.status == "S", sensed.ill / (sensed.everyone + 1e-40), 0)
        return competing(infection=hazard, recovery=self.recovery * (agents.status == "I"))


@dataclass(frozen=True)
class Herd(abm.Model):
    """Nameless agents, which share their states, die and arrive."""

    family: str = "Fixed"
    crowding: float = 0.15
    susceptible: int = 2

    def states(self):
        return {"status": ["S", "I"]}

    def actions(self, agents):
        other = agents.replace(status=np.where(agents.status == "S", "I", "S"))
        return {"stay": agents, "rest": agents, "turn": other, "die": []}

    def sensors(self, agents):
        return {"ill": Sensor.total(agents.status == "I", cap=3)}

    def rule(self, agents, sensed):
        turn = np.where(agents.status == "S", self.crowding * sensed.ill, 0.2)
        die = np.where(agents.status == "S", 0.05, 0.3)
        return {"turn": turn, "die": die, "rest": 0.1, "stay": 0.9 - turn - die}

    def start(self, agents):
        return (
            abm.Fixed([self.susceptible, 1])
            if self.family == "Fixed"
            else getattr(abm, self.family)([0.7, 0.5])
        )

    def arrivals(self, agents, time):
        return abm.Bernoulli([0.2, 0.4]) if time == 1 and self.family != "Fixed" else None


@dataclass(frozen=True)
class Untraceable(Contagion):
    def rule(self, agents, sensed):
        ail = np.where(agents.status == "ill", 0.7, [1 - 0.6 ** int(n) for n in sensed.ill])
        return {"ail": ail, "mend": 1 - ail}


def results_of(coordinate, results, **noise):
    return [Observation(t, seen, **{coordinate: who}, status="I", **noise) for t, who, seen in results]


_SWABS = results_of("animal", [(1, 0, 1), (2, 1, 0), (3, 2, 1), (3, 1, 0)], detection=0.7)
_DOUBTFUL = results_of("animal", [(1, 0, 1), (2, 1, 1), (2, 2, 0)], detection=0.8, false_positive=0.2)
_SURVEYS = results_of("plant", [(1, 1, 0), (3, 1, 1), (3, 3, 1), (2, 2, 0)])
_TOTALS = [Observation(t, n, status="I") for t, n in enumerate([2, 2, 3, 2])]
_SEEN = [Observation(2, 1, status="I", detection=0.8), Observation(1, 1, action="die", detection=0.6)]
TABLED = {
    "SEIR": Case(SEIR(), _SWABS, 3),
    "two pens and a cap": Case(
        SEIR(2, 2, spark=0.1, cap=1), [Observation(2, 1, pen=1, animal=0, status="E")], 2
    ),
    "false positives": Case(SEIR(), abm.Observations(SEIR(), _DOUBTFUL), 3),
    "an unknown index case": Case(IndexCase(), [Observation(3, 1, animal=1, status="E")], 3),
    "noisy totals and actions": Case(
        SEIR(),
        [
            Observation(2, 3, status=["E", "I"], noise="poisson"),
            Observation(1, 1, action="onset", detection=0.5),
            Observation(3, log_likelihood=odd, status="R"),
            Observation(0, 0, animal=2, action="infection"),
        ],
        3,
    ),
    "shared states and deaths": Case(Herd(), _SEEN, 3),
    "Bernoulli roots and arrivals": Case(Herd("Bernoulli"), _SEEN, 2),
    "Poisson roots": Case(Herd("Poisson"), _SEEN, 2),
    "Fermionic": Case(Herd(), _SEEN, 2, fermionic=True),
    "exact totals": Case(Contagion(), [Observation(t, 2, status="ill") for t in range(3)], 2),
    "exact totals of the nameless": Case(Herd(), [Observation(t, 1, status="I") for t in (1, 2, 3)], 3),
    "a rule that cannot be traced": Case(Untraceable(3), [Observation(2, 1, agent=2, status="ill")], 2),
}
UNTABLED = {
    "real weights": Case(Row(), _SURVEYS, 3),
    "no spark": Case(Row(spark=0.0, recovery=0.0), _SURVEYS, 3),
    "sparse and capped": Case(Row(reach=2.0, cap=1), _SURVEYS, 3),
    "a rule with time": Case(Lockdown(), _SURVEYS, 3),
    "sensors with time": Case(Meetings(), _SURVEYS, 3),
    "faint weights": Case(Faint(), _SURVEYS, 3),
    "real weights and exact totals": Case(Row(spark=0.3, recovery=0.7), _TOTALS, 3),
}


def each(cases):
    return pytest.mark.parametrize("case", cases.values(), ids=cases)


@each(
    TABLED
    | UNTABLED
    | {name: CASES[name] for name in ("two sensors", "two sensors, Fermionic", "cat and mouse")}
)
@pytest.mark.parametrize("names", [["paths"], ["paths", "lineages", "flips"]], ids=["alone", "mixed"])
def test_exact_draws_stay_exact(case, names):
    names = [name for name in names if name != "lineages" or case not in UNTABLED.values()]
    assert not check_move(case, names, units=2, n_chains=1000 if len(names) == 1 else 400)


@each(TABLED | UNTABLED)
def test_chains_of_paths_alone_find_their_starts_and_reach_the_posterior(case):
    assert_matches(
        case.exact, case.sample(moves="paths", draws=1500, warmup=20, thin=6, keep_trajectories=True)
    )


def test_a_wrong_target_fails():
    case = TABLED["SEIR"]
    wrong = Case(replace(case.model, beta=0.3), case.observations, case.steps)
    vars(wrong)["exact"] = case.exact
    assert ", not " in " ".join(check_move(wrong, ["paths"]))


def test_a_small_posterior_is_reached_whole():
    case = Case(Contagion(3), [Observation(t, 2, status="ill") for t in (0, 2)], 2)
    assert not check_mixture(case, ["paths"], units=8)


def test_without_pairs_exact_totals_block_every_path_and_warm_up_sees_it():
    case = Case(Contagion(), [Observation(t, 2, status="ill") for t in range(3)], 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(evidence, "_partners", lambda roster, _, own=evidence._partners: own(roster, []))
        assert check_move(case, ["paths"], n_chains=200)[-1] == "only 0% of the draws moved"
        shares = case.sample(moves=["paths", "flips"], draws=50, warmup=30, thin=4).moves["change_share"]
    assert shares.tolist() == [0, 1]


@pytest.mark.parametrize("truth, agrees", [(Row(), True), (Row(alpha=2.0), False)])
def test_a_sampled_exponent_and_detection_agree_with_quadrature(truth, agrees):
    observations = results_of("plant", [(1, 3, 1), (2, 1, 0), (2, 2, 0), (2, 3, 1)], detection="found")
    priors = {"power": stats.uniform(0, 4), "found": stats.uniform(0.2, 0.8)}
    nodes, weights = np.polynomial.legendre.leggauss(7)
    grid = np.stack(np.meshgrid(*(prior.ppf((nodes + 1) / 2) for prior in priors.values()))).reshape(2, -1)
    mass = [
        Exact(replace(truth, power=p), observations, 2, parameters={"found": f}).evidence for p, f in grid.T
    ]
    means = np.average(grid, axis=1, weights=np.outer(weights, weights).ravel() * mass)
    posterior = polyabm.sample(
        Row(), observations, 2, priors=priors, moves="paths", chains=2, draws=1500, thin=1, seed=1, jobs=1
    )
    draws = np.stack([posterior.parameters[name] for name in priors], axis=2)
    assert np.all(np.abs(draws.mean(axis=(0, 1)) - means) < 4.5 * measure(draws)["mcse_mean"]) == agrees


def test_starts_are_feasible_and_differ():
    model = SEIR(pens=4, animals=6, beta=0.1)
    truth = abm.simulate(model, 20, seed=1).occupancy[..., 2]
    observations = [
        Observation(t, truth[t, pen, animal], pen=pen, animal=animal, status="I")
        for t in range(0, 21, 4)
        for pen, animal in np.ndindex(4, 6)
    ]
    move, rng = sampler_for(Case(model, observations, 20), ["paths"]).moves[0], np.random.default_rng(0)
    starts = [move.find_start(rng, np.zeros(0), time.monotonic() + 60) for _ in range(3)]
    assert len({counts.tobytes() for counts in starts}) == 3 and "problem" not in vars(move.target)
    for counts in starts:
        trajectory = move.target.layout.trajectory(model, counts)
        assert np.isfinite(
            abm.log_probability(model, trajectory) + move.target.observations.log_likelihood(trajectory)
        )


def test_only_the_stretches_that_the_observations_leave_open_are_drawn():
    surveys = results_of("plant", [(2, 1, 0), (4, 1, 1), (6, 2, 0), (3, 3, 0)])
    model = Row(recovery=0.0)
    windows = sampler_for(Case(model, surveys, 6), ["paths"]).moves[0].layouts.usual.evidence.windows
    assert windows.tolist() == [(1, 2, 4), (3, 3, 7)]


@pytest.mark.parametrize(
    "case, priors",
    [(UNTABLED["real weights"], {"power": stats.uniform(0, 4)}), (TABLED["Poisson roots"], None)],
)
def test_draws_do_not_depend_on_where_a_run_is_cut(case, priors, tmp_path):
    options = {"moves": "paths", "priors": priors, "warmup": 20, "thin": 2, "keep_trajectories": True}
    case.sample(draws=30, checkpoint=tmp_path / "run.npz", **options)
    resumed, whole = (
        case.sample(draws=70, checkpoint=tmp_path / "run.npz", **options),
        case.sample(draws=70, **options),
    )
    assert np.array_equal(case.exact.vectors(resumed), case.exact.vectors(whole))


def test_beside_the_tables_it_keeps_within_their_caps():
    case = Case(Herd("Poisson"), [Observation(1, log_likelihood=lambda n: 3.0 * n, status="S")], 1)
    posterior = case.sample(
        moves=["paths", "flips"], cap_scale=0.1, draws=50, warmup=0, keep_trajectories=True
    )
    target = Target(case.model, abm.Observations(case.model, case.observations), 1, cap_scale=0.1)
    draws = case.exact.vectors(posterior)
    assert np.all(draws <= target.problem.upper[: draws.shape[2]]) and not posterior.verdict.converged
    with pytest.raises(InputError, match="raise cap_scale"):
        case.sample(moves="paths", cap_scale=0.1, draws=50, warmup=20)


def test_it_declines_births_and_crowds_and_leads_where_agents_have_names():
    with pytest.raises(InputError, match="cannot handle births"):
        CASES["binomial"].sample(moves="paths")
    with pytest.raises(InputError, match="would follow 5,000,000 agents one by one"):
        Case(Herd(susceptible=4_999_999), [], 30).sample(moves="paths")
    assert [move.name for move in sampler_for(Case(SEIR(animals=30), _SWABS, 9)).moves] == ["paths", "flips"]


@dataclass(frozen=True)
class Rooted(Row):
    def rule(self, agents, sensed):
        return competing(infection=np.where(agents.status == "S", 1e-3 * np.sqrt(1.5 - sensed.pressure), 0))

    def start(self, agents):
        return abm.Fixed((agents.status == "I") == (agents.plant == 0))


def test_a_rule_that_gives_nan_where_a_path_could_go_is_an_error():
    with pytest.raises(
        ModelError, match=r"hazard nan for the state \(plant=1, status=S\) sensing pressure=2\.7"
    ):
        Case(Rooted(), [], 3).sample(moves="paths", draws=10, warmup=10)


def sweeps(target, counts, n_draws, parameters=((),)):
    """Draws (1, n, size) from a mover alone, under each of the `parameters` in turn; the last are kept."""
    position, rng = Position(target, target.first_free, target.layout.rows(counts)), np.random.default_rng(0)
    mover, draws = PathDraws(target, True).prepare({}, Conditions(position.free))(), []
    for _ in range(n_draws):
        for values in parameters:
            position.free = target.unknowns.free(np.array(values))
            mover.reweigh(position)
            mover.step(position, rng, 8)
        draws.append(position.counts[: target.layout.first_root].copy())
    return np.array(draws)[None]


@dataclass(frozen=True)
class Threshold(SEIR):
    """Tracing cannot follow beta. Beyond all the trial values, the first animal is set apart."""

    def rule(self, agents, sensed):
        beta = np.where(agents.animal == 0, 0.1 if self.beta > 5 else 0.7, 0.7) * math.tanh(self.beta)
        return competing(
            infection=(agents.status == "S") * beta * sensed.ill, onset=0.9 * (agents.status == "E")
        )


@pytest.mark.parametrize("betas", [[0.5], [0.5, 6.0]], ids=["alike", "set apart"])
def test_states_that_only_seemed_alike_are_told_apart(betas):
    case = Case(Threshold(beta=betas[-1]), [], 2)
    target = Target(Threshold(), abm.Observations(Threshold(), []), 2, {"beta": stats.expon(scale=0.7)})
    assert len(PathDraws(target, True).layouts.usual.wiring.panels) == 3
    start = exact_counts(case, 1, np.random.default_rng(0))[0]
    assert not discrepancies(case.exact, sweeps(target, start, 500, [[beta] for beta in betas]))


def test_a_count_over_several_steps_is_weighed_once():
    model, seen = Contagion(2), Observation(1, 3, status="ill", noise="poisson")
    target, prior = Target(model, abm.Observations(model, [seen]), 2), Case(model, [], 2)
    target.counted += target.layout.counted(abm.Observations(model, [Observation(2, 0, status="ill")]))
    (vectors, chances), truth = prior.exact.trajectories(), copy.copy(prior.exact)
    chances = chances * stats.poisson.pmf(3, target.counted[:, : truth.size] @ vectors.T)[0]
    truth.mean = np.average(vectors, 0, chances)
    truth.variance = truth.mean * (1 - truth.mean)
    start = with_roots(prior, vectors[[np.argmax(chances)]])[0]
    assert not discrepancies(truth, sweeps(target, start, 2000))


@dataclass(frozen=True)
class Blind(Herd):
    def sensors(self, agents):
        return {}

    def rule(self, agents, sensed):
        return {"turn": 0.3, "die": 0.2, "stay": 0.5}


@each(
    {
        "no steps": Case(SEIR(), [Observation(0, 2, status="I", detection=0.8)], 0),
        "no sensors": Case(Blind(), _SEEN, 2),
        "one agent": Case(SEIR(animals=1, spark=0.5), [], 3),
    }
)
def test_the_edges(case):
    assert not check_move(case, ["paths"], n_chains=400)


def test_a_held_start_stays():
    case, rng = TABLED["exact totals"], np.random.default_rng(0)
    target = Target(case.model, abm.Observations(case.model, case.observations), 2, holds_start=True)
    position = Position(target, np.zeros(0), target.layout.rows(exact_counts(case, 1, rng)[0]))
    mover, seen = PathDraws(target, True).prepare({}, Conditions(position.free, held=True))(), []
    for _ in range(200):
        mover.step(position, rng, 1)
        seen.append(target.layout.split(position.counts)[0].copy())
    assert [len(np.unique(np.array(seen)[:, t], axis=0)) > 1 for t in range(3)] == [False, True, True]
