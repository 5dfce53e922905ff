"""The forward algorithm against enumeration and closed forms, and what it declines."""

import math
import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import special, stats

import abm_models as abm
from abm_models import ModelError, Observation, Observations, PredatorPrey
from abm_models.language.structure import structure_of
from pf.filters.exact import Likelihood, Outgrown, TooLarge, counting
from tests.polyabm.sampler.enumeration import Exact, discrepancies
from tests.polyabm.sampler.problems import CASES, Case, Ring
from tests.polyabm.sampler.test_random_models import random_case


def likelihood_of(case, first=None):
    first, observations = first or {}, Observations(case.model, case.observations)
    return Likelihood(
        case.model, observations, case.steps, list(first), [list(first.values())], case.fermionic
    )


def log_likelihood(case):
    return likelihood_of(case).at().log_likelihood


def drawn(case, n):
    """(n, size), as the enumeration lays trajectories out."""
    found, structure = likelihood_of(case).at(), structure_of(case.model)
    rng, shape = np.random.default_rng(0), (n, case.steps + 1, structure.space.size)
    occupancy, roots = np.zeros((2, *shape), dtype=np.int32)
    events = np.zeros((n, case.steps, shape[2], len(structure.actions)), dtype=np.int32)
    for counts in zip(occupancy, events, roots, strict=True):
        found.draw(rng, structure.children, counts)
    return np.hstack([occupancy.reshape(n, -1), events.reshape(n, -1)])


def check(case):
    assert math.exp(log_likelihood(case)) == pytest.approx(case.exact.evidence, rel=1e-6, abs=0)
    if case.exact.evidence:
        assert not discrepancies(case.exact, drawn(case, 1500)[:, None], independent_chains=True)


def bounded(case):
    """With a census at each time at which Poisson numbers might come."""
    times = range(case.steps + 1) if type(case.model).arrivals is not abm.Model.arrivals else [0]
    return replace(case, observations=case.observations + [Observation(t, at_most=3 + t) for t in times])


@pytest.mark.parametrize("name", [name for name in CASES if "predator" not in name])
def test_it_matches_enumeration(name):
    case = CASES[name]
    check(bounded(case) if name == "cliff" or getattr(case.model, "family", "") == "Poisson" else case)


def test_a_users_own_function_is_never_cut_off():
    with pytest.raises(TooLarge, match="nothing bounds the agents that start or arrive"):
        likelihood_of(CASES["function with holes"])


@pytest.mark.parametrize("seed", range(40))
def test_it_matches_enumeration_on_a_random_problem(seed):
    check(bounded(random_case(seed)))


def test_draws_from_a_wrong_target_are_noticed():
    case = CASES["fixed start"]
    wrong = drawn(replace(case, model=replace(case.model, birth=0.2)), 1500)
    assert discrepancies(case.exact, wrong[:, None], independent_chains=True)


@dataclass(frozen=True)
class Outbreak(abm.Model):
    people: int = 6
    beta: float = 0.9
    gamma: float = 0.4

    def states(self):
        return {"status": ["S", "E", "I", "R"]}

    def actions(self, agents):
        return {"stay": agents} | {
            name: agents.replace(status=to)
            for name, to in zip(("infect", "onset", "remove"), "EIR", strict=True)
        }

    def sensors(self, agents):
        return {"ill": abm.Sensor.total(agents.status == "I")}

    def rule(self, agents, sensed):
        return abm.competing(
            infect=(agents.status == "S") * self.beta * sensed.ill / self.people,
            onset=(agents.status == "E") * 0.7,
            remove=(agents.status == "I") * self.gamma,
        )

    def start(self, agents):
        return abm.Fixed([self.people - 1, 0, 1, 0])


REMOVALS = [Observation(t, n, action="remove") for t, n in enumerate([0, 0, 1, 0, 2])]
ENDINGS = {
    "nobody is left": lambda people: [Observation(5, 0, status=["E", "I"])],
    "in two counts": lambda people: [Observation(5, 0, status=status) for status in "EI"],
    "the rest escaped": lambda people: [Observation(5, at_least=people - 4, status="S")],
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_later_observations_bound_earlier_counts_in_any_population(ending):
    small, large = (Case(Outbreak(n), REMOVALS + ENDINGS[ending](n), 5) for n in (6, 5_000_000))
    check(small)
    assert (
        len({len(likelihood_of(c).at().assembly.batches[0].trellis.edge_term) for c in (small, large)}) == 1
    )


@dataclass(frozen=True)
class Decay(abm.Model):
    atoms: int = 3000
    rate: float = 0.05

    def states(self):
        return {"place": 1}

    def actions(self, agents):
        return {"stay": agents, "decay": []}

    def rule(self, agents, sensed):
        return abm.competing(decay=self.rate)

    def start(self, agents):
        return abm.Fixed(self.atoms)


def test_paths_that_were_far_below_the_best_still_count():
    """Given the end, some 1,300 decay in the first step: e⁻¹⁹⁰⁰ times as likely as the usual 150."""
    case = Case(Decay(), [Observation(2, 400)], 2)
    assert log_likelihood(case) == pytest.approx(stats.binom.logpmf(400, 3000, math.exp(-0.1)), abs=1e-8)
    first, share = 3000 - drawn(case, 400)[:, 1], special.expit(0.05)
    assert abs(first.mean() - 2600 * share) < 4 * math.sqrt(2600 * share * (1 - share) / 400)


def test_a_large_poisson_start_and_a_density_far_above_one():
    model = Ring(sites=1, density=2000.0)
    case = Case(model, [Observation(0, 2100), *[Observation(0, log_likelihood=lambda n: 900.0)] * 2], 0)
    assert log_likelihood(case) == pytest.approx(stats.poisson.logpmf(2100, 2000) + 1800, abs=1e-8)
    varied = Case(
        model, [Observation(0, at_most=1), *[Observation(0, log_likelihood=lambda n: 900.0 * n)] * 2], 0
    )
    assert log_likelihood(varied) == pytest.approx(stats.poisson.logpmf(1, 2000) + 1800, abs=1e-8)


@dataclass(frozen=True)
class Orchard(abm.Model):
    """Real weights with an exponent, a wind that turns, a season, and a start that has a parameter."""

    power: float = 1.0
    rate: float = 0.5
    infested: float = 0.3

    def states(self):
        return {"tree": 3, "status": ["well", "ill"]}

    def actions(self, agents):
        return {"stay": agents, "fall": agents.replace(status="ill")}

    def sensors(self, agents, time):
        distance = 1 + np.abs(np.arange(3)[:, None] - np.arange(3) - 0.5 * (-1) ** time)
        return {"spores": abm.Sensor.weighted(agents.status == "ill", distance**-self.power, over="tree")}

    def rule(self, agents, sensed, time):
        return abm.competing(fall=(agents.status == "well") * self.rate * sensed.spores / (1 + time))

    def start(self, agents):
        return abm.OneOf(np.where(agents.status == "ill", self.infested, 1 - self.infested), by="tree")


@dataclass(frozen=True)
class Plain(Orchard):
    """The parameters cannot be symbols."""

    def rule(self, agents, sensed, time):
        return abm.competing(fall=(agents.status == "well") * max(self.rate - 0.5, 0) * sensed.spores)


@dataclass(frozen=True)
class Opaque(Orchard):
    """Nor can the readings."""

    def rule(self, agents, sensed, time):
        fall = np.array(
            [max(self.rate - 0.5, 0) * math.tanh(spores) / (1 + time) for spores in sensed.spores]
        )
        return {"fall": fall, "stay": 1 - fall}


@dataclass(frozen=True)
class Kinked(Orchard):
    def rule(self, agents, sensed, time):
        return abm.competing(fall=np.maximum(self.rate - 0.5, 0) * sensed.spores)


SURVEY = [Observation(1, 1, status="ill", detection="seen"), Observation(3, 2, status="ill", tree=[0, 2])]


@pytest.mark.parametrize("kind", [Orchard, Plain, Opaque, Kinked])
@pytest.mark.parametrize("first", [{"seen": 1.0, "rate": 0.4}, {"seen": 0.5, "rate": 0.6}])
def test_one_graph_serves_other_parameters_even_those_that_allow_more(kind, first):
    values = {"power": 1.0, "rate": first["rate"], "infested": 0.3, "seen": first["seen"]}
    likelihood = pickle.loads(pickle.dumps(likelihood_of(Case(kind(rate=first["rate"]), SURVEY, 3), values)))
    for *own, seen in ((2.5, 0.9, 0.2, 0.7), (0.5, 0.4, 0.6, 0.7), (1.5, 1.2, 0.3, 1.0)):
        truth = Exact(kind(*own), SURVEY, 3, parameters={"seen": seen}).evidence
        assert math.exp(likelihood.at([*own, seen]).log_likelihood) == pytest.approx(truth, rel=1e-9)


def test_a_start_with_exactly_one_ill_is_conditioned_on_that():
    class Seeded(Orchard):
        def start(self, agents):
            return abm.Exactly(1, agents.status == "ill", rest=agents.status == "well", among="tree")

    case = Case(Seeded(), [Observation(0, 1, tree=0, status="ill")], 1)
    assert log_likelihood(case) == pytest.approx(-math.log(3))


def test_values_that_no_graph_can_hold_are_an_error_and_never_a_smaller_likelihood():
    case = Case(Decay(5_000_000), [Observation(1, 4_999_990, detection="seen")], 1)
    with pytest.raises(Outgrown, match="which agents can start"):
        likelihood_of(Case(Orchard(infested=0.0), [], 1), {"infested": 0.0}).at([0.3])
    with pytest.raises(Outgrown, match="which actions or counts are possible"):
        likelihood_of(case, {"seen": 1.0}).at([0.9])


def test_a_rule_that_is_invalid_at_a_reachable_reading_is_named():
    with pytest.raises(ModelError, match=r"sensing near=2"):
        likelihood_of(Case(Ring(family="Fixed", crowding=1.5), [], 1))


@pytest.mark.parametrize(
    ("case", "reason", "most"),
    [
        (Case(PredatorPrey(size=32), [], 16), "2,048 states over 16 steps are too many", 0),
        (Case(PredatorPrey(size=6), [], 16), "the start makes 72 choices", 0),
        (Case(Outbreak(5_000_000), [], 100), "too many joint states are reachable by time 0", 1e4),
        (Case(Ring(sites=20, family="Bernoulli"), [], 100), "too many joint states are reachable", 1e7),
    ],
)
def test_a_large_problem_is_declined_before_much_is_built(case, reason, most, monkeypatch):
    spent, spend = [], counting.Budget.spend
    monkeypatch.setattr(counting.Budget, "spend", lambda self, n: spent.append(spend(self, n) or n))
    with pytest.raises(TooLarge, match=reason):
        likelihood_of(case)
    assert sum(spent) <= most
