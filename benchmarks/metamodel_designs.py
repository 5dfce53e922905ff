"""The two designs of `calibrate`, by the simulations that they need for intervals of one width and coverage.

    python benchmarks/metamodel_designs.py [--data-sets N]

Both get the same data sets and seeds. A width is the median, over that of the interval with no simulation
noise. The bias is from the exact estimate, in its standard errors. It takes about three CPU-minutes.
"""

import argparse
import math

import numpy as np

import metamodel

N = 200  # observations


def gamma_poisson(parameters, counts, rng):
    hidden = rng.standard_exponential(N) / parameters["rate"]
    return counts * np.log(hidden) - hidden


def noisy_normal(parameters, values, rng):
    exact = -(((values - parameters["mean"]) / parameters["sd"]) ** 2) / 2 - math.log(parameters["sd"])
    return exact + rng.normal(0, 10 / math.sqrt(N), N)


# The function, its data, the ranges; the parameter that is judged, its exact estimate, and the standard error
# of the logarithm of that.
PROBLEMS = {
    "gamma-Poisson, one hidden path": (
        gamma_poisson,
        lambda rng: rng.geometric(0.5, N) - 1,
        {"rate": (0.1, 10)},
        "rate",
        lambda counts: 1 / counts.mean(),
        math.sqrt(2 / N),
    ),
    "a normal mean and sd, with noise of sd 10": (
        noisy_normal,
        lambda rng: rng.standard_normal(N),
        {"mean": (-5, 5), "sd": (0.2, 10)},
        "sd",
        np.std,
        math.sqrt(0.5 / N),
    ),
}


def row(problem, design, n_points, data_sets):
    function, draw, ranges, name, exact, error = problem
    found = []
    for seed in range(data_sets):
        options = {"n_points": n_points, "design": design, "sampling": "independent", "seed": seed, "jobs": 1}
        data = draw(np.random.default_rng([1, seed]))
        result = metamodel.calibrate(function, data, ranges, **options)
        interval = result.interval(0.9, parameter=name, corrected=False)
        width = math.log(interval.upper / interval.lower) if interval.shape == "bounded" else math.inf
        shift = math.log(interval.estimate / exact(data)) / error
        found.append(
            [len(result.simulations), 1 in interval, result.converged, width / (3.29 * error), shift]
        )
    spent, covered, converged, widths, shifts = np.array(found).T
    return (
        f"{spent.mean():5.0f} simulations, width {np.median(widths):.2f}, 90% intervals cover "
        f"{100 * covered.mean():.0f} ± {100 * covered.std() / math.sqrt(data_sets):.0f}%, "
        f"bias {np.median(shifts):.2f}, unbounded {100 * np.isinf(widths).mean():.0f}%, "
        f"converged {100 * converged.mean():.0f}%"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data-sets", type=int, default=100)
    data_sets = parser.parse_args().data_sets
    for title, problem in PROBLEMS.items():
        print(title)
        for design, sizes in (("windows", (100, 400)), ("points", (100, 400, 1600))):
            for n_points in sizes:
                print(
                    f"  {design:7} n_points={n_points}: {row(problem, design, n_points, data_sets)}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
