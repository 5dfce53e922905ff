"""Run a saved posterior onward, and say what the populations will be.

Each draw goes on from its own final state, with its own values of any unknown parameters. The model file
supplies the other parameters; its `steps` plays no part.
"""

import argparse

import polyabm
from abm_models.reading import write_table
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
    options.add_workers(parser)


def run(arguments: argparse.Namespace) -> None:
    out, report, table = results.outputs(arguments, "out", "report", "bands")
    model = read_model_file(arguments.model).model
    posterior = polyabm.load(arguments.posterior)
    given = options.given(arguments, "draws", "seed")
    given["parameters"] = dict(arguments.set or ())
    with options.workers(arguments) as where:
        future = polyabm.forecast(posterior, model, arguments.steps, **given, **where)
    bands = future.bands()
    written = [out and future.save(out), report and future.report(report), table]
    if table is not None:
        write_table(bands.reset_index(), table)
    times = bands.index.get_level_values("time")
    results.say(arguments, "The populations, with 90% intervals:")
    results.tell(arguments, future, written, bands[times > times.max() - arguments.steps])
