"""Estimate the log-likelihood, and the hidden states, with a particle filter."""

import argparse
from collections.abc import Iterator
from typing import Any

import pandas as pd

import pf
from abm_models import Model, Observations, Simulator
from abm_models.reading import write_table
from abm_models.support import pages
from abm_models.support.errors import InputError
from abm_models.support.parameters import has_value
from pf.filters.flows.backward import BACKWARD_FILTERS
from pf.filters.problems import METHODS
from pf.filters.run import Run
from pf.kernels.weights import SCHEMES
from polyabm.cli import options, results

_FILTER_OPTIONS = (
    "method",
    "n_particles",
    "resampling",
    "ess_threshold",
    "backward",
    "clusters",
    "max_tries",
)


def add_filter_options(parser: argparse.ArgumentParser, particles: str, others: tuple[str, ...] = ()) -> None:
    """The options that `fit` shares. `particles` describes the default number, and `others` are methods."""
    options.add_set(parser, "a parameter's value")
    group = parser.add_argument_group("the filter")
    add = group.add_argument
    add("--method", choices=(*METHODS, *others), help="default: auto")
    options.add_particles(group, f"default: {particles}")
    add("--resampling", choices=SCHEMES, help="default: systematic")
    add("--ess-threshold", type=float, metavar="SHARE", help="resample below this share (default: 0.5)")
    add("--backward", choices=BACKWARD_FILTERS, help="the controlled filter's guide (default: auto)")
    add("--clusters", type=options.positive, help="of similar agents, in that guide")
    add("--max-tries", type=options.positive, help="the alive filter's cap at each time")


def filter_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that were given."""
    return options.given(arguments, *_FILTER_OPTIONS)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_inputs(parser)
    add = parser.add_argument
    add("--out", metavar="FILE.csv", help="write the increments and sample sizes by time")
    add("--states", metavar="FILE.csv", help="write the filtered and smoothed mean occupancies")
    add("--report", metavar="FILE.html", help="write a page with the plots")
    add("--repeats", type=options.positive, help="also pool this many runs, for a standard error")
    add_filter_options(parser, "512", ("exact",))
    options.add_workers(parser)


def _blocks(run: Run, pooled: Any) -> Iterator[str]:
    yield pages.facts(run.facts())
    yield pages.picture(run.plot(), "The filter's estimates and sample sizes over time")
    if pooled is not None:
        yield from (pages.heading("Pooled runs"), pages.facts(pooled.facts()))
    yield pages.folded("By time", pages.table(run.to_frame()))


def _long(model: Any, means: Any) -> pd.Series:
    """A row for each time and state. A simulator's states are the numbers in them, under their keys."""
    if isinstance(model, Model):
        return means.to_series()
    wide = pd.DataFrame(Simulator.hidden_series(model, means))
    return wide.rename_axis(index="time", columns="series").stack(future_stack=True)


def run(arguments: argparse.Namespace) -> None:
    out, states, report = results.outputs(arguments, "out", "states", "report")
    if arguments.method == "exact" and (arguments.repeats or 1) > 1:
        raise InputError("--method exact has no error for repeats to measure; leave out --repeats")
    inputs, values = options.read_inputs(arguments), dict(arguments.set or ())
    for name in inputs.observations.arguments.plain if isinstance(inputs.observations, Observations) else ():
        if name not in values and not has_value(inputs.model, name):
            raise InputError(
                f"the observations name the parameter {name!r}; give its value with --set {name}=NUMBER"
            )
    given = filter_options(arguments)
    given.update(steps=inputs.steps, parameters=values, seed=arguments.seed)
    result, pooled = pf.filter(inputs.model, inputs.observations, **given), None
    results.say(arguments, result)
    if (arguments.repeats or 1) > 1:
        pool: Any = pf.replicate if states is None or result.failure is not None else pf.smooth
        given["method"] = result.method
        if result.method != "alive":
            given.pop("max_tries", None)
        with options.workers(arguments) as where:
            pooled = pool(inputs.model, inputs.observations, arguments.repeats, **given, **where)
        results.say(arguments, f"\npooled\n{pooled}")
    if out is not None:
        write_table(result.to_frame().reset_index(), out)
    if report is not None:
        pages.write_page(report, "Particle filter", _blocks(result, pooled), type(inputs.model).__name__)
    if states is not None:
        columns = {
            "filtered": result.filtered(),
            "smoothed": result.smoothed() if pooled is None else pooled.mean,
        }
        if pooled is not None:
            columns["smoothed_error"] = pooled.error
        table = pd.DataFrame({name: _long(inputs.model, part) for name, part in columns.items()})
        write_table(table.reset_index(), states)
    results.say_written(arguments, out, states, report)
