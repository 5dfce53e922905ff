"""Estimate parameters, with confidence intervals, from noisy log-likelihoods."""

import argparse
from pathlib import Path
from typing import Any

import metamodel
from abm_models.reading import write_table
from abm_models.support.errors import InputError
from metamodel.inference.sampling import METHODS
from metamodel.search.history import DESIGNS
from metamodel.search.space import SCALES
from metamodel.search.whole_runs import SYNTHETIC
from pf.filters.problems import METHODS as FILTERS
from polyabm.cli import options, results
from polyabm.cli.model_file.models import find_model

_PASSED_ON = ("n_points", "max_points", "n_particles", "method", "sampling", "block_size", "n_data_sets")


def _range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.partition("=")
    try:
        low, high = map(float, ends.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be NAME=LOW:HIGH, such as rate=0.1:10") from None
    return name.strip(), (low, high)


def _scale(text: str) -> tuple[str, str]:
    name, _, scale = text.partition("=")
    if scale not in SCALES:
        raise argparse.ArgumentTypeError(f"{text!r} must be NAME=linear, NAME=log or NAME=logit")
    return name.strip(), scale


def _level(text: str) -> float:
    if (level := options.positive_real(text)) >= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number between 0 and 1, such as 0.95")
    return level


def add_whole_runs(parser: argparse.ArgumentParser) -> Any:
    """The group of options that `fit` shares."""
    group = parser.add_argument_group("whole runs (with --method synthetic, or for a function or a program)")
    group.add_argument(
        "--summaries", metavar="FILE.py:NAME", help="a function of a table (default: the usual)"
    )
    return group


def summaries_option(arguments: argparse.Namespace) -> dict[str, Any]:
    if arguments.summaries is None:
        return {}
    if not all(arguments.summaries.rpartition(":")):
        raise InputError("--summaries must name a file and a function in it, as in summaries.py:peaks")
    return {"summaries": find_model(arguments.summaries, Path())}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_inputs(parser)
    add, count = parser.add_argument, options.positive
    add("--out", metavar="DIR", required=True, help="the folder for results; the same command resumes in it")
    add("--range", type=_range, action="append", metavar="NAME=LOW:HIGH", help="adds to [ranges]; repeatable")
    add(
        "--scale", type=_scale, action="append", metavar="NAME=SCALE", help="linear, log or logit; repeatable"
    )
    add("--points", type=count, dest="n_points", metavar="M", help="in the last window (default: 400)")
    add("--max-points", type=count, metavar="M", help="in the whole search (default: 8 times --points)")
    options.add_particles(parser, "in each filter (default: 256)")
    add(
        "--method",
        choices=(*FILTERS, SYNTHETIC),
        help="the filter (default: auxiliary where it applies, else bootstrap)",
    )
    add("--sampling", choices=("auto", *METHODS), help="how to measure sampling noise (default: auto)")
    add("--block-size", type=count, metavar="N", help="observations in a block")
    add("--data-sets", type=count, dest="n_data_sets", metavar="N", help="to simulate, if any (default: 60)")
    add("--design", choices=DESIGNS, help="where the simulations go after the pilots (default: windows)")
    add("--level", type=_level, default=0.95, help="of the intervals (default: 0.95)")
    add(
        "--no-verify", action="store_false", dest="verify", help="resume without repeating a saved simulation"
    )
    add_whole_runs(parser)
    options.add_workers(parser)


def run(arguments: argparse.Namespace) -> None:
    inputs = options.read_inputs(arguments)
    ranges = inputs.file.ranges | dict(arguments.range or ())
    if not ranges:
        raise InputError(
            f"nothing to calibrate; add [ranges] to {arguments.model}, with lines such as rate = [0.1, 10], "
            "or give --range"
        )
    saved, table, page = results.folder(arguments, "simulations.sqlite", "estimates.csv", "report.html")
    given = options.given(arguments, *_PASSED_ON, "design", "seed", "verify") | summaries_option(arguments)
    given["scales"] = dict(arguments.scale or ())
    with options.workers(arguments) as where:
        result = metamodel.calibrate(inputs.model, inputs.observations, ranges, save=saved, **given, **where)
    summary = result.summary(arguments.level)
    codes = " ".join(caution.code for caution in summary.warnings)
    write_table(summary.table.assign(converged=result.converged, warnings=codes).reset_index(), table)
    result.report(page, arguments.level)
    results.say(arguments, f"{summary}\nWrote {saved}, {table} and {page}")
