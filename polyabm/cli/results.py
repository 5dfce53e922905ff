"""What commands write and print: simulated tables, and a posterior that survives Ctrl-C."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from abm_models.support import pages
from abm_models.support.errors import InputError
from polyabm.cli import options
from polyabm.results import Posterior
from polyabm.results.posterior import main_estimates

_SHOWN_COLUMNS = ["mean", "sd", "q5", "q95", "mcse_mean", "ess_bulk", "r_hat", "status"]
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


def tell(
    arguments: argparse.Namespace, posterior: Posterior, written: list[Any], table: pd.DataFrame | None = None
) -> None:
    """Print the main estimates, or `table`, and the verdict. --quiet does not hide a failure to converge."""
    if table is None:
        table = main_estimates(posterior, _SHOWN_ROWS)[_SHOWN_COLUMNS]
    options.say(arguments, table.to_string(float_format=pages.number) + "\n")
    options.say(arguments, posterior.verdict)
    if written:
        options.say(arguments, "Wrote " + ", ".join(map(str, written)))
    if arguments.quiet and not posterior.converged:
        warnings.warn(posterior.verdict.headline, stacklevel=1)
