"""Find the maximum-likelihood fit, with standard errors and AIC, where the likelihood is exact.

The free parameters are those in [priors], of which only the range counts. [ranges] plays no part, since it
only says where calibrate starts to look.
"""

import argparse
import warnings

import polyabm
from abm_models.reading import write_table
from abm_models.support.errors import InputError
from polyabm.cli import options, results


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_inputs(parser)
    parser.add_argument("--out", metavar="FILE.csv", help="save the estimates, with 95%% intervals")
    options.add_seed(parser)


def run(arguments: argparse.Namespace) -> None:
    [out] = results.outputs(arguments, "out")
    inputs = options.read_inputs(arguments)
    model = inputs.file.agent_model("maximum", "use calibrate")
    if not inputs.file.priors:
        raise InputError(
            f"{inputs.file.path} has no [priors] to say which parameters are free; add a line such as "
            'p = "uniform(0, 1)"'
        )
    given = options.given(arguments, "seed")
    fit = polyabm.maximum_likelihood(
        model, inputs.observations, inputs.steps, parameters=inputs.file.priors, **given
    )
    results.say(arguments, fit)
    for warning in fit.warnings if arguments.quiet else ():
        warnings.warn(warning, stacklevel=1)
    if out is not None:
        write_table(fit.summary().reset_index(names="parameter"), out)
        results.say(arguments, f"Wrote {out}")
