"""Run a saved posterior onward, and say what the populations will be.

Each draw goes on from its own final state, with its own values of any unknown parameters. The model file
supplies the other parameters; its `steps` plays no part.
"""

import argparse

import polyabm
from abm_models import Model
from abm_models.reading import write_table
from abm_models.support.errors import InputError
from polyabm.cli import options, results
from polyabm.cli.model_file import read_model_file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL.toml", help="the model file that was fitted")
    add("posterior", metavar="POSTERIOR.nc", help="a file that sample, fit, assimilate or forecast wrote")
    add("--steps", type=options.positive, required=True, help="how many steps to add")
    add("--out", metavar="FILE.nc", help="where to save the forecast")
    add("--report", metavar="FILE.html", help="write its report")
    add("--bands", metavar="FILE.csv", help="write each population's mean, median and 90%% interval by time")
    add("--draws", type=options.positive, help="for each chain (default: each of the posterior's, once)")
    options.add_set(parser, "a parameter's value from now on")
    options.add_seed(parser)
    options.add_workers(parser)


def run(arguments: argparse.Namespace) -> None:
    out, report, table = options.outputs(arguments, "out", "report", "bands")
    model, posterior = read_model_file(arguments.model).model, polyabm.load(arguments.posterior)
    if not isinstance(model, Model):
        raise InputError(
            f"forecast cannot see inside the simulator {type(model).__name__}; "
            "in Python, use pf.pmmh(...).forecast"
        )
    with options.executor(arguments) as executor:
        future = polyabm.forecast(
            posterior,
            model,
            arguments.steps,
            parameters=dict(arguments.set or ()),
            executor=executor,
            progress=options.progress(arguments),
            **options.given(arguments, "draws", "seed", "jobs"),
        )
    bands = future.bands()
    written = [] if out is None else [future.save(out)]
    written += [] if report is None else [future.report(report)]
    if table is not None:
        write_table(bands.reset_index(), table)
        written.append(table)
    times = bands.index.get_level_values("time")
    options.say(arguments, "The populations, with 90% intervals:")
    results.tell(arguments, future, written, bands[times > times.max() - arguments.steps])
