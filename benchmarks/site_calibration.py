"""Two of the site studies with what their usual software cannot fit, under simulation-based calibration.

The salamanders get a random effect of site. The crossbills colonise a square more readily where its
neighbours are occupied, which joins the squares, so the same call takes path moves. In each run the truth is
drawn from the priors, and its rank among the draws should be uniform (Talts and others 2018).
"""

import argparse
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

import polyabm
from abm_models import Model, Observation, OneOf, Poisson, Sensor, Varying, simulate

KEPT, SPACING, BINS = 19, 5, 5


@dataclass(frozen=True)
class Salamanders(Model):
    lam: tuple = (3.0,) * 6  # for each site
    gamma: float = 0.5
    omega: float = 0.7
    p: float = 0.5

    def states(self):
        return {"site": len(self.lam)}

    def actions(self, agents):
        return {"survive": agents, "die": []}

    def rule(self, agents, sensed):
        return {"survive": self.omega, "die": 1 - self.omega}

    def start(self, agents):
        return Poisson(np.take(self.lam, agents.site))

    def arrivals(self, agents, time):
        return Poisson(self.gamma)


@dataclass(frozen=True)
class Crossbills(Model):
    near: np.ndarray  # (square, square): whether they are neighbours
    psi: float = 0.4
    alone: float = -1.5  # the logit of colonisation, with no neighbour occupied
    each: float = 0.5  # and what each occupied one adds
    epsilon: float = 0.3
    p: float = 0.5

    def states(self):
        return {"site": len(self.near), "status": ["empty", "occupied"]}

    def actions(self, agents):
        return {status: agents.replace(status=status) for status in ("empty", "occupied")}

    def sensors(self, agents):
        return {"neighbours": Sensor.weighted(agents.status == "occupied", self.near, over="site")}

    def rule(self, agents, sensed):
        colonised = special.expit(self.alone + self.each * sensed.neighbours)
        occupied = np.where(agents.status == "occupied", 1 - self.epsilon, colonised)
        return {"occupied": occupied, "empty": 1 - occupied}

    def start(self, agents):
        return OneOf(np.where(agents.status == "occupied", self.psi, 1 - self.psi), by="site")


def salamanders(rng):
    """The true values, the true model, the model to fit, its priors, and what is counted."""
    priors = {"gamma": stats.gamma(2, scale=0.3), "omega": stats.beta(4, 2), "p": stats.beta(4, 4)}
    priors |= {"mean": stats.norm(1, 0.5), "sd": stats.halfnorm(0, 0.7)}
    true = {name: prior.rvs(random_state=rng) for name, prior in priors.items()}
    lam = np.exp(rng.normal(true["mean"], true["sd"], 6))
    truth = Salamanders(tuple(lam), true["gamma"], true["omega"], true["p"])
    return true | {"lam[0]": lam[0]}, truth, Salamanders(), priors | {"lam": Varying("mean", "sd", "log")}, {}


def crossbills(rng, squares=30):
    places = np.random.default_rng(0).random((squares, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    near = ((distances > 0) & (distances < 0.33)).astype(int)
    priors = dict.fromkeys(["psi", "epsilon", "p"], stats.beta(3, 3))
    priors |= {"alone": stats.norm(-1.5, 0.7), "each": stats.norm(0.2, 0.3)}
    true = {name: prior.rvs(random_state=rng) for name, prior in priors.items()}
    return true, Crossbills(near, **true), Crossbills(near), priors, {"status": "occupied"}


def fitted(study, seed, steps=3, **options):
    """The true values, and the posterior from two visits to each site at each time."""
    true, truth, model, priors, counted = study(rng := np.random.default_rng(seed))
    present = simulate(truth, steps, rng).occupancy
    present = present[..., 1] if counted else present
    seen = [
        Observation(time, rng.binomial(n, truth.p), site=site, detection="p", **counted)
        for (time, site), n in np.ndenumerate(present)
        for _ in range(2)
    ]
    options = {"chains": 1, "draws": KEPT * SPACING, "jobs": 1, "temper": False} | options
    posterior = polyabm.sample(model, seen, priors=priors, seed=rng, **options)
    return true | {"the last total": present[-1].sum()}, posterior


def ranks(study, seed):
    true, posterior = fitted(study, seed, warmup=60, thin=2 if study is salamanders else 6)
    totals = posterior.data["posterior/population"].values[:, :, -1].reshape(1, KEPT * SPACING, -1)[..., -1]
    drawn = {n: (totals if n == "the last total" else posterior.parameters[n])[0, ::SPACING] for n in true}
    ties = np.random.default_rng([seed, 1])
    found = {n: np.sum(drawn[n] < true[n]) + ties.integers(1 + np.sum(drawn[n] == true[n])) for n in true}
    return found, "+".join(posterior.moves.index)


if __name__ == "__main__":
    studies = {"salamanders": salamanders, "crossbills": crossbills}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--runs", type=int, default=200)
    arguments = parser.parse_args()
    for name in arguments.study:
        found, moves = zip(*(ranks(studies[name], seed) for seed in range(arguments.runs)), strict=True)
        print(f"{name}, by {dict(Counter(moves))}")
        for quantity in found[0]:
            counts = np.bincount([run[quantity] * BINS // (KEPT + 1) for run in found], minlength=BINS)
            print(f"    {quantity:16} ranks {counts}, p = {stats.chisquare(counts).pvalue:.2f}", flush=True)
