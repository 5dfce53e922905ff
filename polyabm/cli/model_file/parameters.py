"""A model, built from a file's [parameters] and the tables that those name."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from abm_models import Model, Simulator, read_covariates, read_edges
from abm_models.reading import Captures
from abm_models.support.errors import InputError, listing
from abm_models.support.vectors import Labelled, label_text, labels_of, numbers_of, shaped_like
from polyabm.cli.model_file.maps import is_landscape, landscape
from polyabm.cli.model_file.syntax import as_path, flag, match_key, number, with_keys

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


def build_model(
    maker: Any, table: Any, folder: Path, histories: Callable[[Path | None], Any]
) -> tuple[Any, list[Any] | None]:
    """The model, and the names that its table of covariates gives to the agents, if it has one.

    `histories` reads a field of capture histories, given the path that the file has for it, if any.
    """
    fields = _fields(maker)
    given = with_keys(table, fields, "[parameters]")
    made = isinstance(maker, Model | Simulator)
    ready = {}
    for name, field in fields.items():
        default = getattr(maker, name, None) if made else _default(maker, name)
        if field.is_a("Captures") or isinstance(default, Captures):
            if found := histories(as_path(name, given[name], folder) if name in given else None):
                ready[name] = found
        elif name in given and is_landscape(field.is_a("Landscape"), given[name], field.kind):
            ready[name] = landscape(name, given[name], folder)
        elif name in given and (vector := _labelled(field, given[name], default)) is not None:
            ready[name] = vector
    given = {name: value for name, value in given.items() if name not in ready}
    if missing := [
        name for name, field in fields.items() if field.required and name not in {*given, *ready} and not made
    ]:
        raise InputError(
            f"[parameters] lacks {', '.join(missing)}; the model has no default, so give a value"
        )
    tables = {
        name: spec for name, value in given.items() if (spec := _table_spec(fields[name], value, folder))
    }
    values = ready | {
        name: _value(fields[name], v, folder) for name, v in given.items() if name not in tables
    }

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


def _default(maker: Any, name: str) -> Any:
    for field in dataclasses.fields(maker) if dataclasses.is_dataclass(maker) else ():
        if field.name == name and callable(field.default_factory):
            return field.default_factory()
    return inspect.signature(maker).parameters[name].default


def _labelled(field: _Field, value: Any, default: Any) -> Any:
    """A vector with labels, from a list, one number or a table of entries; None if the field is not one."""
    labels = labels_of(default) if isinstance(default, Labelled | pd.Series) else None
    strangers = set(value) - set(map(label_text, labels or ())) if isinstance(value, Mapping) else ()
    if any(match_key(key, ("table", *_OPTIONS)) for key in strangers):
        return None
    if labels is None:
        if not field.is_a("Labelled", "Series") or isinstance(value, str):
            return None
        if not isinstance(value, Mapping):
            raise InputError(f"{field.name} needs labels, as in {{ intercept = 0, slope = 1 }}")
        entries = {
            int(key) if key.isdecimal() else key: number(f"{field.name}[{key}]", each)
            for key, each in value.items()
        }
        return Labelled(entries) if field.is_a("Labelled") else pd.Series(entries)
    numbers, texts = numbers_of(default), list(map(label_text, labels))
    if isinstance(value, Mapping):
        for key, each in with_keys(value, texts, field.name).items():
            numbers[texts.index(key)] = number(f"{field.name}[{key}]", each)
    elif not isinstance(value, list):
        if isinstance(value, str) and value.strip().lower().endswith(_TABLE_SUFFIXES):
            return None
        numbers[:] = number(field.name, value)
    elif len(value) != len(labels):
        raise InputError(f"{field.name} lists {len(value)} numbers; give one for each of {listing(texts, 8)}")
    else:
        numbers[:] = [number(f"{field.name}[{text}]", each) for text, each in zip(texts, value, strict=True)]
    return shaped_like(default, numbers)


def sites_spec(value: Any, folder: Path) -> dict[str, Any]:
    """The option `sites`: a path, or a table such as { table = "sites.xlsx", sheet = "2024" }."""
    options = table_options(value if isinstance(value, Mapping) else {"table": value}, ("table",), "sites")
    return options | {"table": as_path("sites", options.get("table"), folder)}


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
    for name in {"intercept", "directed", "day_first", "skip_undated", "within"} & set(options):
        options[name] = flag(name, options[name])
    for name in {"columns", "labels", "results", "where", "events", "first_seen", "camtrap"} & set(options):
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
    return kind, as_path(field.name, value[key], folder), options


def _value(field: _Field, value: Any, folder: Path) -> Any:
    if field.is_a("int", "float"):
        return number(field.name, value, whole=field.is_a("int"))
    if field.is_a("bool"):
        return flag(field.name, value)
    if field.is_a("Path"):
        return as_path(field.name, value, folder)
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
