"""Redo tables 1 and 2 of Ju, Heng and Jacob (2021) on their data.

python benchmarks/filters_tables.py [--data ../shared/data/sis] [--table 1|2]
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import pf
from abm_models import SIS, Observation, Observations, Static

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "sis"
FILTERS = {
    "bootstrap": {"method": "bootstrap"},
    "auxiliary": {"method": "auxiliary"},
    "exact guide": {"method": "controlled", "backward": "exact"},
    "translated-Poisson guide": {"method": "controlled", "backward": "translated-poisson"},
    "weighted guide": {"method": "controlled"},
}
SAMPLERS = {
    "MH-exact": (pf.pmmh, {"states": False}),
    "MH-tp": (pf.pmmh, {"method": "translated-poisson"}),
    "PMMH": (pf.pmmh, {"method": "bootstrap", "n_particles": 20, "states": False}),
    "Gibbs": (pf.gibbs, {"update": "single-site"}),
}


def reports(model, counts, detection=0.8):
    rows = [Observation(t, count, status="infected", detection=detection) for t, count in enumerate(counts)]
    return Observations(model, rows)


def paper_problem(data):
    if not (data / "sis_agents.csv").exists():
        raise SystemExit(f"the paper's data are not in {data}; give their folder with --data")
    model = SIS(pd.read_csv(data / "sis_agents.csv")[["w1", "w2"]], [-np.log(99), 0], [-1, 2], [-1, -1])
    return model, reports(model, pd.read_csv(data / "sis_observations.csv")["y"])


def table_1(data, repeats, draws):
    model = Static(pd.read_csv(data / "static_agents.csv")["w"][:1000], 0.3)
    exact = json.loads((data / "reference.json").read_text())["recomputed"]["static_N1000_posterior"]
    truth, priors = (
        np.array([exact["beta_mean"], exact["rho_mean"]]),
        {"beta": stats.norm(), "rho": stats.uniform()},
    )
    observations, rows = reports(model, [634], "rho"), {}
    for name, (sampler, options) in SAMPLERS.items():
        sizes = {"chains": 1, "warmup": draws // 2, "thin": 1, "parameters": {"rho": 0.8}}
        fits = [
            sampler(model, observations, priors, draws=draws, seed=seed, **sizes, **options)
            for seed in range(repeats)
        ]
        means = np.array([fit.to_frame().mean() for fit in fits])
        bias, variance = 1e4 * (means.mean(axis=0) - truth) ** 2, 1e4 * means.var(axis=0, ddof=1)
        rows[name] = [
            bias[0],
            variance[0],
            bias[1],
            variance[1],
            1e3 * np.median([f.cpu_seconds for f in fits]) / draws,
        ]
    columns = ["β bias²", "β variance", "ρ bias²", "ρ variance", "ms an iteration"]
    print(f"Table 1: errors of the posterior mean, in units of 1e-4; {repeats} chains of {draws:,} draws")
    print(pd.DataFrame.from_dict(rows, orient="index", columns=columns).round(2).to_string(), flush=True)


def table_2(problem, repeats, sizes):
    variances, costs = {}, {}
    for name, options in FILTERS.items():
        pf.filter(*problem, n_particles=2, **options)  # compile
        for size in sizes:
            for point, values in (("true", {}), ("far", {"beta_infection[0]": -3, "beta_infection[1]": 0})):
                start = time.process_time()
                runs = pf.replicate(
                    *problem, repeats, n_particles=size, parameters=values, seed=size, jobs=1, **options
                )
                variances[point, size, name] = runs.variance
                costs.setdefault((size, name), 1e3 * (time.process_time() - start) / repeats)
    for point, words in (("true", "the true parameters"), ("far", "beta_infection = (-3, 0)")):
        print(f"\nTable 2: variance of the log-likelihood at {words}; {repeats} runs")
        print(pd.Series(variances)[point].unstack()[list(FILTERS)].to_string(float_format="{:.2g}".format))
    print("\nMilliseconds of CPU for a run, at the true parameters")
    print(pd.Series(costs).unstack()[list(FILTERS)].round(1).to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--table", type=int, choices=(1, 2), help="default: both")
    parser.add_argument("--chains", type=int, default=8, help="for table 1; the paper has 50")
    parser.add_argument("--draws", type=int, default=4000, help="for table 1; the paper has 20,000")
    parser.add_argument("--repeats", type=int, default=40, help="for table 2; the paper has 100")
    parser.add_argument("--particles", type=int, nargs="+", default=[64, 128, 256, 512, 1024, 2048])
    arguments = parser.parse_args()
    problem = paper_problem(arguments.data)
    if arguments.table != 2:
        table_1(arguments.data, arguments.chains, arguments.draws)
    if arguments.table != 1:
        table_2(problem, arguments.repeats, arguments.particles)


if __name__ == "__main__":
    main()
