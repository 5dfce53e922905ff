"""The metamodel's cost, from the table of log-likelihoods to a p-value, and how it grows.

    python benchmarks/metamodel_speed.py

The R package's times were measured separately, on one core, and are printed for scale.
"""

import time

import numpy as np

import metamodel

CASES = {
    "one test": (0.04, lambda fit: fit.test(0.1, method="independent")),
    "one test, by blocks": (0.14, lambda fit: fit.test(0.1)),
    "one test, by autocovariance": (0.06, lambda fit: fit.test(0.1, method="autocovariance")),
    "an interval": (0.03, lambda fit: fit.interval(method="independent")),
    "1,000 nulls": (0.27, lambda fit: fit.test(np.linspace(-1, 1, 1000), method="independent")),
    "the next point": (0.10, lambda fit: fit.next_point()),
}


def seconds(n_points, n_observations, question):
    """The median wall time of fitting and then asking."""
    rng, points = np.random.default_rng(1), np.linspace(-1, 1, n_points)
    data = rng.normal(0, np.sqrt(2), n_observations)
    table = -((data - points[:, None] - rng.standard_normal((n_points, n_observations))) ** 2) / 2
    times = []
    for _ in range(7):
        start = time.perf_counter()
        question(metamodel.fit(points, table))
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def main():
    print("M = n = 1,000, with the fit and its warnings:")
    for name, (theirs, question) in CASES.items():
        print(
            f"  {name}: {1000 * seconds(1000, 1000, question):.1f} ms (the R package: {1000 * theirs:.0f} ms)"
        )
    print("One test; linear cost would give ratios of 4:")
    question = CASES["one test, by blocks"][1]
    for small, large in (((8000, 1000), (32_000, 1000)), ((1000, 8000), (1000, 32_000))):
        first, second = seconds(*small, question), seconds(*large, question)
        print(
            f"  (M, n) from {small} to {large}: {first:.3f} s to {second:.3f} s, ratio {second / first:.1f}"
        )


if __name__ == "__main__":
    main()
