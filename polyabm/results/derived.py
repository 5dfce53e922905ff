"""What is added to a record once its draws are made: draws from the priors, and functions of the parameters.

Those, such as R0 = beta / gamma, are computed for all the draws at once.
"""

import ast
import inspect
import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from abm_models.runtime.priors import Priors
from abm_models.support.errors import InputError, suggest
from abm_models.support.parameters import field_names, held_value, locate, split_name
from abm_models.support.vectors import labels_of, numbers_of, shaped_like
from polyabm.results.record import Record

Formula = Callable[..., Any] | str
_FUNCTIONS: dict[str, Any] = {
    name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "log10", "sqrt", "abs")
}
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: np.divide,
    ast.Pow: np.float_power,
    ast.USub: operator.neg,
}
_SPOT_CHECKS = 5
_PRIOR_DRAWS = 2000


def _entry(vector: Any, name: str, entry: int | str) -> Any:
    """By the rules for a parameter's name. The entries of a plain vector may be rows of draws."""
    if labels_of(vector) is None and isinstance(entry, int):
        return vector[entry]
    return held_value(SimpleNamespace(**{name: vector}), f"{name}[{entry}]")


def _evaluate(node: ast.expr, /, **values: Any) -> Any:
    """Arithmetic, and nothing else: the text may come from a file."""
    part = partial(_evaluate, **values)
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name):
            return values[name]
        case ast.Subscript(
            value=ast.Name(id=name), slice=ast.Constant(value=int() | str() as entry) | ast.Name(id=entry)
        ):
            spelt = f"'{entry}'" if isinstance(node.slice, ast.Constant) and type(entry) is str else entry
            return _entry(values[name], name, spelt)
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](part(operand))
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](part(left), part(right))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](part(argument))
    raise ValueError(f"{ast.unparse(node)!r} is not made of numbers, + - * / ** and {', '.join(_FUNCTIONS)}")


def _function(name: str, formula: Formula, known: list[str]) -> tuple[Callable[..., Any], list[str]]:
    """A formula as a function, with the names of the arguments to give it."""
    if callable(formula):
        arguments = inspect.signature(formula).parameters.values()
        return formula, [each.name for each in arguments if each.name in known or each.default is each.empty]
    try:
        tree = ast.parse(formula.strip(), mode="eval").body
    except (AttributeError, SyntaxError, TypeError, ValueError):
        raise InputError(
            f"the derived quantity {name} is {formula!r:.60}; give a formula such as 'beta / gamma', "
            "or a function whose arguments are named after parameters"
        ) from None
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    called += [node.slice for node in ast.walk(tree) if isinstance(node, ast.Subscript)]  # a label
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in called}
    return partial(_evaluate, tree), sorted(names)


class Derived:
    """A user's `derived`, checked before the run. A copy that goes to a worker is empty."""

    def __init__(
        self,
        formulas: Mapping[str, Formula] | None = None,
        model: Any = None,
        priors: Mapping[str, Any] | None = None,
        given: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(formulas, Mapping | None):
            raise InputError("derived must map names to formulas, such as {'R0': 'beta / gamma'}")
        self._model, self._functions = model, dict[str, tuple[Callable[..., Any], list[str]]]()
        self._priors = priors
        if not formulas:
            return
        unknown = Priors(model, priors).priors
        trial = {**(given or {}), **{name: prior.median() for name, prior in unknown.items()}}
        sampled = [split_name(name)[0] for name in unknown]
        known = [*field_names(model), *(split_name(name)[0] for name in trial)]
        for name, formula in formulas.items():
            if name in (*known, *trial):
                raise InputError(f"the derived quantity {name} has the name of a parameter; rename it")
            _, arguments = self._functions[name] = _function(name, formula, known)
            for argument in arguments:
                if argument not in known:
                    raise InputError(
                        f"the derived quantity {name} needs {argument!r}, which is no parameter; "
                        + suggest(argument, known)
                    )
            if not set(arguments) & set(sampled):
                raise InputError(f"the derived quantity {name} uses no parameter that has a prior; drop it")
            self._at(name, trial)

    def __reduce__(self) -> tuple[Any, ...]:
        return Derived, ()  # workers make no results, and a lambda does not pickle

    def _arguments(self, name: str, values: Mapping[str, Any]) -> dict[str, Any]:
        """The draws run along the last axis, so that `beta[0]` is an entry of a vector either way."""
        found, draws = {}, np.shape(next(iter(values.values())))
        for argument in self._functions[name][1]:
            own, keys = (
                getattr(self._model, argument, None),
                [k for k in values if split_name(k)[0] == argument],
            )
            if argument in keys or not keys:
                found[argument] = values.get(argument, own)
                continue
            entries: dict[Any, Any] = {
                (split_name(k) if own is None else locate(self._model, k))[1]: values[k] for k in keys
            }
            numbers = np.full(max(map(int, entries)) + 1, np.nan) if own is None else numbers_of(own)
            numbers = np.array([entries.get(at, np.full(draws, v)) for at, v in enumerate(numbers)])
            labels = labels_of(own)  # with all the draws at once, only a mapping can hold them by label
            found[argument] = (
                dict(zip(labels, numbers, strict=True)) if labels and draws else shaped_like(own, numbers)
            )
        return found

    def _at(self, name: str, values: Mapping[str, float]) -> float:
        """The quantity for one draw."""
        try:
            with np.errstate(all="ignore"):
                value = self._functions[name][0](**self._arguments(name, values))
        except (LookupError, AttributeError, TypeError, ValueError, ArithmeticError) as error:
            raise InputError(f"the derived quantity {name} cannot be computed: {error}") from error
        if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
            raise InputError(f"the derived quantity {name} must be one number, not {value!r:.40}")
        return float(value)

    def _draws(self, name: str, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """One call for all the draws if that agrees with calls for single ones, or else one for each."""
        size = len(next(iter(columns.values())))

        def one(draw: int) -> float:
            try:
                return self._at(name, {key: column[draw] for key, column in columns.items()})
            except InputError:  # the run is worth keeping, and the verdict names a quantity that is NaN
                return np.nan

        some = np.linspace(0, size - 1, _SPOT_CHECKS).astype(int)
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self._functions[name][0](**self._arguments(name, columns)), dtype=float)
            if values.shape == (size,) and np.allclose(values[some], [one(draw) for draw in some], atol=0):
                return values
        except (
            LookupError,
            AttributeError,
            TypeError,
            ValueError,
            ArithmeticError,
        ):  # it has an `if`, or uses `math`
            pass
        return np.array([one(draw) for draw in range(size)])

    @cached_property
    def _prior_draws(self) -> dict[str, np.ndarray]:
        """The same for every run. Each parameter's are spread evenly over its quantiles."""
        priors = Priors(self._model, self._priors)
        strata = np.tile((np.arange(_PRIOR_DRAWS) + 0.5) / _PRIOR_DRAWS, (len(priors), 1))
        values = priors.at(np.random.default_rng(0).permuted(strata, axis=1))
        return dict(zip(priors.names, values, strict=True))

    def added_to(self, record: Record) -> Record:
        """The record with the draws of these quantities, and with those from the priors."""
        if not (self._priors or self._functions):
            return record
        shape = next(iter(record.parameters.values())).shape
        columns = {name: draws.ravel() for name, draws in record.parameters.items()}
        prior = {name: np.full(_PRIOR_DRAWS, draws[0]) for name, draws in columns.items()} | self._prior_draws
        columns = {name: np.append(prior[name], draws) for name, draws in columns.items()}
        found = {name: np.split(self._draws(name, columns), [_PRIOR_DRAWS]) for name in self._functions}
        return replace(
            record,
            derived={name: after.reshape(shape) for name, (_, after) in found.items()},
            prior=prior | {name: before for name, (before, _) in found.items()},
        )
