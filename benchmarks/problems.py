"""The reference predator-prey problems, and the measures that the sampler's benchmarks share."""

import argparse
import resource
from pathlib import Path

import numpy as np

from abm_models import PredatorPrey, read_observations
from abm_models.runtime.convergence import measure

SHAPES = {"paper32": (32, 16), "dense32": (32, 16), "long32": (32, 64), "wide100": (100, 16)}
SQUARES = ["square16", "square8", "square4", "square2"]
# In paper32, prey were seen side by side at two times. These count the births that would make them siblings.
SIBLINGS = {
    3: {"time": 2, "species": "prey", "x": 15, "y": 10, "action": "birth"},
    13: {"time": 12, "species": "prey", "x": 14, "y": 15, "action": "birth"},
}
AUTHORS_ESS_PER_SECOND = 0.34


def parser(description):
    """Arguments that every benchmark takes."""
    arguments = argparse.ArgumentParser(description=description)
    default = Path(__file__).resolve().parents[2] / "shared" / "data" / "predator_prey"
    arguments.add_argument("--data", type=Path, default=default, help="the folder of reference problems")
    arguments.add_argument("--seed", type=int, default=1)
    return arguments


def load(folder, name):
    """The model, the observations and the number of steps."""
    size, steps = SHAPES[name]
    model = PredatorPrey(size=size)
    return model, read_observations(folder / f"{name}_observations.csv", model), steps


def cpu_seconds(posterior):
    """CPU time of all chains after warm-up."""
    return posterior.data["sample_stats"].attrs["sampling_cpu_seconds"]


def worst_ess(draws):
    """The least bulk effective sample size among the quantities in (chain, draw, ...)."""
    return float(np.nanmin(measure(np.asarray(draws, dtype=float))["ess_bulk"]))


def square_rate(posterior):
    """Effective samples per CPU-second, for the worst of the nested squares."""
    squares = [draws for name, draws in posterior.statistics.items() if name.startswith("square")]
    return worst_ess(np.stack(squares, axis=-1)) / cpu_seconds(posterior)


def population_rate(posterior):
    """The same, for the worst population of any kind and time."""
    return worst_ess(posterior.data["posterior/population"]) / cpu_seconds(posterior)


def peak_megabytes():
    """The most memory that this process has held (on Linux)."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
