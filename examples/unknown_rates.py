"""Estimate a death rate and the chance of seeing an animal, together with where the animals were."""

import argparse
from pathlib import Path

import numpy as np
from scipy import stats

import polyabm
from abm_models import Observation, PredatorPrey, simulate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/unknown_rates"))
    parser.add_argument("--quick", action="store_true", help="a small grid and a short run")
    arguments = parser.parse_args()

    size, steps = (6, 3) if arguments.quick else (16, 10)
    model, rng = PredatorPrey(size=size, start_density=0.1), np.random.default_rng(1)
    truth = simulate(model, steps, seed=rng)
    # A third of the cells are searched at each time, and 70% of the animals there are seen.
    observations = [
        Observation(
            t,
            rng.binomial(truth.occupancy[t, s, y, x], 0.7),
            species=("predator", "prey")[s],
            y=y,
            x=x,
            detection="seen",
        )
        for t, s, y, x in np.argwhere(rng.random(truth.occupancy.shape) < 1 / 3)
    ]
    priors = {"prey_death": stats.uniform(0, 0.3), "seen": stats.beta(4, 2)}
    effort = {"draws": 40, "warmup": 20, "thin": 1, "chains": 2} if arguments.quick else {}
    posterior = polyabm.sample(model, observations, steps, priors=priors, seed=2, **effort)

    print(posterior.verdict)
    for name, true in {"prey_death": model.prey_death, "seen": 0.7}.items():
        low, high = np.quantile(posterior.parameters[name], [0.05, 0.95])
        print(f"{name}: {low:.3f} to {high:.3f} (90% interval); the truth is {true}")
    posterior.report(arguments.out / "report.html", truth=truth)


if __name__ == "__main__":
    main()
