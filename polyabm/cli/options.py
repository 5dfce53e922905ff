"""The options that commands share, and what they lead to: a model, its data and the workers."""

import argparse
import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from abm_models import Model, Observations, read_observations
from abm_models.reading import read_series
from abm_models.reading.simulators import takes_observations
from abm_models.support.errors import InputError
from polyabm.cli.flags import Arguments, add_pairs, add_table, natural, positive, positive_real
from polyabm.cli.flags import add_noise as add_noise
from polyabm.cli.flags import number_or_name as number_or_name
from polyabm.cli.model_file import ModelFile, read_model_file
from polyabm.cli.model_file.contents import CAPTURE_OPTIONS, NOISE_OPTIONS

DRAWS = ("chains", "draws", "warmup", "thin", "seed")
_CONNECT_SECONDS = 10
_LOOKS_LIKE_A_YEAR = 1000
_PLAIN_OPTIONS = (*NOISE_OPTIONS, "start", "step", "day_first", "weeks", "decimal", "encoding", "sheet")
_CASE_OPTIONS = ("end", "skip_undated", "surveys", "sites", "time", "visits", "occasions", "unlisted")
_MAP_OPTIONS = ("weights", "within", "site_crs", "snap")


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be NAME=NUMBER, such as rho=0.8") from None


def add_set(parser: argparse.ArgumentParser, meaning: str) -> None:
    parser.add_argument(
        "--set", type=_assignment, action="append", metavar="NAME=X", help=f"{meaning}; repeatable"
    )


def add_particles(parser: Arguments, meaning: str) -> None:
    parser.add_argument(
        "--n-particles", "--particles", type=positive, dest="n_particles", metavar="P", help=meaning
    )


def add_draws(parser: Arguments, iterations: str) -> None:
    """The size of a run of MCMC, whose steps are called `iterations`."""
    add = parser.add_argument
    add("--chains", type=positive, help="default: 4")
    add("--draws", type=positive, help="kept draws for each chain (default: 1000)")
    add("--warmup", type=natural, help="draws of warm-up, which are not kept (default: automatic)")
    add("--thin", type=positive, help=f"{iterations} for each draw (default: automatic)")


def add_chains(parser: argparse.ArgumentParser, iterations: str) -> None:
    """The options of `run_chains`: the files that it writes, its size, when it stops and where it runs."""
    add = parser.add_argument
    add("--out", metavar="FILE.nc", required=True, help="where to save the posterior")
    add("--report", metavar="FILE.html", help="also write the report")
    add("--checkpoint", metavar="FILE", help="save progress here, and resume from it if it exists")
    add_pairs(parser, "--derived", "NAME=FORMULA", "also record a function of parameters", "R0=beta/gamma")
    add(
        "--temper",
        action=argparse.BooleanOptionalAction,
        help="temper, for several modes and the marginal likelihood (default: if there are signs of modes)",
    )
    add_draws(parser, iterations)
    add_workers(parser)
    add = parser.add_argument_group("running until converged (any of these turns it on)").add_argument
    add("--until-converged", action="store_true", help="go on until the targets are met or the time is up")
    add("--ess", type=positive, help="the effective sample size to reach (default: 400)")
    add("--r-hat", type=positive_real, metavar="R", help="the R-hat to get below (default: 1.01)")
    add("--seconds", type=positive_real, metavar="S", help="the time allowed (default: 300)")


def add_sampler_limits(parser: Arguments) -> None:
    add = parser.add_argument
    add("--start-seconds", type=positive_real, metavar="S", help="time to look for a start (default: 120)")
    add("--cap-scale", type=positive_real, metavar="X", help="raise the caps on counts by this factor")


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=natural, help="the same seed gives the same result")


def add_workers(parser: argparse.ArgumentParser) -> None:
    """The options of `workers`, and the seed on which alone their result depends."""
    add_seed(parser)
    parser.add_argument("--jobs", type=positive, help="threads to use (default: one for each core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.toml", help="the model file")
    parser.add_argument("--steps", type=natural, help="the number of steps, in place of the model file's")


def add_inputs(parser: argparse.ArgumentParser) -> None:
    """A model file, a table of observations, and the options that say how to read the table."""
    add_model(parser)
    add_table(parser)


@dataclass(frozen=True)
class Inputs:
    """A model and its data. For a `Simulator`, `observations` is an array with one row for each time."""

    model: Any
    observations: Any
    steps: int
    file: ModelFile

    def derived(self, arguments: argparse.Namespace) -> dict[str, str]:
        """The model file's [derived], and those of the option."""
        return self.file.derived | dict(arguments.derived or ())


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the named options that were given, so that the others keep a function's own defaults."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def table_options(arguments: argparse.Namespace, file: ModelFile) -> dict[str, Any]:
    """The model file's [observations], overridden by whichever of the options the command has."""
    return _overridden(arguments, file.table_options)


def _overridden(arguments: argparse.Namespace, options: dict[str, Any]) -> dict[str, Any]:
    lists = given(arguments, "columns", "ignore")
    renames = dict(lists.get("columns", ())) | dict.fromkeys(lists.get("ignore", ()))
    options = options | given(arguments, *_PLAIN_OPTIONS, *_CASE_OPTIONS, *_MAP_OPTIONS)
    if seen := given(arguments, "seen").get("seen"):
        marked = [(mark or "1", status) for mark, _, status in (each.rpartition("=") for each in seen)]
        options["seen"] = {mark: [status for same, status in marked if same == mark] for mark, _ in marked}
    for name, pairs in given(arguments, "results", "events", "first_seen").items():
        options[name] = {**options.get(name, {}), **dict(pairs)}
    if cameras := given(arguments, "species", "count_by", "gap"):
        named = (each.partition("=") for each in cameras.pop("species", ()))
        own = {"count" if name == "count_by" else name: value for name, value in cameras.items()}
        species = {name.strip(): (label or name).strip() for name, _, label in named}
        options["camtrap"] = options.get("camtrap", {}) | own | ({"species": species} if species else {})
    if pairs := given(arguments, "where").get("where"):
        wanted = {column: [value for same, value in pairs if same == column] for column, _ in pairs}
        options["where"] = {**options.get("where", {}), **wanted}
    return options | {"columns": options.get("columns", {}) | renames}


def refuse_years(arguments: argparse.Namespace, observations: Observations) -> None:
    """Refuse times that look like years, which would be taken for thousands of steps."""
    if len(observations) and (first := observations.times.min()) >= _LOOKS_LIKE_A_YEAR:
        raise InputError(
            f"{arguments.observations} begins at time {first}, but the model begins at 0; "
            f"give --start {first}, or --steps if the run is really that long"
        )


def read_model(arguments: argparse.Namespace) -> ModelFile:
    """The model file, with the tables that the command gives to its model: captures and removals."""

    def overriding(options: dict[str, Any]) -> dict[str, Any]:
        # A stream's rows wait for their turn, and a forecast's steps do not count from 0.
        run = {"steps": None} if {"state", "posterior"} & set(vars(arguments)) else given(arguments, "steps")
        return _overridden(arguments, options) | given(arguments, "removals") | run

    return read_model_file(arguments.model, getattr(arguments, "observations", None), overriding)


def read_table_of(arguments: argparse.Namespace, file: ModelFile, steps: int | None = None) -> Observations:
    """The command's table, as observations of an agent-based model."""
    table, options = arguments.observations, table_options(arguments, file)
    if file.captures is not None:
        table, options = file.captures, {name: options[name] for name in NOISE_OPTIONS if name in options}
    elif unused := [name for name in CAPTURE_OPTIONS if name in options]:
        raise InputError(
            f"the option {unused[0]} goes with capture histories; give the model a field of the type Captures"
        )
    observations = read_observations(table, file.model, steps=steps, **options)
    if file.catches:
        observations += file.catches
    file.check_names(observations.arguments.plain)
    return observations


def read_inputs(arguments: argparse.Namespace) -> Inputs:
    """Read what `add_inputs` asked for. Without `steps`, the run ends at the last observation."""
    file = read_model(arguments)
    options = table_options(arguments, file)
    steps = file.steps if arguments.steps is None else arguments.steps
    observations: Any
    if isinstance(file.model, Model) or takes_observations(file.model, options):
        observations = read_table_of(arguments, file, steps)
        last = max((item.time + bool(item.actions) for item in observations), default=None)
        if steps is None:
            refuse_years(arguments, observations)
    else:
        observations = read_series(arguments.observations, **options)
        file.check_names(())
        last = len(observations) - 1
        if steps is not None and last > steps:
            raise InputError(
                f"{arguments.observations} runs to time {last}, but steps is {steps}; raise steps"
            )
    steps = last if steps is None else steps
    if steps is None:
        raise InputError(f"nothing is observed and {file.path} gives no steps; give --steps")
    return Inputs(file.model, observations, steps, file)


@contextlib.contextmanager
def workers(arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """A method's `jobs`, `executor` and `progress`. A bar shows on a terminal, unless --quiet."""
    where = {"jobs": arguments.jobs, "progress": False if arguments.quiet else None}
    if arguments.scheduler is None:
        yield where
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask; install it with pip install "dask[distributed]"') from None
    try:
        client = Client(arguments.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {arguments.scheduler!r} ({error}); "
            "check the address, and that the scheduler is running"
        ) from None
    with contextlib.closing(client):
        if not client.nthreads():
            warnings.warn("the Dask cluster has no workers yet; waiting for one", stacklevel=1)
        yield where | {"executor": client.get_executor(pure=False)}
