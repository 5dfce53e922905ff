"""The types of the commands' values, and the flags that say how to read a table."""

import argparse
import math
from functools import partial

from abm_models.observations.families import FORMULAS
from abm_models.reading.calendars import WEEKS
from abm_models.reading.tallies import UNLISTED

Arguments = argparse._ActionsContainer  # a parser, or a group of its options


def natural(text: str) -> int:
    """An argparse type: a whole number, 0 or more."""
    if not text.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def positive(text: str) -> int:
    """An argparse type: a whole number, 1 or more."""
    if not text.strip().isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 1 or more")
    return int(text)


def positive_real(text: str) -> float:
    """An argparse type: a finite number above 0."""
    value = number_or_name(text)
    if isinstance(value, str) or not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")
    return value


def number_or_name(text: str) -> float | str:
    """An argparse type: a number, or the name of a parameter."""
    try:
        return float(text)
    except ValueError:
        if text[:1].isidentifier():
            return text
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.5") from None


def _renaming(text: str) -> tuple[str, str]:
    yours, _, ours = text.partition("=")
    if not yours or not ours:
        raise argparse.ArgumentTypeError(f"{text!r} must be YOURS=OURS, such as day=time")
    return yours, ours


def _pair(example: str, text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not name or not sign:
        raise argparse.ArgumentTypeError(f"{text!r} must be two parts joined by =, such as {example}")
    return name.strip(), value.strip()


def add_pairs(parser: Arguments, flag: str, metavar: str, meaning: str, example: str) -> None:
    described = f"{meaning}, such as {example}; repeatable"
    parser.add_argument(flag, type=partial(_pair, example), action="append", metavar=metavar, help=described)


def add_noise(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the noise (these override the model file's [observations])").add_argument
    add("--detection", type=number_or_name, metavar="P", help="the chance of seeing an agent, or a parameter")
    add("--noise", choices=tuple(FORMULAS), help="default: binomial")
    add("--dispersion", type=number_or_name, metavar="K", help="of negative binomial noise")
    add("--background", type=number_or_name, metavar="B", help="the mean number of false reports")
    add("--false-positive", type=number_or_name, metavar="P", help="the chance of one, or a parameter")
    add("--sd", type=number_or_name, metavar="S", help="of normal or lognormal noise")
    add(
        "--effort", type=number_or_name, metavar="E", help="a number, a parameter, or the heading of a column"
    )


def _add_records(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("tests and cases (these override the model file's [observations])")
    add_pairs(group, "--where", "COLUMN=VALUE", "keep only such rows", "farm=A")
    add_pairs(group, "--results", "YOURS=OURS", "what a word for a result means", "P=positive")
    add_pairs(group, "--events", "COLUMN=ACTION", "a line list's column of dates", "onset=removal")
    add = group.add_argument
    add("--end", metavar="TIME", help="the last time that a line list covers (default: its last date)")
    add("--skip-undated", action="store_const", const=True, help="an empty date in a line list is no event")
    add_pairs(group, "--first-seen", "COLUMN=STATUS", "a column of first positives", "survey=infected")
    add("--surveys", metavar="TIMES", help="all the surveys for --first-seen, such as 2..7 or 1,3,8")


def _occasions(text: str) -> int | list[str]:
    return text.split(",") if "," in text else positive(text)


def _add_visits(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sites, visits and captures (these override [observations])").add_argument
    add("--sites", metavar="TABLE", help="a table of sites, joined on the columns that both tables have")
    add("--site-crs", metavar="CRS", help="the coordinate system of the sites, if it is not the landscape's")
    add("--snap", type=positive_real, metavar="DISTANCE", help="move a site with no cell up to this far")
    add(
        "--removals",
        metavar="TABLE",
        help="the animals trapped or shot, for a model with a field of Removals",
    )
    add("--species", action="append", metavar="NAME[=LABEL]", help="of a Camtrap DP package; repeatable")
    add("--count-by", choices=("events", "individuals"), help="what a camera's count is of (default: events)")
    add("--gap", metavar="LENGTH", help="pictures nearer in time than this are one event, such as '30 min'")
    add("--weights", metavar="METHOD", help="the model's method that gives each detector's weights")
    add("--within", action=argparse.BooleanOptionalAction, help="a time inside a step belongs to that step")
    add("--time", metavar="TIME", help="the time of every row, for a table that has none")
    add("--visits", type=positive, metavar="N", help="how many of the columns y.1, y.2, ... are in each step")
    add("--occasions", type=_occasions, metavar="N", help="of capture histories, or their times, as 1,2,4")
    add(
        "--seen", action="append", metavar="[MARK=]STATUS", help="the status that a capture shows; repeatable"
    )


def add_table(parser: argparse.ArgumentParser) -> None:
    """A table of observations, and the options that say how to read it."""
    parser.add_argument(
        "observations", metavar="OBSERVATIONS", help="the counts, as CSV, TSV, xlsx or Camtrap DP"
    )
    add_noise(parser)
    add = parser.add_argument_group("the table (these override the model file's [observations])").add_argument
    add(
        "--columns", type=_renaming, action="append", metavar="YOURS=OURS", help="rename a column; repeatable"
    )
    add("--ignore", action="append", metavar="COLUMN", help="leave a column out; repeatable")
    add("--start", metavar="TIME", help="the number or date that is time 0")
    add("--step", metavar="LENGTH", help="the length of a step, such as '1 day'")
    add("--day-first", action="store_const", const=True, help="01/02/2024 is in February")
    add("--month-first", action="store_const", const=False, dest="day_first", help="01/02/2024 is in January")
    add("--weeks", choices=WEEKS, help="numbered weeks begin on Monday (iso) or on Sunday (epi)")
    add("--unlisted", choices=UNLISTED, help="what a step means that has no row in a table of actions")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="the code page of a file that is not Unicode, such as cp1252")
    add("--sheet", help="the sheet of a workbook")
    _add_records(parser)
    _add_visits(parser)
