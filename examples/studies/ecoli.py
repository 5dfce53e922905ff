"""E. coli O157:H7 in feedlot cattle: SIS in each pen, seen through two imperfect tests of each animal.

FOLDER holds tests.csv (day, pen, animal, rams, faecal), from Cobbold et al. (2007). Without it, such a table
is simulated.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import polyabm
from abm_models import Model, OneOf, Sensor, competing, read_observations, simulate


@dataclass(frozen=True)
class Feedlot(Model):
    pens: int = 20
    alpha: float = 0.01  # the daily hazard of infection from outside the pen
    beta: float = 0.01  # and from each carrier in it
    recovery: float = 0.1
    initial: float = 0.1

    def states(self):
        return {"pen": range(1, self.pens + 1), "animal": range(1, 9), "status": ["S", "I"]}

    def actions(self, agents):
        return {
            "stay": agents,
            "infection": agents.replace(status="I"),
            "recovery": agents.replace(status="S"),
        }

    def sensors(self, agents):
        return {"carriers": Sensor.total(agents.status == "I", by="pen")}

    def rule(self, agents, sensed):
        return competing(
            infection=np.where(agents.status == "S", self.alpha + self.beta * sensed.carriers, 0),
            recovery=np.where(agents.status == "I", -np.log1p(-self.recovery), 0),
        )

    def start(self, agents):
        return OneOf(np.where(agents.status == "I", self.initial, 1 - self.initial), by=["pen", "animal"])


def simulated(seed, pens=20):
    """Both tests of every animal, twice a week."""
    rng = np.random.default_rng(seed)
    days = np.flatnonzero(np.isin(np.arange(99) % 7, (0, 3)))
    carrier = simulate(Feedlot(pens), 98, rng).occupancy[days, :, :, 1].ravel()
    rows = pd.MultiIndex.from_product(
        [days + 1, range(1, pens + 1), range(1, 9)], names=["day", "pen", "animal"]
    )
    return pd.DataFrame({"rams": rng.binomial(carrier, 0.8), "faecal": rng.binomial(carrier, 0.5)}, rows)


def problem(folder=None, seed=1, pens=20):
    """The arguments of `polyabm.sample`."""
    model, table = Feedlot(pens), Path(folder, "tests.csv") if folder else simulated(seed, pens)
    columns = {
        "day": "time",
        "rams": "status=I, detection=se_rams",
        "faecal": "status=I, detection=se_faecal",
    }
    priors = dict.fromkeys(["alpha", "beta"], stats.expon())
    priors |= dict.fromkeys(["recovery", "initial", "se_rams", "se_faecal"], stats.uniform())
    return {
        "model": model,
        "observations": read_observations(table, model, columns=columns, start=1),
        "priors": priors,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=Path("ecoli-results"), metavar="DIR")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    posterior = polyabm.sample(**problem(arguments.folder, arguments.seed), seed=arguments.seed)
    posterior.save(arguments.out / "posterior.nc")
    posterior.report(arguments.out / "report.html")
    print(posterior.summary().loc[list(posterior.parameters)].to_string(), posterior, sep="\n")
