"""Sample the posterior over trajectories, and over any parameters that have priors.

Ctrl-C saves the draws so far. With --checkpoint, the same command then carries on where it stopped.
"""

import argparse
from functools import partial

import polyabm
from abm_models import Model
from abm_models.support.errors import InputError
from polyabm.cli import options, results

# Left to the defaults of polyabm.sample unless given.
_PASSED_ON = ("chains", "draws", "warmup", "thin", "moves", "start_seconds", "cap_scale", "seed", "jobs")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_inputs(parser)
    options.add_chains(parser)
    add = parser.add_argument
    add("--warmup", type=options.natural, help="draws of warm-up (default: automatic)")
    add("--thin", type=options.positive, help="sweeps between kept draws (default: automatic)")
    add(
        "--fermionic", action="store_true", help="the paper's restriction: no two agents in a state act alike"
    )
    add("--moves", choices=("auto", "flips"), help="flips is the paper's algorithm (default: auto)")
    add("--keep-trajectories", action="store_true", help="save every draw's whole trajectory")
    add(
        "--start-seconds",
        type=options.positive_real,
        metavar="S",
        help="time to look for a start (default: 120)",
    )
    add(
        "--cap-scale", type=options.positive_real, metavar="X", help="raise the caps on counts by this factor"
    )
    add = parser.add_argument_group("running until converged (any of these turns it on)").add_argument
    add("--until-converged", action="store_true", help="go on until the targets are met or the time is up")
    add("--ess", type=options.positive, help="the effective sample size to reach (default: 400)")
    add("--r-hat", type=options.positive_real, metavar="R", help="the R-hat to get below (default: 1.01)")
    add("--seconds", type=options.positive_real, metavar="S", help="the time allowed (default: 300)")
    options.add_seed(parser)
    options.add_workers(parser)


def run(arguments: argparse.Namespace) -> None:
    out = options.output(arguments, arguments.out)
    report, checkpoint = options.outputs(arguments, "report", "checkpoint")
    inputs = options.read_inputs(arguments)
    if not isinstance(inputs.model, Model):
        raise InputError(
            f"sample cannot see inside the simulator {type(inputs.model).__name__}; use filter or fit"
        )
    targets = options.given(arguments, "ess", "r_hat", "seconds")
    with options.executor(arguments) as executor:
        sampler = partial(
            polyabm.sample,
            inputs.model,
            inputs.observations,
            inputs.steps,
            priors=inputs.priors or None,
            fermionic=arguments.fermionic,
            keep_trajectories=arguments.keep_trajectories,
            until=polyabm.Converged(**targets) if targets or arguments.until_converged else None,
            checkpoint=checkpoint,
            executor=executor,
            progress=options.progress(arguments),
            **options.given(arguments, *_PASSED_ON),
        )
        posterior = results.run_and_save(arguments, sampler, out)
    results.tell(arguments, posterior, [out] if report is None else [out, posterior.report(report)])
