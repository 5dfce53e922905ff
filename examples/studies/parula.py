"""Northern parulas: how many unmarked birds sing in a wood, if one may be heard at several points?

FOLDER holds counts.csv (point, easting, northing, visit1 to visit3), from Chandler and Royle (2013). Without
it, such a table is simulated.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import polyabm
from abm_models import Landscape, Model, Poisson, read_observations, simulate

WOOD = Landscape(np.ones((32, 48), dtype=bool), origin=(-600, 400), cell_size=25)


@dataclass(frozen=True)
class Parulas(Model):
    abundance: float = 50.0
    rate: float = 0.3  # songs heard in one visit, from a bird at the point itself
    sigma: float = 65.0  # metres

    def states(self):
        return WOOD.coordinates

    def actions(self, agents):
        return {"stay": agents}

    def rule(self, agents, sensed):
        return {"stay": 1}

    def start(self, agents):
        return Poisson(self.abundance / WOOD.n_cells)

    def hearing(self, rows, agents):
        distance = WOOD.distances(rows.easting, rows.northing)[:, agents.cell]
        return np.exp(-(distance**2) / (2 * self.sigma**2))


def simulated(seed):
    """Three visits to each of 105 points, 50 m apart."""
    rng, model = np.random.default_rng(seed), Parulas()
    points = pd.MultiIndex.from_product(
        [range(-350, 351, 50), range(-150, 151, 50)], names=["easting", "northing"]
    )
    birds, table = simulate(model, 0, rng), points.to_frame(index=False)
    songs = model.rate * model.hearing(table, birds.space.agents()) @ birds.occupancy[0]
    return table.assign(**{f"visit{visit}": rng.poisson(songs) for visit in (1, 2, 3)})


def problem(folder=None, seed=1):
    """The arguments of `polyabm.sample`."""
    model, table = Parulas(), Path(folder, "counts.csv") if folder else simulated(seed)
    noise = {"noise": "poisson", "detection": "rate", "weights": "hearing"}
    counts = read_observations(table, model, time=0, columns={"visit": "count"}, **noise)
    priors = {"abundance": stats.expon(scale=100), "rate": stats.expon(), "sigma": stats.gamma(13, scale=5)}
    return {"model": model, "observations": counts, "priors": priors}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=Path("parula-results"), metavar="DIR")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    posterior = polyabm.sample(**problem(arguments.folder, arguments.seed), seed=arguments.seed)
    posterior.save(arguments.out / "posterior.nc")
    posterior.report(arguments.out / "report.html")
    print(posterior.summary().loc[list(posterior.parameters)].to_string(), posterior, sep="\n")
