"""Are the stoats gone? An invaded island, tracking tunnels and traps, and a manager's five questions.

python examples/eradication.py --out eradication
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import polyabm
from abm_models import Landscape, Model, Observation, Poisson, Removals, read_removals, simulate

WEST, NORTH, CELL = 1_748_000, 5_948_000, 500  # metres, in New Zealand's grid
FIRST_TRAPPING = 2


def island(size: int) -> Landscape:
    """A rough disc with a bay. Stoats swim to its west coast, and its north is a reserve."""
    y, x = np.meshgrid(*[np.linspace(-1, 1, size)] * 2, indexing="ij")
    land = (np.hypot(x, 1.1 * y) < 1.05) & (np.hypot(x - 0.2, y + 0.9) > 0.4)
    layers = {"landing": x < -0.45, "reserve": y < 0}
    return Landscape(land, origin=(WEST, NORTH), cell_size=CELL, crs="EPSG:2193", units="m", layers=layers)


@dataclass(frozen=True)
class Stoats(Model):
    land: Landscape
    founders: float = 4.0
    birth: float = 0.25
    death: float = 0.05
    catchability: float = 0.6  # the hazard of a season's trapping
    tracking: float = 0.5  # the chance that a stoat leaves prints in the tunnel of its cell
    trapping: Removals = Removals()  # noqa: RUF009

    def states(self):
        return self.land.coordinates

    def actions(self, agents):
        own = {"stay": agents, "breed": [agents, agents], "die": [], "removed": []}
        return own | self.land.moves().actions(agents)

    def rule(self, agents, sensed, time):
        usual = {"breed": self.birth, "die": self.death, "stay": 0.6 - self.birth - self.death}
        return self.trapping.before(
            usual | self.land.moves().split(agents, 0.4), agents, time, self.catchability
        )

    def start(self, agents):
        landing = self.land.layers["landing"][agents.cell]
        return Poisson(self.founders * landing / landing.sum())


def campaign(model: Stoats, steps: int, seed: int):
    """Simulate an invasion that is trapped everywhere, and tracked in every third cell."""
    rng, cells = np.random.default_rng([seed, 1]), range(model.land.n_cells)
    traps = pd.DataFrame(
        [(t, cell) for t in range(FIRST_TRAPPING, steps) for cell in cells], columns=["time", "cell"]
    )
    truth = simulate(read_removals(traps.assign(effort=1.0), model)[0], steps, seed)
    taken = truth.actions[
        traps["time"], traps["cell"], list(model.actions(truth.space.agents())).index("removed")
    ]
    model, catches = read_removals(traps.assign(effort=1.0, count=taken), model)
    prints = rng.binomial(truth.occupancy, model.tracking) > 0
    tunnels = [
        Observation(time, int(prints[time, cell]), cell=cell, noise="presence", detection="tracking")
        for time in range(1, steps + 1)
        for cell in cells[1::3]
    ]
    return truth, model, catches + tunnels, tunnels[-len(cells[1::3]) :]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("eradication"), help="the folder to write to")
    parser.add_argument("--quick", action="store_true", help="a small problem that takes seconds")
    parser.add_argument("--seed", type=int, default=4, help="of the invasion and of the sampler")
    arguments = parser.parse_args()
    size, steps, options = (
        (5, 4, {"draws": 50, "warmup": 20, "chains": 2}) if arguments.quick else (10, 6, {})
    )

    truth, model, records, tunnels = campaign(Stoats(island(size)), steps, arguments.seed)
    priors = (
        None
        if arguments.quick
        else {"catchability": stats.lognorm(0.4, scale=0.6), "tracking": stats.beta(5, 5)}
    )
    posterior = polyabm.sample(model, records, steps, priors=priors, seed=arguments.seed, **options)
    print(f"{posterior.verdict}\n\nThe true numbers were {truth.occupancy.sum(axis=1).tolist()}.")

    print("\n1. Where may they be? The likeliest cells now:")
    likeliest = posterior.cell_table(steps).nlargest(3, "presence")
    print(likeliest[["cell", "easting", "northing", "presence"]].round(3).to_string(index=False))

    print("\n2. How many were in the reserve, with 90% intervals?")
    print(posterior.total("reserve")[["mean", "lower", "upper"]].round(2).to_string())

    print("\n3. Are they gone? With the same tunnels read each season, and with a dog that finds 3 in 10:")
    seasons = polyabm.blank_surveys(posterior, model, tunnels, every=1, seed=2)
    dog = polyabm.blank_surveys(posterior, detection=0.3)
    print(seasons, dog, sep="\n")

    print("\n4. Where should five more tunnels go?")
    sites = polyabm.rank_sites(
        posterior, detection=model.tracking if arguments.quick else "tracking", together=5
    )
    print(sites.table.head(5).round(4).to_string(index=False))

    print("\n5. Trapping has ended. What would culling half of any survivors each season do?")
    cull = polyabm.compare_forecasts(posterior, model, 6, cull=polyabm.Cull(0.5), seed=3)
    print(cull)

    posterior.save(arguments.out / "posterior.nc")
    posterior.export_map(arguments.out / "cells.csv")
    answers = [seasons, sites, cull]
    posterior.report(arguments.out / "report.html", truth, regions={"reserve": "reserve"}, answers=answers)
    print(f"\nThe report is in {arguments.out}.")


if __name__ == "__main__":
    main()
