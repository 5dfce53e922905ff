"""A model file's [priors] and [ranges]."""

import ast
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from abm_models.reading.cells import looks_numeric
from abm_models.runtime.priors import Transform, Varying
from abm_models.support.errors import InputError, suggest
from abm_models.support.parameters import entry_names, field_names, get_parameter, usual_name
from polyabm.cli.model_file.syntax import as_table, match_key, number, with_keys

Value = TypeVar("Value")
_OF_VARYING = ("mean", "sd", "scale")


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
        spelt, bracket, entry = key.strip().partition("[")
        field = match_key(spelt, field_names(model))
        entries = {(field or spelt) + bracket + entry: value}
        if field and not bracket and (names := entry_names(model, field)):
            size = len(names)
            values = value if is_list(value) else [value] * size
            if len(values) != size:
                raise InputError(f"{where} lists {len(values)} for {field}, which has {size} entries")
            entries = dict(zip(names, values, strict=True))
        for name, each in entries.items():
            if field:
                get_parameter(model, name)
            if (name := usual_name(model, name)) in result:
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
    if family.lower() == "varying":
        return _varying(name, ordered, named)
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


def _varying(name: str, ordered: list[Any], named: dict[str, Any]) -> Varying:
    """A hierarchical prior, such as "varying(0, sigma)"."""
    where = f"the prior of {name}"
    given = dict(zip(_OF_VARYING, ordered, strict=False)) | with_keys(named, _OF_VARYING, where)
    if len(given) < len(ordered) + len(named) or not {"mean", "sd"} <= set(given):
        raise InputError(f'{where} needs a mean and an sd, once each, as in "varying(0, sigma)"')
    for role in ("mean", "sd"):
        if not isinstance(given[role], str) or looks_numeric(given[role].strip()):
            given[role] = number(f"the {role} in {where}", given[role])
    return Varying(**given)


def _argument(node: ast.expr) -> Any:
    """A number or text. A name, such as sigma or mu[0], needs no quotes."""
    return ast.unparse(node) if isinstance(node, ast.Name | ast.Subscript) else ast.literal_eval(node)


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
                named = {str(keyword.arg): _argument(keyword.value) for keyword in call.keywords}
                return (
                    ast.unparse(call.func).rpartition(".")[2],
                    list(map(_argument, call.args)),
                    named,
                )
        except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
            pass
    raise InputError(
        f'the prior of {name} is {value!r:.60}; write it as "beta(2, 5)" '
        'or { distribution = "beta", a = 2, b = 5 }'
    )
