"""The [priors] and [ranges] tables, which are keyed by the names of real parameters."""

import ast
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from abm_models.runtime.priors import Transform
from abm_models.support.errors import InputError, suggest
from abm_models.support.parameters import field_names, get_parameter, split_name
from polyabm.cli.model_file.syntax import match_key, number, with_keys

Value = TypeVar("Value")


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
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table of lines such as name = value, not {table!r:.60}")
    result: dict[str, Value] = {}
    for key, value in table.items():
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
