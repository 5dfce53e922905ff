"""The [parameters] table: each value in the form that the model expects, with tables read from files."""

import dataclasses
import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from abm_models import Model, Simulator, read_covariates, read_edges
from abm_models.support.errors import InputError
from polyabm.cli.model_file.syntax import flag, match_key, number, with_keys

_TABLE_OPTIONS = ("columns", "ignore", "decimal", "encoding", "sheet")
_OPTIONS = {"covariates": ("use", "intercept"), "edges": ("agents", "directed")}
_GRAPH_NAMES = ("network", "graph", "edges")
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods", ".dat", ".edgelist")


@dataclasses.dataclass(frozen=True)
class _Field:
    """What a model says of one parameter: its annotation as text, or failing that its default's type."""

    name: str
    kind: str
    required: bool

    @classmethod
    def of(cls, parameter: inspect.Parameter) -> "_Field":
        annotation, required = parameter.annotation, parameter.default is parameter.empty
        kind = annotation.__name__ if isinstance(annotation, type) else str(annotation)
        if annotation is parameter.empty or kind.endswith("Any"):
            # A default of 1 does not rule out 1.5.
            kind = "" if required or type(parameter.default) is int else type(parameter.default).__name__
        return cls(parameter.name, re.sub(r" \| None|None \| |^typing\.Optional\[|'", "", kind), required)

    def is_a(self, *kinds: str) -> bool:
        return self.kind.rstrip("]").split("[")[0].rpartition(".")[2] in kinds


def _fields(maker: Any) -> dict[str, _Field]:
    parameters = inspect.signature(type(maker) if isinstance(maker, Model | Simulator) else maker).parameters
    named = (p for p in parameters.values() if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY))
    return {parameter.name: _Field.of(parameter) for parameter in named}


def parameter_names(maker: Any) -> list[str]:
    """The parameters of a class, function or model."""
    if not callable(maker) and not isinstance(maker, Model | Simulator):
        raise InputError(f"{maker!r:.60} is not a model; name a subclass of abm_models.Model or Simulator")
    return list(_fields(maker))


def build_model(maker: Any, table: Any, folder: Path) -> tuple[Any, list[Any] | None]:
    """The model, and the names that its table of covariates gives to the agents, if it has one."""
    fields = _fields(maker)
    given = with_keys(table, fields, "[parameters]")
    made = isinstance(maker, Model | Simulator)
    if missing := [
        name for name, field in fields.items() if field.required and name not in given and not made
    ]:
        raise InputError(
            f"[parameters] lacks {', '.join(missing)}; the model has no default, so give a value"
        )
    tables = {
        name: spec for name, value in given.items() if (spec := _table_spec(fields[name], value, folder))
    }
    values = {name: _value(fields[name], v, folder) for name, v in given.items() if name not in tables}

    agents = None
    for name, (kind, path, options) in tables.items():
        if kind == "covariates":
            frame = read_covariates(path, **options)
            if agents is not None and len(agents) == len(frame) and agents != frame.index.tolist():
                frame = _aligned(frame, agents, path)
            agents = frame.index.tolist() if agents is None else agents
            values[name] = _covariates(fields[name], frame, isinstance(options.get("use"), str))
    if "agents" in fields and fields["agents"].is_a("Sequence"):  # the model keeps names, as SIS does
        if "agents" in values:
            agents = np.ravel(values["agents"]).tolist()
        elif agents is not None:
            values["agents"] = agents if len(set(map(type, agents))) == 1 else list(map(str, agents))
    if agents is None and np.ndim(values.get("covariates", 0)) > 0:
        agents = list(range(len(values["covariates"])))
    for name, (kind, path, options) in tables.items():
        if kind == "edges":
            values[name] = read_edges(path, **{"agents": agents, **options})

    model = (dataclasses.replace(maker, **values) if values else maker) if made else maker(**values)
    if not isinstance(model, Model | Simulator):
        raise InputError(f"{type(model).__name__} is not a model; subclass abm_models.Model or Simulator")
    return model, agents


def _aligned(frame: pd.DataFrame, agents: list[Any], path: Path) -> pd.DataFrame:
    """A second table about the same agents, in the order of the first."""
    if set(frame.index) != set(agents):
        raise InputError(
            f"{path} names its agents differently from the first table; use the same names in both"
        )
    return frame.loc[agents]


def _covariates(field: _Field, frame: pd.DataFrame, one_column: bool) -> Any:
    if field.is_a("DataFrame"):
        return frame
    return frame.to_numpy()[:, 0] if one_column and frame.shape[1] == 1 else frame.to_numpy()


def table_options(table: Any, more: tuple[str, ...], where: str) -> dict[str, Any]:
    """The options of a reader. TOML has no None, so the columns to leave out are listed under `ignore`."""
    options = with_keys(table, (*more, *_TABLE_OPTIONS), where)
    for name in {"intercept", "directed", "day_first"} & set(options):
        options[name] = flag(name, options[name])
    for name in {"columns", "labels"} & set(options):
        if not isinstance(options[name], Mapping):
            raise InputError(f'{name} in {where} must be a table, such as {{ day = "time" }}')
    if (ignored := options.pop("ignore", None)) is not None:
        titles = ignored if isinstance(ignored, list) else [ignored]
        options["columns"] = options.get("columns", {}) | dict.fromkeys(titles)
    return options


def _table_spec(field: _Field, value: Any, folder: Path) -> tuple[str, Path, dict[str, Any]] | None:
    """If the value stands for a table: which reader it needs, its path, and the reader's options."""
    usual = "edges" if field.name in _GRAPH_NAMES or "Graph" in field.kind else "covariates"
    if isinstance(value, str) and not field.is_a("str", "Path", "int", "float", "bool"):
        if not (
            value.strip().lower().endswith(_TABLE_SUFFIXES) or field.name in (*_GRAPH_NAMES, "covariates")
        ):
            return None
        value = {"table": value}
    if not isinstance(value, Mapping) or field.is_a("dict", "Mapping"):
        return None
    key = next((key for key in value if match_key(key, ("table", *_OPTIONS))), None)
    if key is None:
        if usual == "edges" or field.name == "covariates":
            raise InputError(f'{field.name} must name its file, as in {{ table = "{usual}.csv" }}')
        return None
    kind = match_key(key, _OPTIONS) or usual
    options = table_options({k: v for k, v in value.items() if k != key}, _OPTIONS[kind], field.name)
    return kind, _path(field.name, value[key], folder), options


def _path(name: str, value: Any, folder: Path) -> Path:
    if not isinstance(value, str) or re.search(r"[\x00-\x1f]", value):
        raise InputError(
            f"{name} is {value!r:.60}, which is not a path; write it in quotes, with / in place of \\"
        )
    return folder / Path(value.strip().replace("\\", "/")).expanduser()


def _value(field: _Field, value: Any, folder: Path) -> Any:
    if field.is_a("int", "float"):
        return number(field.name, value, whole=field.is_a("int"))
    if field.is_a("bool"):
        return flag(field.name, value)
    if field.is_a("Path"):
        return _path(field.name, value, folder)
    if "str" in re.findall(r"\w+", field.kind):
        return tuple(value) if isinstance(value, list) and not field.is_a("list") else value
    if isinstance(value, float):
        return number(field.name, value)
    if not isinstance(value, str | list):
        return value
    numeric = bool(re.search(r"float|int\b|ndarray|NDArray|ArrayLike", field.kind))
    try:
        value = _numbers(field.name, value)
    except InputError:
        if numeric:
            raise
        return value
    if not isinstance(value, list) or field.is_a("list"):
        return value
    try:
        return tuple(value) if field.is_a("tuple") else np.array(value)
    except ValueError:
        if numeric:
            raise InputError(f"the rows of {field.name} differ in length; make them equal") from None
        return value


def _numbers(name: str, value: Any) -> Any:
    """Nested lists of numbers, with whole numbers left whole."""
    if isinstance(value, list):
        return [_numbers(f"{name}[{index}]", entry) for index, entry in enumerate(value)]
    whole = isinstance(value, int) or (isinstance(value, str) and value.strip().lstrip("-").isdigit())
    return value if isinstance(value, bool) else number(name, value, whole)
