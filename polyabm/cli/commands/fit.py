"""Fit the parameters that have priors, by particle MCMC, Gibbs sampling or whole runs.

Ctrl-C saves the draws so far. With --checkpoint, the same command then carries on where it stopped.
"""

import argparse
from functools import partial
from typing import Any

import polyabm
from abm_models.support.errors import InputError
from metamodel.search.whole_runs import SYNTHETIC
from polyabm.cli import options, results
from polyabm.cli.commands.calibrate import add_whole_runs, summaries_option
from polyabm.cli.commands.filter import add_filter_options, filter_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_inputs(parser)
    options.add_chains(parser, "iterations")
    add = parser.add_argument
    add("--no-states", action="store_true", help="keep only the parameters")
    add("--gibbs", choices=("block", "single-site"), help="use this Gibbs sampler in place of particle MCMC")
    add_filter_options(parser, "tuned in warm-up", (SYNTHETIC,))
    add = add_whole_runs(parser).add_argument
    add("--runs", type=options.positive, dest="n_runs", metavar="N", help="default: 500 for each parameter")
    add("--no-verify", action="store_false", dest="verify", default=None, help="resume whatever has changed")


def run(arguments: argparse.Namespace) -> None:
    inputs, values = options.read_inputs(arguments), dict(arguments.set or ())
    given: dict[str, Any] = filter_options(arguments) | ({"states": False} if arguments.no_states else {})
    given |= options.given(arguments, "n_runs", "verify") | summaries_option(arguments)
    if arguments.gibbs is not None:
        if given:
            raise InputError(
                "--gibbs uses no filter and always keeps the states; drop the other options of those"
            )
        given = {"sampler": "gibbs", "update": arguments.gibbs}
    elif not inputs.file.priors:
        raise InputError(
            f"{inputs.file.path} has nothing to fit; add a [priors] table, or use polyabm filter"
        )
    fit = partial(
        polyabm.fit, inputs.model, inputs.observations, inputs.file.priors, derived=inputs.derived(arguments)
    )
    results.run_chains(arguments, fit, steps=inputs.steps, parameters=values, **given)
