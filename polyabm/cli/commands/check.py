"""Show what was understood of a model file and a table, and what sampling them would take. No chain is run.

It takes the same options for the table as the other commands, so the same line can then be given to them.
"""

import argparse
import textwrap

import numpy as np

from abm_models import Model, Observations
from abm_models.language.structure import structure_of
from abm_models.runtime.kernel import Plan
from abm_models.support.errors import listing
from abm_models.support.limits import get_limit, memory_estimates
from abm_models.support.parallel import count_jobs
from polyabm.cli import options, results
from polyabm.results.derived import Derived
from polyabm.sampler.kernel import Sampler
from polyabm.sampler.moves import named_moves
from polyabm.sampler.sampling import planned

_WIDTH = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_inputs(parser)
    add = parser.add_argument_group("the run to plan for").add_argument
    add("--chains", type=options.positive, default=4, help="default: 4")
    add("--draws", type=options.positive, default=1000, help="kept draws for each chain (default: 1000)")
    add("--jobs", type=options.positive, help="threads to use (default: one for each core)")
    add("--moves", default="auto", metavar="NAME[,NAME]", help="default: auto")
    add("--fermionic", action="store_true", help="no two agents in a state act alike")


def _section(arguments: argparse.Namespace, title: str, lines: list[str]) -> None:
    """Control characters from a user's file must not reach the terminal."""
    results.say(arguments, title)
    for line in lines:
        text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
        indent = " " * (4 + len(text) - len(text.lstrip()))
        results.say(arguments, textwrap.fill(text, _WIDTH, initial_indent="  ", subsequent_indent=indent))


def _size(model: Model, steps: int) -> list[str]:
    structure = structure_of(model)
    space, actions = structure.space, structure.actions
    shape = " × ".join(f"{name} ({len(labels):,})" for name, labels in space.labels.items())
    return [
        f"{type(model).__name__}, over {steps:,} step{'s' * (steps != 1)}.",
        f"{space.size:,} states: {shape}.",
        f"{len(actions)} action{'s' * (len(actions) != 1)}: {listing(actions, 12)}.",
    ]


def _unknowns(names: list[str]) -> str:
    return (
        f"Unknown parameters ({len(names):,}): {listing(names, 12)}." if names else "No parameter is unknown."
    )


def _planned(arguments: argparse.Namespace, inputs: options.Inputs) -> Sampler:
    """The sampler, built as `sample` builds it."""
    plan = Plan(arguments.chains, arguments.draws)
    names = named_moves([name.strip() for name in arguments.moves.split(",")])
    problem = inputs.model, inputs.observations, inputs.steps, inputs.file.priors or None
    return planned(*problem, plan, min(count_jobs(arguments.jobs), plan.chains), names, arguments.fermionic)


def _megabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 1):,.0f} MB"


def _series(data: np.ndarray) -> list[str]:
    values = np.reshape(data, (len(data), -1))
    known = np.isfinite(values)
    return [
        f"{values.shape[1]} series at times 0 to {len(values) - 1:,}, with {known.sum():,} values and "
        f"{(~known).sum():,} gaps. Their noise is the simulator's own."
    ]


def run(arguments: argparse.Namespace) -> None:
    inputs = options.read_inputs(arguments)
    Derived(inputs.file.derived, inputs.model, inputs.file.priors or None)  # which checks the formulas
    data = inputs.observations
    _section(
        arguments, "The table", str(data).split("\n") if isinstance(data, Observations) else _series(data)
    )
    if not isinstance(inputs.model, Model):
        kind = f"{type(inputs.model).__name__}, a simulator, over {inputs.steps:,} steps."
        advice = "The sampler's moves do not apply to a simulator; use filter, fit or calibrate."
        _section(
            arguments, "The model", [kind, _unknowns(list(inputs.file.priors or inputs.file.ranges)), advice]
        )
        return
    _section(
        arguments, "The model", [*_size(inputs.model, inputs.steps), _unknowns(list(inputs.file.priors))]
    )
    with memory_estimates() as estimates:
        moves = _planned(arguments, inputs).moves
    lines = [f"Chosen: {move.name}, as {move.purpose}." for move in moves]
    _section(
        arguments,
        "The moves",
        lines + [f"Not {name}, as {why}." for name, why in moves[0].passed_over.items()],
    )
    need = (
        f"About {_megabytes(max(estimates))} for {arguments.chains} chains of {arguments.draws:,} draws, "
        f"beside Python and its libraries. The limit is {_megabytes(get_limit('memory_bytes'))}."
    )
    _section(arguments, "Memory", [need])
