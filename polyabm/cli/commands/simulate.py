"""Run a model forward, and write what happened and what a survey would have seen.

The folder gets truth.csv, which lists the occupied states, and observations.csv, which `sample` reads.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd

from abm_models import Model, Observation, Observations, Trajectory, simulate
from abm_models.external.runs import External
from abm_models.reading import write_table
from abm_models.reading.cells import Labels
from abm_models.reading.text import fold
from abm_models.reading.times import write_times
from abm_models.reading.writing import observation_table
from abm_models.support.errors import InputError, suggest
from polyabm.cli import options, results
from polyabm.cli.model_file import ModelFile
from polyabm.cli.model_file.contents import CLOCK_OPTIONS, NOISE_OPTIONS, RECORD_OPTIONS

_CELL_FRACTION = 0.05


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("--out", metavar="DIR", required=True, help="the folder to write to")
    parser.add_argument(
        "--by",
        action="append",
        metavar="COORDINATE[=LABEL]",
        help="observe totals by this coordinate, or of this label alone, not single states; repeatable",
    )
    parser.add_argument(
        "--fraction",
        type=float,
        help=f"the share of counts observed (default: {_CELL_FRACTION} of single states, all totals)",
    )
    options.add_noise(parser)
    options.add_seed(parser)


def run(arguments: argparse.Namespace) -> None:
    file = options.read_model(arguments)
    steps = file.steps if arguments.steps is None else arguments.steps
    if steps is None:
        raise InputError(f"{file.path} gives no steps; add a line such as steps = 16, or give --steps")
    if arguments.fraction is not None and not 0 <= arguments.fraction <= 1:
        raise InputError(f"--fraction must be between 0 and 1, not {arguments.fraction}")
    rng = np.random.default_rng(arguments.seed)
    if isinstance(file.model, Model):
        _simulate_agents(arguments, file, steps, rng)
    else:
        _simulate_series(arguments, file, steps, rng)


def _simulate_agents(
    arguments: argparse.Namespace, file: ModelFile, steps: int, rng: np.random.Generator
) -> None:
    observations_path, truth_path = results.simulation_paths(arguments)
    noise = {n: v for n, v in options.table_options(arguments, file).items() if n in NOISE_OPTIONS}
    if file.captures is not None:
        warnings.warn(
            "the simulated table holds counts, and cannot be read as capture histories", stacklevel=1
        )
    trajectory = simulate(file.model, steps, rng)
    observations = _survey(trajectory, arguments.by, arguments.fraction, noise, rng).redrawn(trajectory, rng)
    truth = trajectory.to_frame()
    write_table(truth, truth_path)
    table = _in_own_labels(observation_table(observations), file, trajectory)
    write_table(_in_own_layout(table, file), observations_path)
    first, last = trajectory.occupancy[0].sum(), trajectory.occupancy[-1].sum()
    results.say(arguments, f"Simulated {steps} steps, from {first} agents to {last}.")
    results.say(arguments, f"Wrote {truth_path}, {observations_path} ({len(observations)} counts)")


def _survey(
    trajectory: Trajectory,
    by: list[str] | None,
    fraction: float | None,
    noise: dict[str, Any],
    rng: np.random.Generator,
) -> Observations:
    """The times and regions that are counted, each with a count yet to be drawn."""
    labels = {name: values.tolist() for name, values in trajectory.space.labels.items()}
    kept = {} if by else labels
    for name, _, label in (text.partition("=") for text in by or ()):
        if name not in labels:
            raise InputError(f"--by names {name!r}, which is not a coordinate; {suggest(name, labels)}")
        position = Labels(labels[name]).find(label)
        if label and position is None:
            raise InputError(
                f"--by names {label!r}, which is no value of {name}; {suggest(label, labels[name])}"
            )
        chosen = labels[name] if position is None else [labels[name][position]]
        kept[name] = list(dict.fromkeys([*kept.get(name, ()), *chosen]))
    if fraction is None:
        fraction = 1.0 if by else _CELL_FRACTION
    seen = np.argwhere(rng.random((trajectory.steps + 1, *map(len, kept.values()))) < fraction)
    return Observations(
        trajectory.model,
        (
            Observation(
                time, 0, **noise, **{name: kept[name][at] for name, at in zip(kept, state, strict=True)}
            )
            for time, *state in seen.tolist()
        ),
    )


def _in_own_labels(table: pd.DataFrame, file: ModelFile, trajectory: Trajectory) -> pd.DataFrame:
    """The table with the labels by which the model file will read it back."""
    for name, own in file.table_options.get("labels", {}).items():
        if isinstance(own, list) and name in table:
            names = dict(zip(map(str, trajectory.space.labels[name]), own, strict=True))
            table[name] = [names.get(cell, cell) for cell in table[name]]
    return table


def _in_own_layout(table: pd.DataFrame, file: ModelFile) -> pd.DataFrame:
    """The table with the times and headings that the model file expects. A heading of no use stays empty."""
    own = file.table_options
    clock = {name: own[name] for name in CLOCK_OPTIONS if name in own}
    table = table.assign(time=write_times(table["time"].tolist(), **clock))
    standard = {fold(name): name for name in table} | ({"date": "time"} if "start" in own else {})
    renames = own.get("columns", {})
    titles = {standard[fold(ours)]: yours for yours, ours in renames.items() if fold(ours) in standard}
    if clash := [name for name in table if name not in titles and fold(name) in map(fold, renames)]:
        warnings.warn(
            f"{file.path} gives the column {clash[0]!r} another meaning, so it will misread the simulated "
            "table; read that with a copy of it that has no columns or ignore",
            stacklevel=1,
        )
    if forms := [name for name in RECORD_OPTIONS if name in own and name != "results"]:
        warnings.warn(
            f"the simulated table holds plain counts; read it with a copy of {file.path} that has no "
            + " or ".join(forms),
            stacklevel=1,
        )
    table = table.rename(columns=titles)
    return table.assign(**{title: "" for title in renames if fold(title) not in map(fold, table)})


def _simulate_series(
    arguments: argparse.Namespace, file: ModelFile, steps: int, rng: np.random.Generator
) -> None:
    simulator = file.model
    for name in ("by", "fraction", *NOISE_OPTIONS):
        if getattr(arguments, name) is not None:
            raise InputError(
                f"{type(simulator).__name__} makes its own observations; leave out --{name.replace('_', '-')}"
            )
    [path] = results.folder(arguments, "simulated.csv")
    data = simulator.simulate(steps, rng).reshape(steps + 1, -1)
    names = ["y"] if data.shape[1] == 1 else [f"y{index}" for index in range(data.shape[1])]
    names = list(simulator._series_names()) if isinstance(simulator, External) else names
    table = pd.DataFrame(data, columns=names).reset_index(names="time")
    write_table(_in_own_layout(table, file), path)
    results.say(arguments, f"Simulated {steps} steps.\nWrote {path}")
