"""Forecast a predator-prey system, try a cull, and check the forecast against counts that were held back.

python examples/forecast.py --out forecast
"""

import argparse
from pathlib import Path

import polyabm
from abm_models import PredatorPrey, observe, simulate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("forecast"), help="the folder to write to")
    parser.add_argument("--quick", action="store_true", help="a small problem that takes seconds")
    arguments = parser.parse_args()
    size, now, ahead, draws = (8, 3, 3, 250) if arguments.quick else (16, 8, 6, 1000)

    # A tenth of the cells are surveyed at each time. The sampler sees only the surveys up to now.
    model = PredatorPrey(size=size, start_density=0.08)
    truth = simulate(model, now + ahead, seed=1)
    surveys = observe(truth, fraction=0.1, seed=2)
    posterior = polyabm.sample(model, surveys.between(0, now), steps=now, draws=draws, seed=3)
    print(posterior.verdict)

    future = polyabm.forecast(posterior, model, ahead, seed=4)
    future.report(arguments.out / "forecast.html", truth)
    cull = polyabm.forecast(posterior, model, ahead, parameters={"predator_death": lambda p: 4 * p}, seed=4)
    cull.plot_population().savefig(arguments.out / "cull.png")
    for title, scenario in (("as things are", future), ("if predators die four times as fast", cull)):
        print(f"\nPopulations at time {now + ahead}, with 90% intervals, {title}:")
        print(scenario.bands(0.9).loc[now + ahead].round(1).to_string())

    check = polyabm.check_predictions(posterior, model, surveys.between(now + 1, now + ahead), seed=5)
    check.report(arguments.out / "check.html")
    print(f"\n{check}\n\nThe reports are in {arguments.out}.")


if __name__ == "__main__":
    main()
