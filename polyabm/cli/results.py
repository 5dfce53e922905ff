"""What commands write and print: simulated tables, and a posterior that survives Ctrl-C."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from abm_models.support.errors import InputError
from polyabm.cli import options
from polyabm.posterior import Posterior

_SHOWN_COLUMNS = ["mean", "sd", "mcse_mean", "ess_bulk", "r_hat", "status"]
_SHOWN_ROWS = 16


def simulation_paths(arguments: argparse.Namespace) -> tuple[Path, Path]:
    """Where the observations and the truth of a simulation go, in the folder --out."""
    observations, truth = (
        options.output(arguments, Path(arguments.out, f"{n}.csv")) for n in ("observations", "truth")
    )
    if observations.exists() and not truth.exists():
        raise InputError(
            f"{observations} exists with no truth.csv beside it, so it may be real data; "
            "move it, or choose another folder"
        )
    return observations, truth


def run_and_save(arguments: argparse.Namespace, sampler: Callable[[], Posterior], path: Path) -> Posterior:
    """Save what `sampler` returns, or the draws that it had made when it was interrupted."""
    try:
        posterior = sampler()
    except KeyboardInterrupt as interruption:
        partial = getattr(interruption, "posterior", None)
        message = "interrupted before the first draw"
        if partial is not None:
            partial.save(path)
            message = f"interrupted; the draws so far are in {path}"
        if (checkpoint := getattr(arguments, "checkpoint", None)) and Path(checkpoint).expanduser().exists():
            message += "; run the same command again to go on"
        raise KeyboardInterrupt(message) from None
    posterior.save(path)
    return posterior


def tell(arguments: argparse.Namespace, posterior: Posterior, written: list[Any]) -> None:
    """Print the main estimates and the verdict. Even --quiet does not hide a failure to converge."""
    table = posterior.summary()
    with pd.option_context("display.float_format", "{:.4g}".format):
        shown = table[[name for name in _SHOWN_COLUMNS if name in table]]
        options.say(arguments, shown.to_string(max_rows=_SHOWN_ROWS) + "\n")
    options.say(arguments, posterior.verdict)
    options.say(arguments, "Wrote " + ", ".join(map(str, written)))
    if arguments.quiet and not posterior.converged:
        warnings.warn(posterior.verdict.headline, stacklevel=1)
