"""Capture histories of 294 dippers over seven years: Cormack-Jolly-Seber, with a survival for each year.

FOLDER holds captures.csv (bird, sex, and a column for each year), from Lebreton, Burnham, Clobert and
Anderson (1992). Without it, such a table is simulated. Each history is conditioned on its first capture.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import polyabm
from abm_models import Captures, Model, read_captures, read_observations


@dataclass(frozen=True)
class Dippers(Model):
    birds: Captures
    phi: tuple = (0.5,) * 6
    p: float = 0.7

    def states(self):
        return {"bird": self.birds.animals}

    def actions(self, agents):
        return {"survive": agents, "die": []}

    def rule(self, agents, sensed, time):
        return {"survive": self.phi[time], "die": 1 - self.phi[time]}

    def start(self, agents):
        return self.birds.released(agents, 0)

    def arrivals(self, agents, time):
        return self.birds.released(agents, time)


def simulated(rng, n=294):
    age = np.arange(7) - rng.integers(7, size=(n, 1))
    caught = (age == 0) | ((age > 0) & (age < rng.geometric(0.44, (n, 1))) & (rng.random((n, 7)) < 0.9))
    return pd.DataFrame(caught.astype(int), columns=range(1981, 1988)).rename_axis("bird").reset_index()


def problem(folder=None, seed=1):
    """The arguments of `polyabm.sample`."""
    birds = read_captures(Path(folder, "captures.csv") if folder else simulated(np.random.default_rng(seed)))
    model, priors = Dippers(birds), dict.fromkeys(["phi", "p"], stats.uniform())
    return {"model": model, "observations": read_observations(birds, model, detection="p"), "priors": priors}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=Path("dipper-results"), metavar="DIR")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    posterior = polyabm.sample(**problem(arguments.folder, arguments.seed), seed=arguments.seed)
    posterior.save(arguments.out / "posterior.nc")
    posterior.report(arguments.out / "report.html")
    print(posterior.summary().loc[list(posterior.parameters)].to_string(), posterior, sep="\n")
