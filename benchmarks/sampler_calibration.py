"""Simulation-based calibration (Talts et al. 2018): the truth's rank among the draws should be uniform."""

import argparse
import dataclasses

import numpy as np
from scipy import stats

import polyabm
from abm_models import Observation, Observations, PredatorPrey, observe, simulate
from abm_models.support.parallel import map_tasks

KEPT, BINS = 19, 10
PRIOR = stats.uniform(0.02, 0.38)


STATISTICS = {
    "predators at the end": {"species": "predator"},
    "prey at time 3": {"time": 3, "species": "prey"},
    "agents at the start": {"time": 0},
    "a corner at the end": {"x": range(4), "y": range(4)},
    "births in step 1": {"time": 1, "action": "birth"},
}


def ranks(task):
    unknown, rng = task[0], np.random.default_rng(task)
    model, steps = (
        (PredatorPrey(size=6, start_density=0.15), 4)
        if unknown
        else (PredatorPrey(size=8, start_density=0.1), 8)
    )
    true_model = dataclasses.replace(model, prey_death=PRIOR.rvs(random_state=rng)) if unknown else model
    truth = simulate(true_model, steps, rng)
    spacing = 5 if unknown else 10
    posterior = polyabm.sample(
        model,
        list(observe(truth, 0.3 if unknown else 0.1, seed=rng)),
        steps,
        chains=1,
        draws=KEPT * spacing,
        warmup=40,
        thin=8,
        priors={"prey_death": PRIOR} if unknown else None,
        statistics=STATISTICS,
        seed=rng,
    )
    kept = range(spacing - 1, KEPT * spacing, spacing)
    drawn = {name: posterior.statistics[name][0, kept] for name in STATISTICS}
    counted = Observations(
        model, [Observation(**{"time": steps, **s}, at_least=0) for s in STATISTICS.values()]
    )
    true = dict(zip(STATISTICS, counted.true_counts(truth), strict=True))
    if unknown:
        drawn["prey_death"], true["prey_death"] = (
            posterior.parameters["prey_death"][0, kept],
            true_model.prey_death,
        )
    # Ties are broken at random, since counts repeat.
    return {n: np.sum(drawn[n] < true[n]) + rng.integers(1 + np.sum(drawn[n] == true[n])) for n in true}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--parameter", action="store_true", help="also draw and infer prey_death")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    found = map_tasks(
        ranks, [(int(arguments.parameter), arguments.seed, run) for run in range(arguments.runs)], jobs=1
    )
    for name in found[0]:
        counts = np.bincount([run[name] * BINS // (KEPT + 1) for run in found], minlength=BINS)
        print(f"{name:26} ranks {counts}, p = {stats.chisquare(counts).pvalue:.2f}")
