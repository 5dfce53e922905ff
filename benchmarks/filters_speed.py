"""The filters' speed on the paper's data, their scaling with the population, and larger SIS and SIR problems.

python benchmarks/filters_speed.py [--data ../shared/data/sis] [--part paper|scaling|larger]
"""

import argparse
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from filters_tables import DATA, FILTERS, paper_problem, reports

import pf
from abm_models import SIR, SIS, simulate

AUTHORS_SECONDS = {
    "bootstrap": 0.62,
    "auxiliary": 18.3,
}  # their package with 512 particles, on an AMD EPYC core
AUTHORS_CONTROLLED_SECONDS = 17.7


def measure(problem, repeats, **options):
    """Whole calls of `pf.filter`, with their checks and backward filter."""
    seconds, estimates = [], []
    for seed in range(repeats):
        start = time.process_time()
        estimates.append(pf.filter(*problem, seed=seed, **options).log_likelihood)
        seconds.append(time.process_time() - start)
    return {"ms": 1e3 * np.median(seconds), "mean": np.mean(estimates), "variance": np.var(estimates, ddof=1)}


def simulated(kind, size, steps=90):
    """An outbreak that takes off, with the paper's covariates and, for SIS, its coefficients."""
    rng = np.random.default_rng(1)
    betas = ([-np.log(99), 0], [-1, 2], [-1, -1]) if kind is SIS else ([-3.5, 0], [0, 1], [-2, -0.5])
    model = kind(np.column_stack([np.ones(size), rng.normal(size=size)]), *betas)
    while (infected := simulate(model, steps, rng).occupancy[:, :, 1].sum(axis=1)).max() < size / 10:
        pass
    return model, reports(model, rng.binomial(infected, 0.8))


def show(title, rows):
    print(f"\n{title}\n{pd.DataFrame(rows).T.to_string(float_format='{:.6g}'.format)}", flush=True)


def on_the_papers_data(data):
    problem, rows = paper_problem(data), {}
    for name, options in FILTERS.items():
        row = rows[name] = measure(problem, 100, n_particles=512, **options)
        row["times as fast as the authors'"] = (
            1e3 * AUTHORS_SECONDS.get(name, AUTHORS_CONTROLLED_SECONDS) / row["ms"]
        )
    show("The paper's data, 512 particles, 100 runs", rows)


def scaling():
    rows = {}
    for size in (1_000, 10_000, 100_000):
        problem = simulated(SIS, size)
        tracemalloc.start()
        start = time.process_time()
        pf.filter(*problem, "auxiliary", 128, seed=1)
        seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows[size] = {
            "s": seconds,
            "µs an agent": 1e6 * seconds / size,
            "peak MB": peak / 1e6,
            "kB an agent": peak / size / 1e3,
        }
    show("The auxiliary filter on SIS, 128 particles, 90 steps", rows)


def larger():
    filters = {name: options for name, options in FILTERS.items() if "Poisson" not in name}
    clustered = {"clustered guide": {"method": "controlled", "backward": "clustered"}}
    for kind, size, more in ((SIS, 1000, clustered), (SIR, 100, {}), (SIR, 1000, {})):
        problem = simulated(kind, size)
        rows = {
            name: measure(problem, 20, n_particles=128, **options)
            for name, options in (filters | more).items()
        }
        show(f"{kind.__name__}, {size:,} agents, 128 particles, 90 steps, 20 runs", rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--part", choices=("paper", "scaling", "larger"), help="default: all")
    arguments = parser.parse_args()
    pf.filter(*simulated(SIS, 50, 20), "controlled", 2)  # compile
    for name, part in (
        ("paper", lambda: on_the_papers_data(arguments.data)),
        ("scaling", scaling),
        ("larger", larger),
    ):
        if arguments.part in (None, name):
            part()


if __name__ == "__main__":
    main()
