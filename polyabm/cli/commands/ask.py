"""Answer a manager's questions from a saved posterior or forecast.

It says where the agents may be, how many are in each region, whether they are gone, how many blank surveys
would show that, and where to survey next. With --model and --steps, it sets a cull beside no cull.

A REGION is a layer of the landscape, a GeoJSON file, or choices such as x=0..4,y=2|3 or easting=4000..9000.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from abm_models.language.states import StateSpace
from abm_models.reading import write_table
from abm_models.support import pages
from abm_models.support.errors import InputError
from polyabm.cli import options, results
from polyabm.cli.model_file import read_model_file
from polyabm.forecasting import Cull, blank_surveys, compare_forecasts, rank_sites
from polyabm.results import Posterior, load, reading
from polyabm.results.answers.blanks import usual_detection
from polyabm.results.answers.standing import has_draws
from polyabm.results.places import place_coordinates

_FILES = ("cells.csv", "totals.csv", "blank_surveys.csv", "sites.csv", "scenario.csv", "report.html")
_LIKELIEST = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("posterior", metavar="POSTERIOR.nc", help="a file that sample, fit, assimilate or forecast wrote")
    add("--out", metavar="DIR", help="write every answer there as a table, and the report")
    add("--kind", action="append", help="the species or status in question (default: all); repeatable")
    add("--region", action="append", metavar="REGION", help="give its totals too; repeatable")
    add("--within", metavar="REGION", help="ask whether they are gone from there, and not from everywhere")
    add(
        "--model",
        metavar="MODEL.toml",
        help="the model file that was fitted, for --survey, --every or --steps",
    )
    add = parser.add_argument_group("the next surveys").add_argument
    add(
        "--detection",
        type=options.number_or_name,
        metavar="P",
        help="the chance of finding each agent, or a parameter (default: as in the surveys so far)",
    )
    add("--survey", dest="observations", metavar="TABLE", help="its last time's rows are the sites to survey")
    add("--every", type=options.natural, metavar="N", help="the steps between blank surveys (default: 0)")
    add("--level", type=float, metavar="P", help="how sure blank surveys must make it (default: 0.95)")
    add("--about", metavar="QUESTION", help="rank sites about presence, total, map or a parameter")
    add("--together", type=options.positive, metavar="N", help="the sites to choose as a set (default: 10)")
    group = parser.add_argument_group("a scenario")
    add = group.add_argument
    add("--steps", type=options.positive, help="how far to forecast, with and without it")
    add("--cull", type=float, metavar="SHARE", help="remove this share, from 0 to 1, in each step")
    add("--cull-count", type=options.natural, metavar="N", help="or else remove so many")
    add("--cull-region", metavar="REGION", help="default: everywhere")
    add("--cull-time", type=options.natural, action="append", metavar="T", help="cull only then; repeatable")
    options.add_set(parser, "a parameter's value in the scenario")
    parser.add_argument("--draws", type=options.positive, help="for each chain (default: the posterior's)")
    options.add_workers(parser)


def _labels(space: StateSpace, name: str, words: list[str]) -> list[Any]:
    """Text as the labels of a coordinate, or else as the numbers of a layer or a range."""
    if name in space.labels and space.labels[name].dtype.kind == "U":
        return words
    try:
        ranges = [[float(end) for end in word.split("..", 1)] for word in words]
    except ValueError:
        raise InputError(f"{name} takes numbers or a range such as 3..7, not {'|'.join(words)!r}") from None
    layers = space.landscape.layers if space.landscape else {}
    if (known := space.labels.get(name, layers.get(name))) is None:
        return [end for ends in ranges for end in ends]
    inside = [known[(known >= ends[0]) & (known <= ends[-1])].tolist() or ends[:1] for ends in ranges]
    return [label for labels in inside for label in labels]


def _region(space: StateSpace, text: str | None) -> Any:
    if text is None or "=" not in text or Path(text).is_file():
        return text
    choices = (part.partition("=") for part in text.split(","))
    return {n.strip(): _labels(space, n.strip(), words.strip().split("|")) for n, _, words in choices}


def _check(arguments: argparse.Namespace) -> bool:
    """Whether there is a scenario."""
    culls = options.given(arguments, "cull", "cull_count")
    if options.given(arguments, "cull_region", "cull_time") and not culls:
        raise InputError("--cull-region and --cull-time need --cull or --cull-count")
    if bool(culls or arguments.set) != bool(arguments.steps):
        raise InputError("a scenario needs --steps, and one of --cull, --cull-count and --set")
    if (arguments.steps or arguments.every or arguments.observations) and not arguments.model:
        raise InputError("--steps, --every and --survey need the model that was fitted; give --model")
    return bool(arguments.steps)


def _survey(arguments: argparse.Namespace, posterior: Posterior) -> tuple[Any, Any, Any]:
    """The model, and the survey as observations or as a detection."""
    file = read_model_file(arguments.model) if arguments.model else None
    model = file and file.agent_model("ask", "use forecast")
    if file and arguments.observations:
        rows = options.read_table_of(arguments, file)
        return model, rows.between(*[rows.times.max(initial=0)] * 2), None
    detection = usual_detection(posterior.data) if arguments.detection is None else arguments.detection
    results.say(arguments, f"\nSuppose that a search finds each agent with the chance {detection}.")
    return model, None, detection


def _standing(
    arguments: argparse.Namespace, posterior: Posterior, regions: dict[str, Any], kind: Any
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Print presence and totals at the last time, and return them at every time that the file can tell."""
    agents, cells = reading.agents(posterior.data, "a manager's question"), posterior.cell_table()
    times = [time for at, time in enumerate(agents.times.tolist()) if has_draws(agents, at)]
    tables = {name: posterior.total(region, kind=kind, time=times) for name, region in regions.items()}
    totals = pd.concat({"everywhere": posterior.total(kind=kind)} | tables, names=["region"]).reset_index()
    likely = cells[cells["time"] == times[-1]]
    likely = likely if kind is None else likely[likely[agents.space.kind].isin(kind)]
    for title, table in (
        ("The likeliest cells", likely.nlargest(_LIKELIEST, "presence")),
        ("The totals, with 90% intervals and the probability of none", totals[totals["time"] == times[-1]]),
    ):
        shown = table.drop(columns=["time", "draws", "longitude", "latitude"], errors="ignore")
        forms = dict.fromkeys({"easting", "northing"} & set(shown), "{:.10g}".format)
        text = shown.to_string(index=False, float_format=pages.number, formatters=forms)
        results.say(arguments, f"\n{title}, at time {times[-1]}:\n{text}")
    return cells, totals


def run(arguments: argparse.Namespace) -> None:
    scenario, paths = _check(arguments), results.folder(arguments, *_FILES) if arguments.out else []
    posterior = load(arguments.posterior)
    space = reading.agents(posterior.data, "a manager's question").space
    kind = arguments.kind and (_labels(space, space.kind, arguments.kind) if space.kind else arguments.kind)
    regions = {text: _region(space, text) for text in arguments.region or ()}
    results.say(arguments, posterior.verdict.headline)
    tables: list[Any] = [*_standing(arguments, posterior, regions, kind)]
    model, survey, detection = _survey(arguments, posterior)
    with options.workers(arguments) as where:
        where |= options.given(arguments, "draws", "seed")
        asked = {"detection": detection, "kind": kind, "region": _region(space, arguments.within), **where}
        blanks = blank_surveys(
            posterior, model, survey, **asked, **options.given(arguments, "level", "every")
        )
        sites = compared = None
        if survey or place_coordinates(space):
            sites = rank_sites(
                posterior, model, survey, **asked, **options.given(arguments, "about", "together")
            )
        if scenario:
            cull = options.given(arguments, "cull", "cull_count") and Cull(
                arguments.cull,
                count=arguments.cull_count,
                kind=kind,
                region=_region(space, arguments.cull_region),
                times=arguments.cull_time,
            )
            changes: dict[str, Any] = {"cull": cull or None, "parameters": dict(arguments.set or ())}
            compared = compare_forecasts(posterior, model, arguments.steps, **changes, **where)
    answers = [answer for answer in (blanks, sites, compared) if answer]
    results.say(arguments, "".join(f"\n{answer}\n" for answer in answers))
    tables += [blanks.table.reset_index(), sites and sites.table, compared and compared.table.reset_index()]
    written = [(path, table) for path, table in zip(paths, tables, strict=False) if table is not None]
    for path, table in written:
        write_table(table, path)
    report = posterior.report(paths[-1], regions=regions, answers=answers) if paths else None
    results.say_written(arguments, *(path for path, _ in written), report)
    if arguments.quiet and not posterior.converged:
        warnings.warn(posterior.verdict.headline, stacklevel=1)
