"""Inference from whole runs: its coverage, its distance from exact posteriors, and its cost beside pyABC.

    python benchmarks/whole_runs.py [coverage] [ricker] [exact] [pyabc]

Each study takes a minute or two; `--data-sets` changes its size. The last needs `pip install pyabc`.
"""

import argparse
import logging
import math

import numpy as np
import pandas as pd
from scipy import stats

import metamodel
import polyabm
from abm_models import from_runs, read_observations

QUICK = {"chains": 2, "draws": 500, "warmup": 150, "thin": 1, "states": False}
TIMES = np.arange(20) / 19


def percent(events):
    share = np.mean(events)
    return f"{100 * share:.1f} ± {100 * math.sqrt(share * (1 - share) / len(events)):.1f}"


def observed(model, counts, **noise):
    return read_observations(pd.DataFrame({"time": range(len(counts)), "count": counts}), model, **noise)


def outbreak(parameters, seed, steps):
    rng, susceptible, infected = np.random.default_rng(seed), 480, [20]
    for _ in range(steps):
        new = rng.binomial(susceptible, -math.expm1(-parameters["beta"] * infected[-1] / 500))
        infected.append(infected[-1] + new - rng.binomial(infected[-1], parameters["gamma"]))
        susceptible -= new
    return infected


def ricker_map(parameters, seed, steps):
    sizes, shocks = [1.0], np.random.default_rng(seed).normal(0, parameters["sigma"], steps + 20)
    for shock in shocks.tolist():
        sizes.append(sizes[-1] * math.exp(parameters["log_r"] - sizes[-1] + shock))
    return sizes[20:]


def _coverage(priors, make, rng, data_sets, with_metamodel):
    """Each data set has parameters of its own, drawn from the priors, so that 90% is the right answer."""
    ranges, rows = {name: prior.support() for name, prior in priors.items()}, []
    for _ in range(data_sets):
        truth = {name: prior.rvs(random_state=rng) for name, prior in priors.items()}
        model, data = make(truth)
        posterior, row = polyabm.fit(model, data, priors, seed=rng, **QUICK), {}
        for name, draws in posterior.parameters.items():
            low, high = np.quantile(draws, [0.05, 0.95])
            row[f"fit: {name} covered"] = low <= truth[name] <= high
        row["fit: warned"] = posterior.data.attrs["warnings"] != "[]"
        if with_metamodel:
            wider = {
                name: (low / 3, min(3 * high, 1) if high < 1 else 3 * high)
                for name, (low, high) in ranges.items()
            }
            result = metamodel.calibrate(model, data, wider, seed=rng)
            for name, interval in result.intervals(0.9, n_draws=4000).items():
                row[f"calibrate: {name} covered"] = truth[name] in interval
            row |= {"calibrate: converged": result.converged, "runs": len(result.simulations)}
        rows.append(row)
    table = pd.DataFrame(rows)
    for name, column in table.items():
        print(f"  {name}: " + (f"median {column.median():.0f}" if name == "runs" else f"{percent(column)}%"))


def coverage(rng, data_sets=100):
    """90% intervals for an SIR outbreak among 500, with 60% of the infected counted on each of 31 days."""

    def make(truth):
        model = from_runs(outbreak, "infected", **truth)
        return model, observed(
            model, rng.binomial(model.simulate(30, rng)[:, 0].astype(int), 0.6), detection=0.6
        )

    _coverage({"beta": stats.uniform(0.4, 0.8), "gamma": stats.uniform(0.1, 0.2)}, make, rng, data_sets, True)


def ricker(rng, data_sets=40):
    """90% intervals for Wood's chaotic Ricker map, from 50 Poisson counts."""

    def make(truth):
        model = from_runs(ricker_map, "size", log_r=truth["log_r"], sigma=truth["sigma"])
        counts = rng.poisson(truth["phi"] * model.simulate(49, rng)[:, 0])
        return model, observed(model, counts, noise="poisson", detection="phi")

    priors = {"log_r": stats.uniform(3, 1.5), "sigma": stats.uniform(0.1, 0.5), "phi": stats.uniform(5, 10)}
    _coverage(priors, make, rng, data_sets, False)


def trend(parameters, seed):
    return np.random.default_rng(seed).poisson(parameters["level"] * np.exp(parameters["growth"] * TIMES))


def sufficient(counts):
    return {"total": math.log(counts.sum() + 1), "centre": (counts @ TIMES + 0.5) / (counts.sum() + 1)}


TREND_PRIORS = {"level": stats.uniform(1, 29), "growth": stats.uniform(-2, 4)}


def exact_margins(counts):
    """Each parameter's grid, and its exact posterior probabilities on it."""
    level, growth = np.linspace(1, 30, 600), np.linspace(-2, 2, 600)
    logs = counts.sum() * np.log(level)[:, None] + (counts @ TIMES) * growth
    logs -= np.outer(level, np.exp(np.outer(growth, TIMES)).sum(axis=1))
    chances = np.exp(logs - logs.max())
    return {"level": (level, chances.sum(axis=1)), "growth": (growth, chances.sum(axis=0))}


def errors(margins, draws, weights=None):
    """The Wasserstein distance and the error of the mean, in posterior sds, and the ratio of the sds."""
    rows = []
    for name, (grid, chances) in margins.items():
        values = np.ravel(draws[name])
        mean, sd = np.average(grid, weights=chances), math.sqrt(np.cov(grid, aweights=chances, ddof=0))
        distance = stats.wasserstein_distance(values, grid, weights, chances)
        own = np.average(values, weights=weights), math.sqrt(np.cov(values, aweights=weights))
        rows.append([distance / sd, abs(own[0] - mean) / sd, own[1] / sd])
    return np.mean(rows, axis=0)


def trend_data(count):
    return [trend({"level": 6, "growth": 0.8}, seed) for seed in range(count)]


def ours(counts, n_runs, rng, summaries=lambda table: sufficient(table["birds"].to_numpy())):
    model = from_runs(trend, "birds", level=10, growth=0)
    options = QUICK | {"draws": 1500, "n_runs": n_runs, "summaries": summaries, "seed": rng}
    posterior = polyabm.fit(model, observed(model, counts), TREND_PRIORS, **options)
    return errors(exact_margins(counts), posterior.parameters)


def exact(rng, data_sets=5):
    """Poisson counts with a trend, beside the exact posterior: distance, error of the mean, ratio of sds."""
    for n_runs in (100, 200, 400, 1000):
        found = np.mean([ours(counts, n_runs, rng) for counts in trend_data(data_sets)], axis=0)
        print(f"  sufficient summaries, {n_runs} runs: {found.round(3)}", flush=True)
    found = np.mean([ours(counts, 1000, rng, None) for counts in trend_data(data_sets)], axis=0)
    print(f"  the usual summaries, 1000 runs: {found.round(3)}")


def _generations(abc, counts, size, most, rng):
    """The runs so far and the distance from the exact posterior, after each of pyABC's generations."""
    prior = abc.Distribution(level=abc.RV("uniform", 1, 29), growth=abc.RV("uniform", -2, 4))
    np.random.seed(rng.integers(2**31))  # noqa: NPY002 (pyABC draws from the global generator)
    method = abc.ABCSMC(
        lambda parameters: sufficient(trend(parameters, rng)),
        prior,
        abc.AdaptivePNormDistance(p=2),
        population_size=size,
        sampler=abc.SingleCoreSampler(),
    )
    method.new("sqlite://", sufficient(counts))
    history, margins = method.run(max_total_nr_simulations=most), exact_margins(counts)
    spent = history.get_all_populations()["samples"].cumsum().to_numpy()[1:]
    return spent, [errors(margins, *history.get_distribution(t=t))[0] for t in range(len(spent))]


def pyabc(rng, data_sets=5):
    """pyABC's ABC-SMC on the problem of `exact`, with the sufficient summaries: distance by runs."""
    try:
        import pyabc as abc
    except ImportError:
        print("  skipped: pyABC is not installed")
        return
    logging.getLogger("ABC").setLevel(logging.ERROR)
    for size, budgets in ((100, (1000, 2000, 4000)), (300, (2000, 4000, 8000))):
        curves = [_generations(abc, counts, size, budgets[-1], rng) for counts in trend_data(data_sets)]
        for budget in budgets:
            distance = np.mean([np.interp(math.log(budget), np.log(runs), found) for runs, found in curves])
            print(f"  {size} particles, {budget} runs: {distance:.3f}", flush=True)


def main():
    studies = {each.__name__: each for each in (coverage, ricker, exact, pyabc)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", help="default: all")
    parser.add_argument("--data-sets", type=int, help="in each study")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(studies):
        parser.error(f"there is no study {unknown.pop()!r}; choose from {', '.join(studies)}")
    for name in arguments.studies or studies:
        print(studies[name].__doc__, flush=True)
        studies[name](np.random.default_rng(arguments.seed), *filter(None, [arguments.data_sets]))


if __name__ == "__main__":
    main()
