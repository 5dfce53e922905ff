"""Where paper32 has prey side by side, cut out as a small torus, against a filter that shares no code.

The filter keeps simulating from its particles until enough of them match a time's counts exactly. Independent
runs are weighted by their estimates of the likelihood, so their mean is consistent and its error is honest.
"""

import numba
import numpy as np
import pandas as pd
import problems

import polyabm
from abm_models import PredatorPrey, read_observations
from abm_models.runtime.convergence import measure

SIZE, LEFT, BOTTOM = 12, 11, 6
# For each pair's time, the first sighting kept and the last step: the filter cannot afford every sighting.
SPANS = {3: (0, 5), 13: (9, 16)}
CELLS, ROOM = SIZE * SIZE, 200  # an agent is species × CELLS + y × SIZE + x, with predators first
MOST_TRIES = 100  # in one step, for each particle wanted
CROWDED = 0.3 * (1 - 0.95**4)


def statistics(pair):
    births = problems.SIBLINGS[pair]
    return {
        "final_predators": {"species": "predator"},
        "final_prey": {"species": "prey"},
        "siblings": {**births, "x": births["x"] - LEFT, "y": births["y"] - BOTTOM},
    }


def patch(folder, first_sighting, steps):
    table = pd.read_csv(folder / "paper32_observations.csv")
    table = table.assign(x=table.x - LEFT, y=table.y - BOTTOM)
    inside = table.x.between(0, SIZE - 1) & table.y.between(0, SIZE - 1) & (table.time <= steps)
    return table[inside & ((table["count"] == 0) | (table.time >= first_sighting))]


def neighbours():
    species, y, x = np.unravel_index(np.arange(2 * CELLS), (2, SIZE, SIZE))
    steps = [(1, 0), (-1, 0), (0, 1), (0, -1)]
    return np.stack([species * CELLS + (y + j) % SIZE * SIZE + (x + i) % SIZE for i, j in steps], axis=1)


@numba.njit
def fates(agents, n, near, out):
    """For each agent, the chances of dying and of giving birth."""
    present = np.zeros(2 * CELLS, np.bool_)
    present[agents[:n]] = True
    for i in range(n):
        met = False
        for cell in near[agents[i]]:
            met |= present[(cell + CELLS) % (2 * CELLS)]
        out[i, 0] = CROWDED if agents[i] < CELLS else 0.1 + 0.3 * met
        out[i, 1] = 0.3 * met if agents[i] < CELLS else 0.1 + CROWDED


@numba.njit
def step(rng, agents, n, chances, near, counts, out):
    """The new number of agents, and how many births put both children where agents were counted."""
    m = siblings = 0
    for i in range(n):
        u, living = rng.random() - chances[i, 0], 1 - chances[i, 0] - chances[i, 1]
        if u >= chances[i, 1]:
            out[m], m = near[agents[i], min(int(4 * (u - chances[i, 1]) / living), 3)], m + 1
        elif u >= 0:
            out[m], out[m + 1], m = agents[i], near[agents[i], 0], m + 2
            siblings += counts[out[m - 2]] > 0 and counts[out[m - 1]] > 0
    return m, siblings


@numba.njit
def start(rng, out):
    m = 0
    for agent in range(2 * CELLS):
        if rng.random() < 0.05:
            out[m], m = agent, m + 1
    return m, 0


@numba.njit
def matches(agents, n, counts, total):
    """`counts` is -1 where nothing was observed, and `total` is the sum of the rest."""
    seen = 0
    for i in range(n):
        seen += counts[agents[i]] >= 0
    if seen != total:
        return False
    for i in range(n):
        if counts[agents[i]] >= 0 and np.sum(agents[:n] == agents[i]) != counts[agents[i]]:
            return False
    return True


@numba.njit
def survivors(rng, particles, counts, near, n_wanted, first):
    """The share of simulated steps that match the counts, and those that do.

    A row holds the agents, then the pairs of observed siblings so far, then the number of agents.
    """
    total, chances = np.maximum(counts, 0).sum(), np.zeros((ROOM, 2))
    found, out = np.zeros((3 * n_wanted, ROOM + 2), np.int16), np.zeros(2 * ROOM, np.int16)
    kept = tries = 0
    while kept < n_wanted and tries < MOST_TRIES * n_wanted:
        for agents in particles:
            fates(agents, agents[-1], near, chances)
            for _ in range(16 if total else 1):
                n, pairs = (
                    start(rng, out) if first else step(rng, agents, agents[-1], chances, near, counts, out)
                )
                if matches(out, n, counts, total):
                    assert n <= ROOM and kept < len(found)
                    found[kept, :n], found[kept, -2], found[kept, -1] = out[:n], agents[-2] + pairs, n
                    kept += 1
                tries += 1
    return kept / tries, found[:kept]


def run_filter(rng, counts, n_wanted):
    """The likelihood, and the final particles' mean of each statistic."""
    particles, likelihood = np.zeros((1, ROOM + 2), np.int16), 1.0
    for t in range(len(counts)):
        share, particles = survivors(rng, particles, counts[t], neighbours(), n_wanted, t == 0)
        likelihood *= share
    agents = particles[:, :ROOM][np.arange(ROOM) < particles[:, -1:]]
    return likelihood, *np.bincount(agents // CELLS) / len(particles), particles[:, -2].mean()


def filtered(table, steps, runs, particles, seed):
    counts = np.full((steps + 1, 2 * CELLS), -1)
    counts[table.time, (table.species == "prey") * CELLS + table.y * SIZE + table.x] = table["count"]
    rng = np.random.default_rng(seed)
    results = np.array([run_filter(rng, counts, particles) for _ in range(runs)])
    weights = results[:, 0] / results[:, 0].sum()
    mean = weights @ results[:, 1:]
    return mean, np.sqrt(weights**2 @ (results[:, 1:] - mean) ** 2 * runs / (runs - 1))


if __name__ == "__main__":
    parser = problems.parser(__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--particles", type=int, default=30_000)
    parser.add_argument("--draws", type=int, default=10_000)
    parser.add_argument("--pair", type=int, choices=SPANS, default=13, help="the time that the pair was seen")
    arguments = parser.parse_args()
    (first_sighting, steps), wanted = SPANS[arguments.pair], statistics(arguments.pair)
    table, model = patch(arguments.data, first_sighting, steps), PredatorPrey(size=SIZE)
    means, errors = filtered(table, steps, arguments.runs, arguments.particles, arguments.seed)
    observations = read_observations(table, model)
    posterior = polyabm.sample(
        model, observations, steps, draws=arguments.draws, statistics=wanted, seed=arguments.seed
    )
    print(posterior.verdict.headline)
    for name, mean, error in zip(wanted, means, errors, strict=True):
        found = {key: float(value) for key, value in measure(posterior.statistics[name]).items()}
        z = (found["mean"] - mean) / np.hypot(found["mcse_mean"], error)
        print(
            f"{name}: sampler {found['mean']:.3f} ± {found['mcse_mean']:.3f}, "
            f"filter {mean:.3f} ± {error:.3f}, z = {z:+.1f}"
        )
