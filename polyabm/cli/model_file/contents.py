"""What a model file says: its top level, and the [priors] and [ranges] of its real parameters."""

import ast
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from abm_models import Model
from abm_models.language.structure import state_space
from abm_models.reading.cells import looks_numeric
from abm_models.runtime.priors import Transform
from abm_models.support.errors import InputError, suggest, whole_number
from abm_models.support.files import PathLike
from abm_models.support.parameters import field_names, get_parameter, split_name
from polyabm.cli.model_file.models import build_model, find_model, parameter_names, table_options
from polyabm.cli.model_file.syntax import as_table, match_key, number, read_toml, with_keys

_SECTIONS = ("parameters", "priors", "ranges", "observations", "derived")
_KEYS = ("model", "steps", *_SECTIONS)
NOISE_OPTIONS = ("detection", "noise", "dispersion", "background", "false_positive")
RECORD_OPTIONS = ("results", "where", "events", "end", "skip_undated", "first_seen", "surveys")
Value = TypeVar("Value")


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

    def agent_model(self, command: str, remedy: str) -> Model:
        """The model, for a command that cannot use a `Simulator`."""
        if not isinstance(self.model, Model):
            raise InputError(
                f"{command} cannot see inside the simulator {type(self.model).__name__}; {remedy}"
            )
        return self.model

    def check_names(self, of_noise: Collection[str]) -> None:
        """Refuse a prior or range for a name that neither the model nor the observations' noise has."""
        known = [*field_names(self.model), *of_noise]
        for section, table in (("[priors]", self.priors), ("[ranges]", self.ranges)):
            for name in table:
                if name not in known and split_name(name)[0] not in known:
                    raise InputError(
                        f"{self.path}: {section} has the unknown key {name!r}; {suggest(name, known)}"
                    )


def read_model_file(path: PathLike) -> ModelFile:
    """Read a model file. One that names a Python file runs it, so read only files that you trust."""
    content = read_toml(path)
    try:
        return _interpret(Path(path).expanduser(), content)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from error.__cause__


def _interpret(path: Path, content: dict[str, Any]) -> ModelFile:
    named = next((value for key, value in content.items() if match_key(key, ["model"])), None)
    if named is None:
        with_keys(content, _KEYS, "the file")
        raise InputError('no model is named; make the first line one such as model = "predator-prey"')
    maker = find_model(named, path.parent)
    _refuse_misplaced(content, parameter_names(maker))
    content = with_keys(content, _KEYS, "the file")
    model, agents = build_model(maker, content.get("parameters", {}), path.parent)

    more = (*NOISE_OPTIONS, *RECORD_OPTIONS, "labels", "start", "step", "day_first")
    options = table_options(content.get("observations", {}), more, "[observations]")
    for name in set(options).intersection(NOISE_OPTIONS):
        if isinstance(options[name], str) and looks_numeric(options[name].strip()):
            options[name] = number(name, options[name])
    if isinstance(model, Model):
        labels = state_space(model).labels
        # The model numbers its agents from 0, but the user's tables go on using their own names.
        for name in {"agent", "node"}.intersection(labels):
            positions = list(range(len(agents or ())))
            if agents != positions and labels[name].tolist() == positions:
                options["labels"] = {name: agents} | options.get("labels", {})
    steps = content.get("steps")
    return ModelFile(
        path,
        model,
        None if steps is None else whole_number("steps", number("steps", steps, whole=True)),
        read_priors(content.get("priors", {}), model),
        read_ranges(content.get("ranges", {}), model),
        options,
        dict(as_table(content.get("derived", {}), "[derived]")),
    )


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


def read_priors(table: Any, model: Any) -> dict[str, Any]:
    """Frozen `scipy.stats` distributions, by parameter."""
    return _by_parameter(table, model, "[priors]", _prior, lambda value: isinstance(value, list))


def read_ranges(table: Any, model: Any) -> dict[str, tuple[float, float]]:
    """Pairs (lower, upper), by parameter."""
    return _by_parameter(table, model, "[ranges]", _range, lambda value: np.ndim(np.array(value, object)) > 1)


def _by_parameter(
    table: Any, model: Any, where: str, read: Callable[[str, Any], Value], is_list: Callable[[Any], bool]
) -> dict[str, Value]:
    """A vector's name stands for each of its entries. A name that is no field may be one of the noise's."""
    result: dict[str, Value] = {}
    for key, value in as_table(table, where).items():
        spelt, entry = split_name(key.strip())
        field = match_key(spelt, field_names(model))
        entries = {(field or spelt) + ("" if entry is None else f"[{entry}]"): value}
        if field and entry is None and np.ndim(getattr(model, field)) == 1:
            size = len(getattr(model, field))
            values = value if is_list(value) else [value] * size
            if len(values) != size:
                raise InputError(f"{where} lists {len(values)} for {field}, which has {size} entries")
            entries = {f"{field}[{index}]": each for index, each in enumerate(values)}
        for name, each in entries.items():
            if field:
                get_parameter(model, name)
            if name in result:
                raise InputError(f"{where} gives {name} twice; keep one")
            result[name] = read(name, each)
    return result


def _range(name: str, value: Any) -> tuple[float, float]:
    if isinstance(value, list) and len(value) == 2:
        lower, upper = (number(f"an end of the range of {name}", end) for end in value)
        if lower < upper:
            return lower, upper
    raise InputError(f"the range of {name} must be [lower, upper], such as [0.1, 0.5], not {value!r:.60}")


def _prior(name: str, value: Any) -> Any:
    import scipy.stats

    family, ordered, named = _call(name, value)
    families = [key for key, each in vars(scipy.stats).items() if isinstance(each, scipy.stats.rv_continuous)]
    known = match_key("norm" if family.lower() == "normal" else family, families)
    if known is None:
        hint = suggest(family, families)
        hint = hint if hint.startswith("did") else "try uniform, norm, beta, gamma or lognorm"
        raise InputError(
            f"the prior of {name}, {family!r}, is no continuous scipy.stats distribution; {hint}"
        )
    distribution = getattr(scipy.stats, known)
    arguments = [*(distribution.shapes or "").replace(",", " ").split(), "loc", "scale"]
    where = f"the prior of {name}"
    ends = ["lower", "upper"] if known == "uniform" else []
    keywords = {
        key: number(f"{key} in {where}", v) for key, v in with_keys(named, arguments + ends, where).items()
    }
    if set(keywords) == {"lower", "upper"}:
        keywords = {"loc": keywords["lower"], "scale": keywords["upper"] - keywords["lower"]}
    try:
        prior = distribution(*(number(f"an argument of {where}", each) for each in ordered), **keywords)
        with np.errstate(all="ignore"):
            Transform.of_prior(name, prior)
    except (TypeError, InputError):
        raise InputError(
            f"{where}, {value!r:.80}, has missing or impossible arguments; "
            f"{known} takes {', '.join(arguments)}" + (", or else lower and upper" if ends else "")
        ) from None
    return prior


def _call(name: str, value: Any) -> tuple[str, list[Any], dict[str, Any]]:
    """The name and arguments in "beta(2, 5)" or in {distribution = "beta", a = 2, b = 5}. Nothing is run."""
    if isinstance(value, Mapping):
        for key in value:
            if match_key(key, ["distribution"]):
                return str(value[key]), [], {other: v for other, v in value.items() if other != key}
    elif isinstance(value, str):
        try:
            call = ast.parse(" ".join(value.split()).replace("−", "-"), mode="eval").body
            if isinstance(call, ast.Call):
                named = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
                return (
                    ast.unparse(call.func).rpartition(".")[2],
                    list(map(ast.literal_eval, call.args)),
                    named,
                )
        except (SyntaxError, ValueError):
            pass
    raise InputError(
        f'the prior of {name} is {value!r:.60}; write it as "beta(2, 5)" '
        'or { distribution = "beta", a = 2, b = 5 }'
    )
