"""Infer where predators and prey went, from counts in 5% of the cells.

This is the problem of Tang and Malleson (2022, section 5): 16 steps on a 32 x 32 grid. The command simulates
it, samples until the chains converge, and writes a report with the truth laid over the posterior.
"""

import argparse
from functools import partial

import numpy as np

import polyabm
from abm_models import PredatorPrey, observe, simulate, write_observations
from abm_models.reading import write_table
from abm_models.support.files import atomic_path
from polyabm.cli import options, results

_OBSERVED = 0.05


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", metavar="DIR", default="polyabm-demo", help="the folder to write to (default: %(default)s)")
    add("--size", type=options.positive, default=32, help="the side of the grid (default: %(default)s)")
    add("--steps", type=options.positive, default=16, help="default: %(default)s")
    add("--seconds", type=options.positive_real, default=300, help="the time allowed (default: %(default)s)")
    options.add_workers(parser)
    parser.set_defaults(seed=1)


def run(arguments: argparse.Namespace) -> None:
    observations_path, truth_path = results.simulation_paths(arguments)
    model_path, out, report = results.folder(arguments, "demo.toml", "posterior.nc", "report.html")
    size, steps = arguments.size, arguments.steps
    model, rng = PredatorPrey(size=size), np.random.default_rng(arguments.seed)
    truth = simulate(model, steps, rng)
    observations = observe(truth, _OBSERVED, seed=rng)
    with atomic_path(model_path) as temporary:
        temporary.write_text(f'model = "predator-prey"\nsteps = {steps}\n\n[parameters]\nsize = {size}\n')
    write_table(truth.to_frame(), truth_path)
    write_observations(observations, observations_path)
    results.say(
        arguments,
        f"Simulated {steps} steps of predators and prey on a {size} x {size} grid, and made "
        f"{len(observations)} counts ({_OBSERVED:.0%} of the cells).\n"
        "Sampling what else happened, until the chains converge...",
    )
    until = polyabm.Converged(seconds=arguments.seconds)
    sample = partial(polyabm.sample, model, observations, steps, seed=rng, until=until)
    posterior = results.run_and_save(arguments, sample, out)
    posterior.report(report, truth=truth)
    results.tell(arguments, posterior, [model_path, observations_path, truth_path, out, report])
    results.say(arguments, f"Open {report} in a browser.")
