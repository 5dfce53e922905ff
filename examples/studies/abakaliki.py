"""Smallpox in Abakaliki, 1967: a chain-binomial SIR epidemic among 120 people, from a line list.

FOLDER holds line_list.csv (case, date_of_onset, vaccinated, faith_tabernacle, compound), from Thompson and
Foege (1968). A date of onset is taken as the removal. Without it, such a table is simulated.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import polyabm
from abm_models import Fixed, Model, Observation, Sensor, competing, read_observations, simulate

START, PEOPLE = "1967-03-22", 120


@dataclass(frozen=True)
class Smallpox(Model):
    beta: float = 0.1
    gamma: float = 0.09

    def states(self):
        return {"status": ["S", "I", "R"]}

    def actions(self, agents):
        return {
            "stay": agents,
            "infection": agents.replace(status="I"),
            "removal": agents.replace(status="R"),
        }

    def sensors(self, agents):
        return {"infectious": Sensor.total(agents.status == "I")}

    def rule(self, agents, sensed):
        return competing(
            infection=np.where(agents.status == "S", self.beta * sensed.infectious / PEOPLE, 0),
            removal=np.where(agents.status == "I", self.gamma, 0),
        )

    def start(self, agents):
        return Fixed(np.select([agents.status == "S", agents.status == "I"], [PEOPLE - 1, 1]))


def simulated(seed):
    """The first outbreak that ends with 20 to 40 cases."""
    rng, (ill, removed) = np.random.default_rng(seed), np.zeros((2, 1), int)
    while ill[-1] or not 20 <= removed[-1] <= 40:
        _, ill, removed = simulate(Smallpox(), 150, rng).occupancy.T
    onsets = np.datetime64(START) + np.repeat(np.arange(150), np.diff(removed))
    return pd.DataFrame({"date_of_onset": onsets, "faith_tabernacle": "y"})


def problem(folder=None, seed=1):
    """The arguments of `polyabm.sample`."""
    model = Smallpox()
    seen = read_observations(
        Path(folder, "line_list.csv") if folder else simulated(seed),
        model,
        events={"date_of_onset": "removal"},
        where={"faith_tabernacle": "y"},
        columns=dict.fromkeys(["case", "vaccinated", "compound"]),
        start=START,
        step="1 day",
    )
    seen += [Observation(seen.times.max() + 1, 0, status="I")]  # the outbreak is over
    priors = dict.fromkeys(["beta", "gamma"], stats.gamma(2, scale=0.1))
    return {"model": model, "observations": seen, "priors": priors, "derived": {"R0": "beta / gamma"}}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=Path("abakaliki-results"), metavar="DIR")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    posterior = polyabm.sample(**problem(arguments.folder, arguments.seed), seed=arguments.seed)
    posterior.save(arguments.out / "posterior.nc")
    posterior.report(arguments.out / "report.html")
    print(
        posterior.summary().loc[[*posterior.parameters, *posterior.derived]].to_string(), posterior, sep="\n"
    )
