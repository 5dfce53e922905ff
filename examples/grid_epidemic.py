"""An epidemic among people who wander on a grid, observed only through the total infected in each region."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import polyabm
from abm_models import Grid, Model, Observation, Observations, Poisson, Sensor, Trajectory, simulate

STEPS = {"left": (-1, 0), "right": (1, 0), "down": (0, -1), "up": (0, 1)}


@dataclass(frozen=True)
class GridEpidemic(Model):
    """The infected pass it to those in their own and adjacent cells, and move less among other infected.

    Those who recover take no further part, so they leave the model.
    """

    size: int = 16
    susceptible_density: float = 0.5
    infected_density: float = 0.04
    transmission: float = 0.15  # for each infected contact, up to three
    recovery: float = 0.15
    wander: float = 0.4

    def states(self):
        return {"status": ("susceptible", "infected"), **Grid(self.size, wrap=False).coordinates}

    def actions(self, agents):
        grid = Grid(self.size, wrap=False)
        moves = {name: grid.move(agents, dx, dy) for name, (dx, dy) in STEPS.items()}
        return {"stay": agents, "fall_ill": agents.replace(status="infected"), "recover": [], **moves}

    def sensors(self, agents):
        infected = agents.replace(status="infected")
        return {"contacts": Sensor.at([infected, *Grid(self.size, wrap=False).neighbours(infected)], cap=3)}

    def rule(self, agents, sensed):
        infected = agents.status == "infected"
        fall_ill = np.where(infected, 0, 1 - (1 - self.transmission) ** sensed.contacts)
        recover = np.where(infected, self.recovery, 0)
        # The infected count themselves among their contacts.
        move = (1 - fall_ill - recover) * np.where(
            infected & (sensed.contacts > 1), self.wander / 2, self.wander
        )
        stay = 1 - fall_ill - recover - move
        return {"stay": stay, "fall_ill": fall_ill, "recover": recover, **dict.fromkeys(STEPS, move / 4)}

    def start(self, agents):
        return Poisson(np.where(agents.status == "infected", self.infected_density, self.susceptible_density))


def regional_totals(truth: Trajectory, detection: float, rng: np.random.Generator) -> Observations:
    """The number infected in each quarter of the grid, every second step."""
    half, reports = truth.occupancy.shape[-1] // 2, []
    for t in range(0, truth.steps + 1, 2):
        for y, x in np.ndindex(2, 2):
            rows, columns = range(y * half, (y + 1) * half), range(x * half, (x + 1) * half)
            count = rng.binomial(truth.occupancy[t, 1][np.ix_(rows, columns)].sum(), detection)
            reports.append(Observation(t, count, status="infected", y=rows, x=columns, detection=detection))
    return Observations(truth.model, reports)


def problem(quick: bool = False, detection: float = 0.7) -> tuple[Trajectory, Observations]:
    """A simulated outbreak, and its reports."""
    truth = simulate(GridEpidemic(size=6), 4, seed=1) if quick else simulate(GridEpidemic(), 12, seed=1)
    return truth, regional_totals(truth, detection, np.random.default_rng(2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/grid_epidemic"))
    parser.add_argument("--detection", type=float, default=0.7, help="1 makes the totals exact")
    parser.add_argument("--quick", action="store_true", help="a small grid and a short run")
    arguments = parser.parse_args()

    truth, observations = problem(arguments.quick, arguments.detection)
    posterior = polyabm.sample(
        truth.model, observations, truth.steps, seed=3, draws=100 if arguments.quick else 1000
    )
    print(posterior.verdict)
    final = posterior.data["posterior/population"].isel(time=-1).sel(status="susceptible")
    low, high = final.quantile([0.05, 0.95]).values
    print(f"Still susceptible: {low:.0f} to {high:.0f} (90%); the truth is {truth.occupancy[-1, 0].sum()}")
    posterior.report(arguments.out / "report.html", truth=truth)


if __name__ == "__main__":
    main()
