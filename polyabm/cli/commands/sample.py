"""Sample the posterior over trajectories, and over any parameters that have priors.

Ctrl-C saves the draws so far. With --checkpoint, the same command then carries on where it stopped.
"""

import argparse
from functools import partial

import polyabm
from polyabm.cli import options, results


def _moves(text: str) -> str | list[str]:
    names = [name.strip() for name in text.split(",")]
    return names if len(names) > 1 else names[0]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_inputs(parser)
    options.add_chains(parser, "sweeps")
    add = parser.add_argument
    add(
        "--fermionic", action="store_true", help="the paper's restriction: no two agents in a state act alike"
    )
    add("--moves", type=_moves, metavar="NAME[,NAME]", help="flips is the paper's algorithm (default: auto)")
    add("--keep-trajectories", action="store_true", help="save every draw's whole trajectory")
    add("--log-likelihood", action="store_true", default=None, help="save it in parts, for ArviZ's loo")
    add("--posterior-predictive", action="store_true", default=None, help="save simulated reports, for ArviZ")
    options.add_sampler_limits(parser)


def run(arguments: argparse.Namespace) -> None:
    inputs = options.read_inputs(arguments)
    model = inputs.file.agent_model("sample", "use filter or fit")
    given = options.given(arguments, "fermionic", "moves", "keep_trajectories", "start_seconds", "cap_scale")
    given |= options.given(arguments, "log_likelihood", "posterior_predictive")
    sample = partial(
        polyabm.sample, model, inputs.observations, inputs.steps, derived=inputs.derived(arguments)
    )
    results.run_chains(arguments, sample, priors=inputs.file.priors or None, **given)
