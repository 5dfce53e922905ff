"""What a model file says: its top level, and the [priors] and [ranges] of its real parameters."""

import inspect
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from abm_models import Model, Observation
from abm_models.language.structure import state_space
from abm_models.reading import Captures, read_captures
from abm_models.reading.cells import looks_numeric
from abm_models.runtime.priors import Varying
from abm_models.support.errors import InputError, suggest, whole_number
from abm_models.support.files import PathLike
from abm_models.support.parameters import field_names, split_name
from polyabm.cli.model_file.models import find_model
from polyabm.cli.model_file.parameters import build_model, parameter_names, sites_spec, table_options
from polyabm.cli.model_file.priors import read_priors, read_ranges
from polyabm.cli.model_file.removals import with_removals
from polyabm.cli.model_file.syntax import as_table, match_key, number, read_toml, with_keys

_SECTIONS = ("parameters", "priors", "ranges", "observations", "removals", "derived")
_KEYS = ("model", "steps", *_SECTIONS)
_MOST_OPERATORS = 400
NOISE_OPTIONS = ("detection", "noise", "dispersion", "background", "false_positive", "sd", "effort")
RECORD_OPTIONS = ("results", "where", "events", "end", "skip_undated", "first_seen", "surveys")
COUNT_OPTIONS = (
    "labels",
    "sites",
    "time",
    "visits",
    "weights",
    "within",
    "site_crs",
    "snap",
    "unlisted",
    "camtrap",
)
CLOCK_OPTIONS = ("start", "step", "day_first", "weeks")
CAPTURE_OPTIONS = ("occasions", "seen")


@dataclass(frozen=True)
class ModelFile:
    """What a model file says. `table_options` are keywords for `read_observations`."""

    path: Path
    model: Any
    steps: int | None
    priors: dict[str, Any]
    ranges: dict[str, tuple[float, float]]
    table_options: dict[str, Any]
    derived: dict[str, str]
    captures: Captures | None = None  # if the model has a field for them
    catches: Sequence[Observation] = ()  # what the [removals] show

    def agent_model(self, command: str, remedy: str) -> Model:
        """The model, for a command that cannot use a `Simulator`."""
        if not isinstance(self.model, Model):
            raise InputError(
                f"{command} cannot see inside the simulator {type(self.model).__name__}; {remedy}"
            )
        return self.model

    def check_names(self, of_noise: Collection[str]) -> None:
        """Refuse a prior or range for a name that neither the model nor the observations' noise has."""
        shared = [name for each in self.priors.values() if isinstance(each, Varying) for name in each.names]
        known = [*field_names(self.model), *of_noise, *shared]
        for section, table in (("[priors]", self.priors), ("[ranges]", self.ranges)):
            for name in table:
                if name not in known and split_name(name)[0] not in known:
                    raise InputError(
                        f"{self.path}: {section} has the unknown key {name!r}; {suggest(name, known)}"
                    )


def read_model_file(
    path: PathLike, table: Any = None, overriding: Callable[[dict[str, Any]], dict[str, Any]] = dict
) -> ModelFile:
    """Read a model file. One that names a Python file runs it, so read only files that you trust.

    If the model has a field for capture histories, they are read from the command's `table`, with the options
    of [observations] as `overriding` changes them. That may also add `removals`, a path, and `steps`.
    """
    content = read_toml(path)
    try:
        return _interpret(Path(path).expanduser(), content, table, overriding)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from error.__cause__


def _captures(source: Any, options: dict[str, Any]) -> Captures:
    own = inspect.signature(read_captures).parameters
    if unused := [name for name in options if name not in own and name not in NOISE_OPTIONS]:
        raise InputError(f"the option {unused[0]} does not go with capture histories; leave it out")
    return read_captures(source, **{name: value for name, value in options.items() if name in own})


def _interpret(path: Path, content: dict[str, Any], table: Any, overriding: Any) -> ModelFile:
    named = next((value for key, value in content.items() if match_key(key, ["model"])), None)
    if named is None:
        with_keys(content, _KEYS, "the file")
        raise InputError('no model is named; make the first line one such as model = "predator-prey"')
    maker = find_model(named, path.parent)
    _refuse_misplaced(content, parameter_names(maker))
    content = with_keys(content, _KEYS, "the file")
    more = (*NOISE_OPTIONS, *RECORD_OPTIONS, *COUNT_OPTIONS, *CAPTURE_OPTIONS, *CLOCK_OPTIONS)
    options = table_options(content.get("observations", {}), more, "[observations]")
    for name in set(options).intersection((*NOISE_OPTIONS, "snap")):
        if isinstance(options[name], str) and looks_numeric(options[name].strip()):
            options[name] = number(name, options[name])
    if "sites" in options:
        options["sites"] = sites_spec(options["sites"], path.parent)
    overridden = overriding(options)
    steps = (
        None
        if (steps := content.get("steps")) is None
        else whole_number("steps", number("steps", steps, whole=True))
    )
    removed, run = overridden.pop("removals", None), overridden.pop("steps", steps)
    captures: list[Captures] = []

    def histories(own: Path | None) -> Captures | None:
        if (source := table or own) is not None:
            captures.append(_captures(source, overridden))
        return captures[-1] if captures else None

    model, agents = build_model(maker, content.get("parameters", {}), path.parent, histories)
    if isinstance(model, Model):
        labels = state_space(model).labels
        # The model numbers its agents from 0, but the user's tables go on using their own names.
        for name in {"agent", "node"}.intersection(labels):
            positions = list(range(len(agents or ())))
            if agents != positions and labels[name].tolist() == positions:
                options["labels"] = {name: agents} | options.get("labels", {})
    model, catches = with_removals(model, content.get("removals"), path.parent, overridden, removed, run)
    return ModelFile(
        path,
        model,
        steps,
        read_priors(content.get("priors", {}), model),
        read_ranges(content.get("ranges", {}), model),
        options,
        _formulas(content.get("derived", {})),
        captures[0] if captures else None,
        catches,
    )


def _formulas(table: Any) -> dict[str, str]:
    """The [derived]. Each operator may nest the formula deeper, and Python's parser recurses."""
    for name, formula in as_table(table, "[derived]").items():
        if len(re.findall(r"[-+*/@%(\[~^<>&|.]|\bnot\b", str(formula))) > _MOST_OPERATORS:
            raise InputError(f"the formula of {name} has more than {_MOST_OPERATORS} operators; shorten it")
    return dict(table)


def _refuse_misplaced(content: Mapping[str, Any], parameters: list[str]) -> None:
    """In TOML a line belongs to the last heading above it, which is easy to overlook."""
    for key, value in content.items():
        if match_key(key, _SECTIONS) and isinstance(value, Mapping):
            for inner in value:
                if match_key(inner, ["steps"]) and not match_key(inner, parameters):
                    raise InputError(f"{inner} stands under [{key}]; move it above the first heading")
        elif not match_key(key, _KEYS):
            for section, names in (("parameters", parameters), ("observations", NOISE_OPTIONS)):
                if match_key(key, names):
                    raise InputError(f"{key} stands above the headings; move it under [{section}]")
