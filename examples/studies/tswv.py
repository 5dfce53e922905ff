"""Tomato spotted wilt virus in a plot of 520 plants: SI in weekly steps, with a power law of distance.

FOLDER holds plants.csv (plant, x, y, first_positive_survey), from Hughes et al. (1997). The surveys are
fortnightly, and time 0 is the second. Without it, such a table is simulated.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial import distance_matrix

import polyabm
from abm_models import Fixed, Model, Sensor, competing, read_observations, simulate


@dataclass(frozen=True)
class Plot(Model):
    distance: np.ndarray  # between plants, in metres
    first_cases: np.ndarray
    alpha: float = 0.02
    power: float = 2.0
    spark: float = 0.01  # the weekly hazard of infection from outside the plot

    def states(self):
        return {"plant": range(1, len(self.first_cases) + 1), "status": ["S", "I"]}

    def actions(self, agents):
        return {"stay": agents, "infection": agents.replace(status="I")}

    def sensors(self, agents):
        return {"pressure": Sensor.weighted(agents.status == "I", self.distance**-self.power, over="plant")}

    def rule(self, agents, sensed):
        return competing(
            infection=np.where(agents.status == "S", self.spark + self.alpha * sensed.pressure, 0)
        )

    def start(self, agents):
        return Fixed((agents.status == "I") == self.first_cases[agents.plant - 1])


def plot_of(plants):
    distance = distance_matrix(plants[["x", "y"]], plants[["x", "y"]])
    np.fill_diagonal(distance, np.inf)
    return Plot(distance, plants["first_positive_survey"].to_numpy() <= 2)


def simulated(seed):
    """An epidemic from one plant in the middle of the lattice."""
    y, x = np.indices((20, 26)).reshape(2, -1) + 1
    plants = pd.DataFrame({"plant": range(1, 521), "x": x, "y": y / 2, "first_positive_survey": np.nan})
    plants.loc[246, "first_positive_survey"] = 2
    diseased = simulate(plot_of(plants), 10, seed).occupancy[::2, :, 1]
    return plants.assign(first_positive_survey=np.where(diseased[-1], 2 + diseased.argmax(axis=0), np.nan))


def problem(folder=None, seed=1):
    """The arguments of `polyabm.sample`."""
    plants = pd.read_csv(Path(folder, "plants.csv")).sort_values("plant") if folder else simulated(seed)
    model, first_seen = plot_of(plants), {"first_positive_survey": "status=I"}
    table = plants.drop(columns=["x", "y"])
    seen = read_observations(table, model, first_seen=first_seen, surveys=range(2, 8), start=2, step=0.5)
    priors = {
        "alpha": stats.expon(scale=0.1),
        "power": stats.gamma(4, scale=0.5),
        "spark": stats.expon(scale=0.1),
    }
    return {"model": model, "observations": seen, "priors": priors}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=Path("tswv-results"), metavar="DIR")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    posterior = polyabm.sample(**problem(arguments.folder, arguments.seed), seed=arguments.seed)
    posterior.save(arguments.out / "posterior.nc")
    posterior.report(arguments.out / "report.html")
    print(posterior.summary().loc[list(posterior.parameters)].to_string(), posterior, sep="\n")
