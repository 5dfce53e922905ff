"""Follow a predator-prey system as surveys arrive, saving the stream after each, and forecast from the last.

python examples/assimilation.py --out assimilation
"""

import argparse
from pathlib import Path

import polyabm
from abm_models import InputError, PredatorPrey, observe, simulate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("assimilation"), help="the folder to write to")
    parser.add_argument("--quick", action="store_true", help="a small problem that takes seconds")
    arguments = parser.parse_args()
    size, steps, window, draws = (6, 6, 2, 100) if arguments.quick else (16, 24, 4, 1000)

    model = PredatorPrey(size=size, start_density=0.08)
    truth = simulate(model, steps + window, seed=1)
    surveys = observe(truth, fraction=0.1, seed=2)
    path = arguments.out / "stream.npz"
    polyabm.Assimilation(model, window=window, lag=window, draws=draws, seed=3).save(path)

    # Each round could be a separate job: all that it needs is the model, the file and the new surveys.
    for now in range(window, steps + 1, window):
        stream = polyabm.Assimilation.load(path, model)
        posterior = stream.update(stream.unseen(surveys.between(0, now)), until=now)
        stream.save(path)
        prey, true = posterior.summary().loc[f"population[{now}, prey]"], truth.occupancy[now, 1].sum()
        print(f"time {now}: {prey['q5']:.0f} to {prey['q95']:.0f} prey, with 90% probability; truly {true}")
    print(posterior.verdict)

    try:
        stream.update(surveys.between(1, 1))
    except InputError as error:
        print(f"\nA survey that comes late is refused: {error}")

    report = polyabm.forecast(posterior, model, window, seed=4).report(arguments.out / "forecast.html", truth)
    print(f"\nThe forecast is in {report}.")


if __name__ == "__main__":
    main()
