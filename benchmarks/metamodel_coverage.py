"""How often the metamodel's intervals cover the truth, beside the figures in Park (arXiv:2311.09446).

    python benchmarks/metamodel_coverage.py [gamma-poisson] [automatic] [volatility] [pseudo-marginal]
    [outbreak]

Each study takes a few CPU-minutes; `--runs` changes the number of data sets.
"""

import argparse
import math

import numba
import numpy as np
from scipy.special import expit, logit

import metamodel
import pf
from abm_models import (
    SIR,
    GammaPoisson,
    NormalMean,
    Observation,
    Observations,
    StochasticVolatility,
    simulate,
)

LEVELS = (0.8, 0.9, 0.95)


def percent(events):
    share = np.mean(events)
    return f"{100 * share:.1f} ± {100 * math.sqrt(share * (1 - share) / len(events)):.1f}"


def show(label, intervals, truth, published=""):
    """`intervals` has a row for each data set and a column for each level."""
    covered = " / ".join(
        percent([truth in each for each in column]) for column in zip(*intervals, strict=True)
    )
    unbounded = 100 * np.mean([row[-1].shape != "bounded" for row in intervals])
    beside = f"; published {published}" if published else ""
    print(f"  {label}: {covered}; unbounded {unbounded:.1f}%{beside}", flush=True)


def one_path(parameters, data, rng):
    return GammaPoisson(**parameters).simulate_log_likelihoods(data, rng)


def gamma_poisson(rng, runs=2000):
    """The paper's design: 401 rates from 0.8 to 1.2, one hidden path at each, and 1,000 observations."""
    rates, intervals = np.linspace(0.8, 1.2, 401), []
    for _ in range(runs):
        data = GammaPoisson().simulate(999, rng)
        hidden = rng.standard_exponential((401, 1000)) / rates[:, None]
        fit = metamodel.fit(rates, data * np.log(hidden) - hidden)  # log y! is the same at every point
        intervals.append([fit.interval(level, method="independent") for level in LEVELS])
    show("the paper's design", intervals, 1, "77.6 / 87.8 / 93.2")


def automatic(rng, runs=2000):
    """Gamma-Poisson through `calibrate`, with its defaults and a range of 0.1 to 10."""
    intervals, converged, spent = [], [], []
    for _ in range(runs):
        data = GammaPoisson().simulate(999, rng)
        result = metamodel.calibrate(one_path, data, {"rate": (0.1, 10)}, seed=rng, jobs=1)
        intervals.append([result.interval(level, n_draws=4000, seed=rng) for level in LEVELS])
        converged.append(result.converged)
        spent.append(len(result.simulations))
    show("the automatic window", intervals, 1)
    print(f"  converged {percent(converged)}%, with {np.mean(spent):.0f} simulations on average")


@numba.njit
def volatility_filter(data, persistence, scale, n_particles, rng):
    """The bootstrap filter for `StochasticVolatility`, compiled, since the study runs it so often."""
    states, parents = scale * rng.standard_normal(n_particles), np.empty(n_particles)
    increments, sums = np.empty(len(data)), np.empty(n_particles)
    shock, constant = scale * math.sqrt(1 - persistence**2), math.log(8 / (3 * math.pi * math.sqrt(5)))
    for time, value in enumerate(data):
        total = 0.0
        for particle in range(n_particles):
            inverse = math.exp(-states[particle])
            total += inverse / (1 + (value * inverse) ** 2 / 5) ** 3
            sums[particle], parents[particle] = total, states[particle]
        increments[time] = constant + math.log(total / n_particles)
        offset, parent = rng.random(), 0
        for particle in range(n_particles):
            while parent < n_particles - 1 and sums[parent] < (particle + offset) * total / n_particles:
                parent += 1
            states[particle] = persistence * parents[parent] + shock * rng.standard_normal()
    return increments


def volatility(rng, runs=400):
    """Stochastic volatility with 500 returns: the paper's designs of 100 points, then `calibrate` on both."""
    model = StochasticVolatility()
    data = model.simulate(499, rng)
    ours = [volatility_filter(data, 0.8, 1.0, 100, rng).sum() for _ in range(100)]
    theirs = [
        pf.filter(model, data, "bootstrap", 100, rng, ess_threshold=1).log_likelihood for _ in range(100)
    ]
    print(
        f"  mean of 100 runs: {np.mean(ours):.1f} by the compiled filter, {np.mean(theirs):.1f} by pf.filter"
    )
    line = np.linspace(-1, 1, 100)
    designs = {
        "persistence": (logit(0.8), logit(0.8) + line, lambda x: (expit(x), 1.0)),
        "scale": (0.0, 0.4 * line, lambda x: (0.8, math.exp(x))),
    }
    published = {
        ("persistence", 10): "79.3 / 90.4 / 95.4",
        ("persistence", 100): "79.2 / 89.3 / 94.7",
        ("scale", 10): "76.6 / 86.5 / 92.4",
        ("scale", 100): "77.3 / 90.1 / 94.9",
    }
    for (name, n_particles), figures in published.items():
        (truth, points, natural), intervals = designs[name], []
        for _ in range(runs):
            data = model.simulate(499, rng)
            fit = metamodel.fit(
                points, [volatility_filter(data, *natural(x), n_particles, rng) for x in points]
            )
            intervals.append([fit.interval(level) for level in LEVELS])
        show(f"{name}, {n_particles} particles", intervals, truth, figures)

    def filtered(parameters, data, rng):
        return volatility_filter(data, *parameters.values(), 100, rng)

    ranges = {"persistence": (0, 1), "scale": (0.1, 10)}
    results = (
        metamodel.calibrate(filtered, model.simulate(499, rng), ranges, n_points=150, seed=rng, jobs=1)
        for _ in range(runs // 2)
    )
    found = [([each.intervals(level, n_draws=4000) for level in LEVELS], each.converged) for each in results]
    for name in ranges:
        intervals = [[each[name] for each in row] for row, _ in found]
        show(f"{name}, both calibrated together", intervals, getattr(model, name))
    print(f"  converged {percent([converged for _, converged in found])}%")


def pseudo_marginal(rng, runs=300):
    """A normal mean with a hidden standard deviation of 30, 200 observations, and one path each."""
    data = NormalMean(0, 30).simulate(runs * 200 - 1, rng).reshape(runs, 200)
    exact_variance, means = 901 / 200, data.mean(axis=1)

    def paths(points, data):
        return -((data - points[:, None] - 30 * rng.standard_normal((len(points), 200))) ** 2) / 2

    def line(label, estimates, lower, upper, covered, published):
        efficiency = exact_variance / np.mean((estimates - means) ** 2)
        width = np.median(upper - lower) / (2 * 1.96 * math.sqrt(exact_variance))
        print(
            f"  {label}: efficiency {efficiency:.3g} (published {published}), coverage {percent(covered)}, "
            f"median width {width:.2f} of the exact one",
            flush=True,
        )

    for size, published in {1000: (0.21, 18), 3000: (0.25, 58), 10_000: (0.30, 190)}.items():
        chains = np.empty((size, runs))
        state = rng.uniform(-10, 10, runs)
        current = paths(state, data).sum(axis=1)
        for step in range(size):
            proposal = state + 3 * rng.standard_normal(runs)
            proposed = paths(proposal, data).sum(axis=1)
            accept = np.log(rng.random(runs)) < proposed - current
            state, current = np.where(accept, proposal, state), np.where(accept, proposed, current)
            chains[step] = state
        lower, upper = np.quantile(chains[100:], [0.025, 0.975], axis=0)
        line(f"M = {size}, chain", chains[100:].mean(axis=0), lower, upper, lower * upper <= 0, published[0])
        points = np.linspace(-10, 10, size)
        found = [metamodel.fit(points, paths(points, each)).interval(method="independent") for each in data]
        estimates, lower, upper = np.array([(each.estimate, each.lower, each.upper) for each in found]).T
        upper = np.where([each.shape == "bounded" for each in found], upper, np.inf)
        line(f"M = {size}, metamodel", estimates, lower, upper, [0 in each for each in found], published[1])


def outbreak(rng, runs=200):
    """One SIR outbreak among 150 agents, reported for 15 days, with K1 from simulated data sets."""
    model, name = SIR(np.ones(150), [-4.0], [0.4], [-1.4]), "beta_infection[0]"
    days = [Observation(time, 0, status="infected", detection=0.8) for time in range(15)]
    intervals, converged = [], []
    while len(intervals) < runs:
        reports = Observations(model, days).redrawn(simulate(model, 14, rng), rng)
        if max(item.noise.count for item in reports) < 10:
            continue  # nobody analyses an outbreak that did not happen
        result = metamodel.calibrate(
            model, reports, {name: (-3, 4)}, n_points=40, n_particles=48, seed=rng, jobs=1
        )
        intervals.append([result.interval(level, n_draws=4000) for level in LEVELS])
        converged.append(result.converged)
    show("infection coefficient", intervals, 0.4)
    print(f"  converged {percent(converged)}%")


def main():
    studies = {
        each.__name__.replace("_", "-"): each
        for each in (gamma_poisson, automatic, volatility, pseudo_marginal, outbreak)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", help="default: all")
    parser.add_argument("--runs", type=int, help="data sets in each study")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(studies):
        parser.error(f"there is no study {unknown.pop()!r}; choose from {', '.join(studies)}")
    print("Coverage in % at 80 / 90 / 95%, ± one standard error")
    for name in arguments.studies or studies:
        print(studies[name].__doc__, flush=True)
        studies[name](np.random.default_rng(arguments.seed), *([arguments.runs] if arguments.runs else []))


if __name__ == "__main__":
    main()
