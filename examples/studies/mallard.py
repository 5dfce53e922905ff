"""Mallards counted three times in 239 Swiss squares: an N-mixture model, with covariates of site and visit.

FOLDER holds sites.csv (site, elev, length, forest) and visits.csv (site, visit, count, ivel, date), from
Kéry, Royle and Schmid (2005). Without it, such tables are simulated.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import polyabm
from abm_models import Model, Poisson, read_covariates, read_observations


@dataclass(frozen=True)
class Mallards(Model):
    habitat: np.ndarray  # for each site: 1, length, elev, forest
    beta: tuple = (0.0,) * 4
    alpha: tuple = (0.0,) * 4

    def states(self):
        return {"site": range(1, len(self.habitat) + 1)}

    def actions(self, agents):
        return {"stay": agents}

    def rule(self, agents, sensed):
        return {"stay": 1.0}

    def start(self, agents):
        return Poisson(np.exp(self.habitat[agents.site - 1] @ self.beta))

    def seen(self, rows):
        a = self.alpha
        return special.expit(a[0] + a[1] * rows.ivel + a[2] * rows.date + a[3] * rows.date**2)


def simulated(rng, n):
    sites = pd.DataFrame(rng.normal(size=(n, 3)), columns=["length", "elev", "forest"]).assign(
        site=range(1, n + 1)
    )
    visits = pd.DataFrame(rng.normal(size=(3 * n, 2)), columns=["ivel", "date"]).assign(
        site=sites.site.repeat(3).values
    )
    birds = rng.poisson(np.exp(-1 - sites.elev - sites.forest / 2)).repeat(3)
    return sites, visits.assign(
        count=rng.binomial(birds, special.expit(0.3 * (1 + visits.ivel - visits.date)))
    )


def problem(folder=None, seed=1, sites=239):
    """The arguments of `polyabm.sample`."""
    files = folder and (Path(folder, "sites.csv"), Path(folder, "visits.csv"))
    squares, visits = files or simulated(np.random.default_rng(seed), sites)
    habitat = read_covariates(
        squares, use=["length", "elev", "forest"], intercept=True, columns={"site": "agent"}
    )
    model = Mallards(np.asarray(habitat))
    seen = read_observations(visits, model, detection="seen")
    return {
        "model": model,
        "observations": seen,
        "priors": dict.fromkeys(["beta", "alpha"], stats.norm(0, 2)),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=Path("mallard-results"), metavar="DIR")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    posterior = polyabm.sample(**problem(arguments.folder, arguments.seed), seed=arguments.seed)
    posterior.save(arguments.out / "posterior.nc")
    posterior.report(arguments.out / "report.html")
    print(posterior.summary().loc[list(posterior.parameters)].to_string(), posterior, sep="\n")
