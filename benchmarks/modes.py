"""Default runs on random small models with exact answers, a third of them with several modes.

A run is wrong if any probability that a count, or the parameter, lies below some value is out by more than
five of its Monte Carlo errors and by more than 0.02. One that is not called converged is counted apart.
"""

import argparse
import time
from collections import Counter

import numpy as np
from mode_models import random_problem

import polyabm
from polyabm.diagnostics import measure


def worst_error(problem, posterior):
    """The greatest error in a cumulative probability, as a share of what is allowed."""
    chances, _, gains, weights = problem.truth()
    counts = posterior.data["posterior/population"].sel(status="on").values
    levels = np.arange(counts.max() + 2)[: chances.shape[1]]
    found = [(counts[..., None] <= levels).reshape(*counts.shape[:2], -1)]
    expected = [np.cumsum(chances, axis=1)[:, levels].ravel()]
    if problem.prior is not None:
        found.append(posterior.parameters["gain"][..., None] <= (gains[9:-1:10] + gains[10::10]) / 2)
        expected.append(np.cumsum(weights)[9:-1:10])
    estimates = measure(np.concatenate(found, axis=2).astype(float))
    allowed = np.maximum(5 * np.nan_to_num(estimates["mcse_mean"]), 0.02)
    return float(np.max(np.abs(estimates["mean"] - np.concatenate(expected)) / allowed))


def outcome(seed, **options):
    """What became of one problem, and a line about it."""
    problem, began = random_problem(seed), time.process_time()
    priors = None if problem.prior is None else {"gain": problem.prior}
    posterior = polyabm.sample(
        problem.model, problem.observations, problem.steps, priors=priors, seed=seed, jobs=1, **options
    )
    seconds, error, figures = (
        time.process_time() - began,
        worst_error(problem, posterior),
        posterior.data.attrs,
    )
    verdict = "unconverged" if not posterior.converged else "right" if error <= 1 else "WRONG"
    line = f"{seed:3} {problem.kind:28} {verdict:11} {seconds:5.1f} s, error {error:.2f}"
    line += ", by " + "+".join(posterior.moves.index)
    if "rungs" in figures:
        evidence = posterior.log_marginal_likelihood
        z = (evidence.estimate - problem.truth()[1]) / evidence.error
        line += f"; {figures['rungs']} rungs x {figures['scans']}, marginal likelihood z = {z:.1f}"
    return verdict, "\n    ".join([line, *posterior.verdict.problems])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=3, default=(0, 201, 1), metavar=("FIRST", "END", "STEP"))
    parser.add_argument("--moves", default="auto", help="such as lineages,flips")
    arguments, counts = parser.parse_args(), Counter()
    for seed in range(*arguments.seeds):
        verdict, line = outcome(seed, moves=arguments.moves.split(","))
        counts[verdict] += 1
        print(line, flush=True)
    print(f"right: {counts['right']}; not called converged: {counts['unconverged']}")
    print(f"wrong but called converged: {counts['WRONG']}")
