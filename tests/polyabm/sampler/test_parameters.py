"""Parameters sampled with the trajectory, against quadrature over exact posteriors."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import abm_models as abm
from abm_models import InputError, ModelError, Observation
from abm_models.runtime.convergence import measure
from abm_models.runtime.proposals import Walk, reflect
from abm_models.support.parameters import with_parameters
from polyabm.sampler.moves.protocol import Move, Position
from polyabm.sampler.parameters import ParameterUpdate, Updater, interpreted
from polyabm.sampler.target import Target
from tests.polyabm.sampler.enumeration import Exact, discrepancies
from tests.polyabm.sampler.problems import LOCAL, Case, Contagion, Ring


@dataclass(frozen=True)
class Threshold(abm.Model):
    """Moving is impossible until `drive` passes `knee`, and its sign makes no difference."""

    drive: float = 0.1
    knee: float = 0.3
    reach: float = 1.0
    founders: float = 1.0

    def states(self):
        return {"x": 4}

    def actions(self, agents):
        return {"stay": agents, "move": agents.replace(x=(agents.x + int(self.reach)) % 4)}

    def rule(self, agents, sensed):
        move = max(abs(self.drive) - self.knee, 0)
        return {"move": move, "stay": 1 - move}

    def start(self, agents):
        return abm.Fixed(int(self.founders) * (agents.x == 0))


SEEN = [Observation(0, 2), Observation(1, 3), Observation(2, 1, site=1)]
NAMED = [Observation(t, n, detection="rho") for t, n in enumerate([1, 0, 1])] + [Observation(0, 2)]
NOISY = [Observation(1, 5, noise="negative_binomial", dispersion=3, background="rho"), *SEEN[:1]]
# Each has a problem, a name, its prior, and the points between which the posterior is smooth.
PROBLEMS = {
    "rule": (Case(Ring(), SEEN, 2), "birth", stats.beta(2, 2, scale=0.5), [0, 0.5]),
    "start": (Case(Ring(family="Bernoulli"), SEEN, 2), "density", stats.beta(2, 4), [0, 1]),
    "Poisson start": (Case(Ring(), SEEN, 2), "density", stats.gamma(2, scale=0.2), [0, 1, 4]),
    "detection": (Case(Ring(), NAMED, 2), "rho", stats.beta(3, 2), [0, 1]),
    "background": (Case(Ring(), NOISY, 1), "rho", stats.uniform(0, 5), [0, 5]),
    "vector entry": (
        Case(
            Contagion(),
            [Observation(0, 1, status="ill", agent=1), Observation(2, 3, status="ill", detection=0.9)],
            2,
        ),
        "rates[0]",
        stats.uniform(0, 1),
        [0, 1],
    ),
    "some actions impossible": (
        Case(Threshold(), [Observation(1, 0, x=1, detection=0.8)], 1),
        "drive",
        stats.uniform(0, 1),
        [0, 0.3, 1],
    ),
    "needs an action that its own value forbids": (
        Case(Threshold(), [Observation(2, 1, x=2)], 2),
        "drive",
        stats.uniform(0, 1),
        [0.3, 1],
    ),
    # Deaths take 0.2, or 0.35 in a crowd. So births above 0.65 bar crowds, and above 0.8 all agents.
    "partly refused": (Case(Ring(), SEEN, 2), "birth", stats.uniform(0, 1), [0, 0.65]),
    "refused only in a crowd": (
        Case(Ring(), [Observation(0, 1), Observation(1, 2, detection=0.7)], 1),
        "birth",
        stats.uniform(0, 1),
        [0, 0.65, 0.8],
    ),
}


def quadrature(case, name, prior, knots):
    """The joint posterior, as `discrepancies` reads it, and the parameter's first two moments."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    widths = np.diff(knots)[:, None] / 2
    values, weights = (
        (np.array(knots[:-1])[:, None] + widths * (nodes + 1)).ravel(),
        (widths * weights).ravel(),
    )
    models = [case.model if name == "rho" else with_parameters(case.model, {name: v}) for v in values]
    exacts = [
        Exact(model, case.observations, case.steps, parameters={"rho": value})
        for model, value in zip(models, values, strict=True)
    ]
    weights = weights * prior.pdf(values) * [exact.evidence for exact in exacts]
    weights /= weights.sum()
    means, first = np.array([exact.mean for exact in exacts]), exacts[0]
    variance = weights @ ([exact.variance for exact in exacts] + means**2) - (weights @ means) ** 2
    joint = SimpleNamespace(
        mean=weights @ means, variance=np.maximum(variance, 0), size=first.size, quantities=first.quantities
    )
    agents = means[:, : first.n_cells].sum(axis=1)
    return first, joint, np.array([values, values**2, values * agents]) @ weights


def errors(posterior, first, name, moments):
    value = posterior.parameters[name]
    agents = first.vectors(posterior)[..., : first.n_cells].sum(axis=2)
    found = measure(np.stack([value, value**2, value * agents], axis=2))
    assert found["ess_bulk"].min() > 150
    return np.abs(found["mean"] - moments) / found["mcse_mean"]


@pytest.mark.parametrize(("problem", "moves"), [*((p, LOCAL) for p in PROBLEMS), ("rule", "flips")])
def test_the_joint_posterior_matches_quadrature(problem, moves):
    case, name, prior, knots = PROBLEMS[problem]
    first, joint, moments = quadrature(case, name, prior, knots)
    thin = {LOCAL: 4, "flips": 200}[moves]
    posterior = case.sample(
        priors={name: prior}, moves=moves, draws=350, warmup=30, thin=thin, keep_trajectories=True
    )
    assert errors(posterior, first, name, moments).max() < 4.5
    assert not discrepancies(joint, first.vectors(posterior))
    assert name in posterior.summary().index
    if problem == "rule":  # the same draws do not fit a slightly different prior
        wrong = quadrature(case, name, stats.beta(3, 2, scale=0.5), knots)[2]
        assert errors(posterior, first, name, wrong).max() > 4.5


def test_chains_start_apart_so_that_a_second_mode_shows():
    case = Case(Threshold(drive=0.8, founders=30), [Observation(1, 15, x=1)], 1)
    posterior = case.sample(priors={"drive": stats.uniform(-1, 2)}, chains=8, draws=20, warmup=20, thin=1)
    assert set(np.sign(posterior.parameters["drive"][:, -1])) == {-1, 1}
    assert not posterior.converged


@pytest.mark.parametrize(
    ("priors", "error", "message"),
    [
        ({"reach": stats.uniform(0, 3)}, ModelError, "reach cannot be sampled.*outcomes"),
        ({"founders": stats.uniform(1, 4)}, ModelError, "founders cannot be sampled.*start or arrive"),
        ({"drive": stats.uniform(5, 1)}, ModelError, "refuses the values that the priors give"),
        ({"driev": stats.uniform()}, InputError, "did you mean 'drive'"),
        ({"drive[0]": stats.uniform()}, InputError, "drive has no entry 0"),
        ({"drive": stats.poisson(1)}, InputError, "prior of drive must be a frozen continuous"),
        ({"drive": 0.3}, InputError, "prior of drive must be a frozen continuous"),
        ([stats.uniform()], InputError, "priors must map names"),
    ],
)
def test_what_cannot_be_sampled_is_refused_by_name(priors, error, message):
    with pytest.raises(error, match=message):
        Case(Threshold(drive=0.5), [], 1).sample(priors=priors)


def test_a_detection_needs_a_legal_prior_or_a_value():
    with pytest.raises(InputError, match="rho is a detection, so its prior must lie between 0 and 1"):
        Case(Ring(), NAMED, 2).sample(priors={"rho": stats.norm(0.5, 0.1)})
    with pytest.raises(InputError, match="name the parameter 'rho'"):
        Case(Ring(), NAMED, 2).sample()


@pytest.mark.parametrize("problem", ["rule", "Poisson start"])
def test_interpreted_reflections_keep_the_joint_posterior(problem, monkeypatch):
    """These trajectories are so short that they would otherwise get only walks."""
    monkeypatch.setattr(Target, "why_interpreted", "as asked")
    monkeypatch.setattr(interpreted, "_FEW_ACTIONS", 0)
    monkeypatch.setattr(interpreted, "_WALKS", 0.4)
    case, name, prior, knots = PROBLEMS[problem]
    first, joint, moments = quadrature(case, name, prior, knots)
    posterior = case.sample(priors={name: prior}, warmup=60, thin=3, draws=700, keep_trajectories=True)
    assert errors(posterior, first, name, moments).max() < 4
    assert not discrepancies(joint, first.vectors(posterior))


@pytest.mark.parametrize(
    "law",
    [stats.norm(3, 0.7), stats.loggamma(1.5), stats.dgamma(3, scale=0.5)],
    ids=["normal", "skewed", "two peaks"],
)
def test_a_reflection_keeps_its_law(law):
    rng = np.random.default_rng(1)
    before = law.rvs(1500, random_state=rng)
    after = [x + reflect(lambda t, x=x: float(law.logpdf(x + t)), law.logpdf(x), rng)[0] for x in before]
    assert np.mean(after != before) > 0.3
    change = (np.array(after)[:, None] < law.ppf([0.1, 0.3, 0.5, 0.8])) * 1.0
    change -= before[:, None] < law.ppf([0.1, 0.3, 0.5, 0.8])
    assert np.all(np.abs(change.mean(axis=0)) < 4 * change.std(axis=0) / np.sqrt(len(change)))


@dataclass(frozen=True)
class Coins(abm.Model):
    a: float = 0.3
    b: float = 0.3

    def states(self):
        return {"x": 2}

    def actions(self, agents):
        return {"stay": agents, "leave": []}

    def rule(self, agents, sensed):
        leave = self.a * self.b**agents.x
        return {"leave": leave, "stay": 1 - leave}

    def start(self, agents):
        return abm.Fixed(30)


@pytest.mark.parametrize(("leaps", "reflects"), [(0, 0), (1, 0), (0, 0.9)], ids=["walk", "leap", "reflect"])
def test_each_compiled_step_keeps_a_known_law(leaps, reflects):
    """The trajectory is fixed. One prior has a gap and steps, where SciPy must overrule the interpolation."""
    steps = stats.rv_histogram(([1, 4, 0, 2, 1], np.linspace(0, 1, 6)), density=False)()
    target = Target(Coins(), abm.Observations(Coins()), 1, {"a": stats.beta(2, 2), "b": steps})
    position = Position(
        target, target.first_free, np.array([(0, 0, 0, 12), (0, 0, 1, 18), (0, 1, 0, 21), (0, 1, 1, 9)])
    )
    shape = {"centre": np.zeros(2), "root": np.eye(2).ravel(), "inverse_root": np.eye(2).ravel()}
    update = Updater(ParameterUpdate(target, [Move]), shape | {"leaps": leaps, "reflects": reflects})
    walk, rng, draws = Walk(position.free, 0.7 * np.eye(2), 0), np.random.default_rng(1), []
    for _ in range(8000):
        update(walk, position, rng, False, None)
        draws.append(position.values)
    a, b = grid = (np.indices((500, 500)).reshape(2, -1) + 0.5) / 500
    weights = a**28 * (1 - a) ** 13 * b**9 * (1 - a * b) ** 21 * steps.pdf(b)
    found = measure(np.hstack([draws, np.square(draws)])[None])
    assert np.all(
        np.abs(found["mean"] - np.vstack([grid, grid**2]) @ weights / weights.sum()) < 4 * found["mcse_mean"]
    )
    assert found["ess_bulk"].min() > 500 and steps.pdf(np.array(draws)[:, 1]).all()
