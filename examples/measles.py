"""A confidence interval for the reproduction number of measles, from weekly case reports.

    python examples/measles.py --out results [--data FOLDER]

FOLDER holds london_measles_weekly.csv (columns time, in years, and cases) and london_covariates.csv (time,
pop and births_lagged). Without it, four years of reports are simulated. The other parameters stay at the
estimates of He, Ionides and King (2010), so the interval is conditional on them. Run the same command again
to resume.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import metamodel
from abm_models import InputError, Measles
from abm_models.reading import read_numbers


def read(folder):
    weeks = read_numbers(folder / "london_measles_weekly.csv", ["time", "cases"])
    covariates = read_numbers(folder / "london_covariates.csv", ["time", "pop", "births_lagged"])
    if not np.allclose(np.diff(weeks["time"]) * 365.25, 7, atol=0.5):
        raise InputError("the reports must be a week apart; give a missing week a row with no count")
    return Measles(first_report=weeks["time"].iloc[0], covariates=covariates), weeks["cases"].to_numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, help="the folder for results")
    parser.add_argument("--data", type=Path, help="the folder of real data")
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--points", type=int, default=60)
    parser.add_argument("--jobs", type=int, help="threads to use (default: one for each core)")
    parser.add_argument("--quick", action="store_true", help="a few seconds: one year, and few particles")
    arguments = parser.parse_args()

    if arguments.data:
        model, cases = read(arguments.data)
    else:
        model = Measles()
        cases = model.simulate(4 * 52 - 1, seed=1)
        print(f"Simulated reports, with R0 = {model.R0}")
    result = metamodel.calibrate(
        model,
        cases[:52] if arguments.quick else cases,
        {"R0": (30, 100)},
        n_particles=50 if arguments.quick else arguments.particles,
        n_points=40 if arguments.quick else arguments.points,
        sampling="blocks",
        seed=1,
        jobs=arguments.jobs,
        save=arguments.out / ("measles-quick.sqlite" if arguments.quick else "measles.sqlite"),
    )
    print(result)
    print("Wrote", result.report(arguments.out / "measles.html"))


if __name__ == "__main__":
    try:
        main()
    except (InputError, KeyboardInterrupt) as error:
        sys.exit(str(error))
