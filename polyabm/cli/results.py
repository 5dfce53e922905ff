"""What commands write and print: checked paths, and a posterior that survives Ctrl-C."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import polyabm
from abm_models.support import pages
from abm_models.support.errors import InputError
from abm_models.support.files import PathLike, check_writable
from polyabm.cli import options
from polyabm.results import Posterior
from polyabm.results.posterior import main_estimates

_SHOWN_COLUMNS = ["mean", "sd", "q5", "q95", "mcse_mean", "ess_bulk", "r_hat", "status"]
_SHOWN_ROWS = 16


def output(arguments: argparse.Namespace, path: PathLike) -> Path:
    """Check before a run that `path` can be written, and that it is no input and no other output."""
    target = check_writable(path)
    for name in ("model", "observations", "posterior", "truth", "sites", "removals"):
        source = getattr(arguments, name, None)
        if isinstance(source, str | Path) and _same_file(target, Path(source).expanduser()):
            raise InputError(f"writing {target} would overwrite an input; choose another path")
    taken = vars(arguments).setdefault("_outputs", [])
    if any(_same_file(target, other) for other in taken):
        raise InputError(f"two outputs would both be written to {target}; choose another path for one")
    taken.append(target)
    return target


def outputs(arguments: argparse.Namespace, *names: str) -> list[Path | None]:
    """`output` for each of the named options, or None where it was not given."""
    return [None if (path := getattr(arguments, name)) is None else output(arguments, path) for name in names]


def _same_file(one: Path, other: Path) -> bool:
    return one.samefile(other) if one.exists() and other.exists() else one.resolve() == other.resolve()


def folder(arguments: argparse.Namespace, *names: str) -> list[Path]:
    """`output` for each of these files in the folder --out."""
    return [output(arguments, Path(arguments.out, name)) for name in names]


def say(arguments: argparse.Namespace, text: object) -> None:
    """Print a result, unless --quiet."""
    if not arguments.quiet:
        print(text, flush=True)


def simulation_paths(arguments: argparse.Namespace) -> tuple[Path, Path]:
    """Where the observations and the truth of a simulation go, in the folder --out."""
    observations, truth = folder(arguments, "observations.csv", "truth.csv")
    if observations.exists() and not truth.exists():
        raise InputError(
            f"{observations} exists with no truth.csv beside it, so it may be real data; "
            "move it, or choose another folder"
        )
    return observations, truth


def run_chains(arguments: argparse.Namespace, method: Callable[..., Posterior], **settings: Any) -> None:
    """Run `sample` or `fit` as the options of `add_chains` ask, then write and print the result."""
    out = output(arguments, arguments.out)
    report, checkpoint = outputs(arguments, "report", "checkpoint")
    settings |= options.given(arguments, *options.DRAWS, "temper")
    targets = options.given(arguments, "ess", "r_hat", "seconds")
    if targets or arguments.until_converged:
        settings["until"] = polyabm.Converged(**targets)
    posterior = run_and_save(arguments, partial(method, checkpoint=checkpoint, **settings), out)
    tell(arguments, posterior, [out, report and posterior.report(report)])


def run_and_save(arguments: argparse.Namespace, sampler: Callable[..., Posterior], path: Path) -> Posterior:
    """Save what `sampler` returns on the workers, or the draws that it had made when it was interrupted."""
    with options.workers(arguments) as where:
        try:
            posterior = sampler(**where)
        except KeyboardInterrupt as interruption:
            so_far = getattr(interruption, "posterior", None)
            message = "interrupted before the first draw"
            if so_far is not None:
                so_far.save(path)
                message = f"interrupted; the draws so far are in {path}"
            checkpoint = getattr(arguments, "checkpoint", None)
            if checkpoint and Path(checkpoint).expanduser().exists():
                message += "; run the same command again to go on"
            raise KeyboardInterrupt(message) from None
        posterior.save(path)  # before leaving the cluster, which may be slow or fail
    return posterior


def say_written(arguments: argparse.Namespace, *paths: Path | None) -> None:
    """Name the files that were written. None stands for one that was not asked for."""
    if written := [str(path) for path in paths if path is not None]:
        say(arguments, "Wrote " + ", ".join(written))


def tell(
    arguments: argparse.Namespace, posterior: Posterior, written: list[Any], table: pd.DataFrame | None = None
) -> None:
    """Print the main estimates, or `table`, and the verdict. --quiet does not hide a failure to converge."""
    if table is None:
        table = main_estimates(posterior, _SHOWN_ROWS)[_SHOWN_COLUMNS]
    say(arguments, table.to_string(float_format=pages.number) + "\n")
    say(arguments, posterior.verdict)
    say_written(arguments, *written)
    if arguments.quiet and not posterior.converged:
        warnings.warn(posterior.verdict.headline, stacklevel=1)
