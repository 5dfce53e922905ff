"""Commuters on a road graph: they arrive at its edge, drive to the centre, and slow down in traffic.

Roadside sensors at a fifth of the junctions each miss some of the cars. Where are the rest?
"""

import argparse
from dataclasses import dataclass, field
from pathlib import Path

import networkx as nx
import numpy as np

import polyabm
from abm_models import Model, Network, Observation, Observations, Poisson, Trajectory, simulate


def town(side: int) -> nx.DiGraph:
    """A grid of streets, each one-way towards the centre. Junctions are numbered row by row."""
    streets = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side))
    distance = nx.shortest_path_length(streets, (side // 2) * (side + 1))
    roads = nx.DiGraph()
    roads.add_nodes_from(streets)
    roads.add_edges_from((a, b) for a in streets for b in streets[a] if distance[b] < distance[a])
    return roads


@dataclass(frozen=True)
class Commuters(Model):
    roads: nx.DiGraph = field(default_factory=lambda: town(11))
    arrival_rate: float = 0.12  # at each outermost junction, in each step
    park: float = 0.03  # before reaching the centre, where everyone parks
    free_speed: float = 0.85  # the chance of moving on along an empty road
    slowing: float = 0.25  # for each car just ahead, up to three

    def states(self):
        return Network(self.roads, "junction").coordinates

    def actions(self, agents):
        network = Network(self.roads, "junction")
        turns = {f"road{k}": network.move(agents, k) for k in range(network.max_degree)}
        return {"park": [], "wait": agents, **turns}

    def sensors(self, agents):
        return {"ahead": Network(self.roads, "junction").count_neighbours(agents, cap=3)}

    def rule(self, agents, sensed):
        network = Network(self.roads, "junction")
        exits = network.degree(agents)
        park = np.where(exits == 0, 1.0, self.park)
        drive = (1 - park) * self.free_speed * (1 - self.slowing) ** sensed.ahead
        turns = {f"road{k}": np.where(k < exits, drive / exits, 0) for k in range(network.max_degree)}
        return {"park": park, "wait": 1 - park - drive, **turns}

    def start(self, agents):
        return Poisson(0.2)

    def arrivals(self, agents, time):
        outermost = np.array([self.roads.in_degree(junction) <= 1 for junction in agents.junction])
        return Poisson(self.arrival_rate * outermost)


def survey(truth: Trajectory, rng: np.random.Generator) -> Observations:
    """Counts at a fifth of the junctions, at every time, with 80% of cars detected."""
    n = truth.occupancy.shape[1]
    return Observations(
        truth.model,
        [
            Observation(t, rng.binomial(truth.occupancy[t, junction], 0.8), junction=junction, detection=0.8)
            for junction in rng.choice(n, n // 5, replace=False)
            for t in range(truth.steps + 1)
        ],
    )


def problem(quick: bool = False) -> tuple[Trajectory, Observations]:
    """A simulated morning, and what the sensors made of it."""
    truth = simulate(Commuters(town(5)), 5, seed=1) if quick else simulate(Commuters(), 24, seed=1)
    return truth, survey(truth, np.random.default_rng(2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/commuters"))
    parser.add_argument("--quick", action="store_true", help="a small town and a short run")
    arguments = parser.parse_args()

    truth, observations = problem(arguments.quick)
    posterior = polyabm.sample(
        truth.model, observations, truth.steps, seed=3, draws=100 if arguments.quick else 1000
    )
    print(posterior.verdict)
    low, high = posterior.data["posterior/population"].isel(time=-1).quantile([0.05, 0.95]).values
    print(f"Cars at the end: {low:.0f} to {high:.0f} (90%); the truth is {truth.occupancy[-1].sum()}")
    posterior.report(arguments.out / "report.html", truth=truth)


if __name__ == "__main__":
    main()
