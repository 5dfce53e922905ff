"""The paper's experiment: simulate predators and prey, count 5% of the cells, and find the rest."""

import argparse
from pathlib import Path

import polyabm
from abm_models import PredatorPrey, observe, simulate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/predator_prey"))
    parser.add_argument("--quick", action="store_true", help="a small grid and a short run")
    arguments = parser.parse_args()

    model, steps = (PredatorPrey(size=8), 4) if arguments.quick else (PredatorPrey(size=32), 16)
    truth = simulate(model, steps, seed=1)
    observations = observe(truth, fraction=0.05, seed=2)
    posterior = polyabm.sample(
        model,
        observations,
        steps,
        seed=3,
        draws=100 if arguments.quick else 1000,
        until=None if arguments.quick else polyabm.Converged(),
        statistics={"prey_eaten_or_dead": {"time": steps - 1, "species": "prey", "action": "die"}},
    )

    print(posterior.verdict)
    final = posterior.data["posterior/population"].isel(time=-1)
    for species, true in zip(final.species.values, truth.occupancy[-1].sum(axis=(1, 2)), strict=True):
        low, high = final.sel(species=species).quantile([0.05, 0.95]).values
        print(f"{species} at time {steps}: {low:.0f} to {high:.0f} (90% interval); the truth is {true}")
    posterior.save(arguments.out / "posterior.nc")
    posterior.report(arguments.out / "report.html", truth=truth)


if __name__ == "__main__":
    main()
