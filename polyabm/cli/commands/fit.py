"""Fit the parameters that have priors, by particle MCMC or Gibbs sampling.

Ctrl-C saves the draws so far. With --checkpoint, the same command then carries on where it stopped.
"""

import argparse
from functools import partial
from typing import Any

import polyabm
from abm_models.support.errors import InputError
from polyabm.cli import options, results
from polyabm.cli.commands.filter import add_filter_options, filter_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_inputs(parser)
    options.add_chains(parser, "iterations")
    add = parser.add_argument
    add("--no-states", action="store_true", help="keep only the parameters")
    add("--gibbs", choices=("block", "single-site"), help="use this Gibbs sampler in place of particle MCMC")
    add_filter_options(parser, "tuned in warm-up")


def run(arguments: argparse.Namespace) -> None:
    inputs, values = options.read_inputs(arguments), dict(arguments.set or ())
    given: dict[str, Any] = filter_options(arguments) | ({"states": False} if arguments.no_states else {})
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
