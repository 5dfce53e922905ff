"""Random small models whose posteriors are known exactly, by a forward-backward pass over their counts.

Each is a closed population in two statuses, or one that breeds and dies, so its whole state is a count or
two. The truth uses none of polyabm.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import stats
from scipy.special import expit

from abm_models import Fixed, Model, Observation, Poisson, Sensor

MOST = 90  # agents in a breeding population, beyond which the truth has no mass to speak of


@dataclass(frozen=True)
class Switchers(Model):
    """Each of `size` agents is on or off, with chances that depend on how many are on.

    `on[k]` and `stay[k]` are those of turning on and of staying on. A `gain` scales the first by its square.
    """

    size: int
    on: tuple
    stay: tuple
    first: float
    gain: float = 1.0

    def states(self):
        return {"status": ["off", "on"]}

    def actions(self, agents):
        return {status: agents.replace(status=status) for status in ("off", "on")}

    def sensors(self, agents):
        return {"on": Sensor.total(agents.status == "on", cap=self.size)}

    def turning_on(self):
        return 1 - (1 - np.array(self.on)) ** (self.gain**2)

    def rule(self, agents, sensed):
        on = np.where(agents.status == "on", np.array(self.stay)[sensed.on], self.turning_on()[sensed.on])
        return {"on": on, "off": 1 - on}

    def start(self, agents):
        n_on = round(self.first * self.size)
        return Fixed(np.where(agents.status == "on", n_on, self.size - n_on))

    def chain(self):
        """The distribution of the number on at time 0, and its transition matrix."""
        n, on = np.arange(self.size + 1), self.turning_on()
        rows = [
            np.convolve(stats.binom.pmf(n, k, self.stay[k]), stats.binom.pmf(n, self.size - k, on[k]))[
                : len(n)
            ]
            for k in n
        ]
        return 1.0 * (n == round(self.first * self.size)), np.array(rows)


@dataclass(frozen=True)
class Breeders(Model):
    """Agents breed and die with chances that depend on their number, up to the end of those tables."""

    birth: tuple
    death: tuple
    founders: float
    gain: float = 1.0

    def states(self):
        return {"status": ["on"]}

    def actions(self, agents):
        return {"die": [], "stay": agents, "breed": [agents, agents]}

    def sensors(self, agents):
        return {"all": Sensor.total(agents.status == "on", cap=len(self.birth) - 1)}

    def rule(self, agents, sensed):
        birth, death = np.array(self.birth)[sensed.all], np.array(self.death)[sensed.all]
        return {"die": death, "breed": birth, "stay": 1 - birth - death}

    def start(self, agents):
        return Poisson(self.founders * self.gain**2 + 0.05)

    def chain(self):
        rows = np.zeros((MOST + 1, MOST + 1))
        for k in range(MOST + 1):
            birth, death = (table[min(k, len(table) - 1)] for table in (self.birth, self.death))
            each = np.polynomial.polynomial.polypow([death, 1 - birth - death, birth], k, maxpower=None)[
                : MOST + 1
            ]
            rows[k, : len(each)] = each
        return stats.poisson.pmf(np.arange(MOST + 1), self.founders * self.gain**2 + 0.05), rows


@dataclass
class Problem:
    """`likelihoods` has, for each observed time, that of every count of agents that are on."""

    kind: str
    model: Model
    steps: int
    observations: list = field(default_factory=list)
    likelihoods: dict = field(default_factory=dict)
    prior: object = None  # of the gain

    def observe(self, time, true, noise, rng, strength=None):
        """Add a report of a true count."""
        n, detection = np.arange(len(self.model.chain()[0])), strength or rng.uniform(0.3, 0.9)
        options = {"detection": detection}
        if noise == "exact":
            seen, options, likelihood = true, {}, 1.0 * (n == true)
        elif noise == "binomial":
            seen = rng.binomial(true, detection)
            likelihood = stats.binom.pmf(seen, n, detection)
        else:
            background, size = rng.uniform(0.5, 2), 4.0
            mean, options = detection * n + background, options | {"noise": noise, "background": background}
            law = stats.poisson(mean) if noise == "poisson" else stats.nbinom(size, size / (size + mean))
            options |= {} if noise == "poisson" else {"dispersion": size}
            seen = law.rvs(random_state=rng)[true]
            likelihood = law.pmf(seen)
        self.observations.append(Observation(time, int(seen), status="on", **options))
        self.likelihoods[time] = likelihood

    def _smoothed(self, model):
        start, step = model.chain()
        forward, backward = [start * self.likelihoods.get(0, 1)], [np.ones(len(start))]
        for time in range(1, self.steps + 1):
            forward.append(forward[-1] @ step * self.likelihoods.get(time, 1))
            backward.insert(0, step @ (backward[0] * self.likelihoods.get(self.steps + 1 - time, 1)))
        return np.array(forward) * backward

    def truth(self):
        """The (time, count) posterior, the log marginal likelihood, and some gains with their posterior."""
        gains = np.ones(1) if self.prior is None else self.prior.ppf((np.arange(150) + 0.5) / 150)
        joint = np.array([self._smoothed(replace(self.model, gain=gain)) for gain in gains]) / len(gains)
        evidence = joint[:, 0].sum()
        return joint.sum(axis=0) / evidence, np.log(evidence), gains, joint[:, 0].sum(axis=1) / evidence

    def run(self, rng, gain=1.0):
        """The number on at each time, in one run of the model."""
        start, step = replace(self.model, gain=gain).chain()
        counts = [rng.choice(len(start), p=start / start.sum())]
        for _ in range(self.steps):
            counts.append(rng.choice(len(start), p=step[counts[-1]] / step[counts[-1]].sum()))
        return counts


def _contagion(rng, size, pressure, recovery, spark):
    on = 1 - np.exp(-spark - pressure * np.arange(size + 1) / size)
    return Switchers(size, tuple(on), (1 - recovery,) * (size + 1), rng.integers(1, 3) / size)


def _ordinary(rng):
    steps = int(rng.integers(2, 7))
    if rng.random() < 0.5:
        size = int(rng.integers(5, 16))
        problem = Problem(
            "epidemic", _contagion(rng, size, *rng.uniform([0.3, 0.2, 0.02], [1.5, 0.6, 0.2])), steps
        )
    else:
        birth, crowding = rng.uniform([0.1, 0], [0.35, 0.03])
        deaths = rng.uniform(0.1, 0.3) + crowding * np.arange(11)
        problem = Problem("population", Breeders((birth,) * 11, tuple(deaths), rng.uniform(1, 6)), steps)
    if rng.random() < 0.15:
        problem.kind, problem.prior = problem.kind + ", with a parameter", stats.uniform(0.4, 1.2)
    counts, noises = problem.run(rng), ["exact", "binomial", "poisson", "negative_binomial"]
    for time in rng.permutation(steps + 1)[: rng.integers(1, 4)].tolist():
        problem.observe(time, counts[time], rng.choice(noises), rng)
    return problem


def _threshold(rng):
    """Agents follow the majority, from a start near the tipping point."""
    size, slip = int(rng.integers(9, 19)), rng.uniform(0.005, 0.04)
    on = slip + (1 - 2 * slip) * expit(
        rng.uniform(1.5, 6) * (np.arange(size + 1) - size * rng.uniform(0.4, 0.6))
    )
    on[first := int(np.argmin(abs(on - 0.5)))] = rng.uniform(0.3, 0.7)
    return Problem("threshold", Switchers(size, tuple(on), tuple(on), first / size), int(rng.integers(3, 7)))


def _take_off(rng):
    """An outbreak or an invasion that either dies out or takes off."""
    steps = int(rng.integers(5, 9))
    if rng.random() < 0.5:
        model = _contagion(rng, int(rng.integers(14, 25)), rng.uniform(2, 4), rng.uniform(0.3, 0.6), 0)
        return Problem("take-off", model, steps)
    k, edge = np.arange(21), rng.integers(3, 6)
    birth = np.where(k < edge, 0.05, np.where(k < 20, rng.uniform(0.4, 0.6), 0.02))
    model = Breeders(
        tuple(birth), tuple(np.where(k < edge, rng.uniform(0.4, 0.7), 0.05 + 0.2 * (k == 20))), 1.0 * edge
    )
    return Problem("take-off", model, steps)


def _symmetric(rng):
    """The data fix the square of a parameter."""
    prior, steps = stats.norm(rng.uniform(0, 0.8), rng.uniform(0.8, 1.3)), int(rng.integers(1, 3))
    if rng.random() < 0.5:
        problem = Problem(
            "symmetry", Breeders((0.05,) * 2, (0.3,) * 2, rng.uniform(5, 9)), steps, prior=prior
        )
    else:
        problem = Problem("symmetry", _contagion(rng, 25, 0.2, 0.2, 0.4), steps, prior=prior)
    counts = problem.run(rng, rng.uniform(1, 1.4))
    problem.observe(steps, counts[steps], rng.choice(["exact", "binomial"]), rng, 0.9)
    return problem


def _has_two_modes(problem):
    """Whether the last count has two peaks, each with a twentieth of the mass, and a deep trough between."""
    chances = problem.truth()[0][-1]
    below, peaks = (
        np.cumsum(chances),
        np.minimum(np.maximum.accumulate(chances), np.maximum.accumulate(chances[::-1])[::-1]),
    )
    return bool(np.any((below > 0.05) & (below < 0.95) & (chances < 0.05 * peaks)))


def random_problem(seed):
    """Every third has several modes: in turn by a threshold, by take-off or extinction, and by a symmetry."""
    rng = np.random.default_rng(seed)
    if seed % 3:
        return _ordinary(rng)
    if seed % 15 == 12:
        return _symmetric(rng)
    while True:
        problem = (_threshold if seed % 2 else _take_off)(rng)
        counts, noise = problem.run(rng), rng.choice(["poisson", "negative_binomial"])
        for time in rng.permutation(problem.steps + 1)[: rng.integers(1, 5)].tolist():
            problem.observe(time, counts[time], noise, rng, rng.uniform(0.05, 0.3))
        if _has_two_modes(problem):
            return problem
