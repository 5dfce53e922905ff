"""Crossbills in 267 Swiss squares over nine years: dynamic occupancy (MacKenzie and others 2003).

FOLDER holds visits.csv (site, year, visit, detected, day), from Schmid, Zbinden and Keller (2004). Without
it, such a table is simulated. A square is the agent.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import polyabm
from abm_models import Model, OneOf, read_observations, simulate


@dataclass(frozen=True)
class Crossbills(Model):
    psi: float = 0.4  # occupancy in the first year
    gamma: tuple = (0.15,) * 8  # colonisation
    epsilon: tuple = (0.2,) * 8  # extinction
    p: tuple = (0.5,) * 9
    sites: int = 267

    def states(self):
        return {"site": range(1, self.sites + 1), "status": ["empty", "occupied"]}

    def actions(self, agents):
        return {status: agents.replace(status=status) for status in ("empty", "occupied")}

    def rule(self, agents, sensed, time):
        occupied = np.where(agents.status == "occupied", 1 - self.epsilon[time], self.gamma[time])
        return {"occupied": occupied, "empty": 1 - occupied}

    def start(self, agents):
        return OneOf(np.where(agents.status == "occupied", self.psi, 1 - self.psi), by="site")

    def seen(self, rows):
        return np.take(self.p, rows.time)


def simulated(model, rng):
    year, site, _ = np.indices((9, model.sites, 3)).reshape(3, -1)
    detected = rng.binomial(simulate(model, 8, rng).occupancy[year, site, 1], np.take(model.p, year))
    return pd.DataFrame({"site": site + 1, "year": year + 1999, "detected": detected, "day": 0})


def problem(folder=None, seed=1, sites=267):
    """The arguments of `polyabm.sample`."""
    model, columns = Crossbills(sites=sites), {"year": "time", "detected": "status=occupied", "day": None}
    table = Path(folder, "visits.csv") if folder else simulated(model, np.random.default_rng(seed))
    seen = read_observations(table, model, detection="seen", start=1999, columns=columns)
    priors = dict.fromkeys(["psi", "gamma", "epsilon", "p"], stats.uniform())
    return {"model": model, "observations": seen, "priors": priors}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=Path("crossbill-results"), metavar="DIR")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    posterior = polyabm.sample(**problem(arguments.folder, arguments.seed), seed=arguments.seed)
    posterior.save(arguments.out / "posterior.nc")
    posterior.report(arguments.out / "report.html")
    print(posterior.summary().loc[list(posterior.parameters)].to_string(), posterior, sep="\n")
