"""Dusky salamanders counted twice a year at 21 stream sites: the model of Dail and Madsen (2011).

FOLDER holds counts.csv (site, year, survey, juveniles, adults), from Zipkin and others (2014). The model is
of the adults. Without it, such a table is simulated.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import polyabm
from abm_models import Model, Poisson, read_observations, simulate


@dataclass(frozen=True)
class Salamanders(Model):
    lam: float = 4.0  # adults at a site in the first year
    gamma: float = 1.0  # recruits each year
    omega: float = 0.7  # survival
    p: float = 0.5
    sites: int = 21

    def states(self):
        return {"site": range(1, self.sites + 1)}

    def actions(self, agents):
        return {"survive": agents, "die": []}

    def rule(self, agents, sensed):
        return {"survive": self.omega, "die": 1 - self.omega}

    def start(self, agents):
        return Poisson(self.lam)

    def arrivals(self, agents, time):
        return Poisson(self.gamma)


def simulated(model, rng):
    year, site, _ = np.indices((7, model.sites, 2)).reshape(3, -1)
    adults = rng.binomial(simulate(model, 6, rng).occupancy[year, site], model.p)
    return pd.DataFrame({"site": site + 1, "year": year + 2005, "juveniles": 0, "adults": adults})


def problem(folder=None, seed=1, sites=21):
    """The arguments of `polyabm.sample`."""
    model, columns = Salamanders(sites=sites), {"year": "time", "adults": "count", "juveniles": None}
    table = Path(folder, "counts.csv") if folder else simulated(model, np.random.default_rng(seed))
    seen = read_observations(table, model, detection="p", start=2005, columns=columns)
    priors = {"lam": stats.expon(scale=10), "gamma": stats.expon(scale=5)}
    return {
        "model": model,
        "observations": seen,
        "priors": priors | dict.fromkeys(["omega", "p"], stats.uniform()),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=Path("salamander-results"), metavar="DIR")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    posterior = polyabm.sample(**problem(arguments.folder, arguments.seed), seed=arguments.seed)
    posterior.save(arguments.out / "posterior.nc")
    posterior.report(arguments.out / "report.html")
    print(posterior.summary().loc[list(posterior.parameters)].to_string(), posterior, sep="\n")
