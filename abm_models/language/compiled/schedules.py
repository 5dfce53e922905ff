"""One expression for all steps, from an expression for each: for code that needs the time as a plain number.

Steps that do the same operations share them, and a constant that differs between them is looked up by time.
"""

from typing import Any

import numpy as np

from abm_models.language.symbols import Symbol, Untraceable, in_order, symbol, where

_MOST_FORMS = 16
_MOST_CONSTANTS = 20_000_000  # states × steps, for one constant that changes


def _form(nodes: list[Symbol], results: list[Symbol]) -> tuple[Any, ...]:
    """All but the numbers in the leaves."""
    at = {id(node): position for position, node in enumerate(nodes)}
    code = [(n.op, n.shape, n.data if n.op == "reading" else 0, *(at[id(a)] for a in n.args)) for n in nodes]
    return *code, *(at[id(result)] for result in results)


def _leaf(versions: list[Symbol], times: list[int], steps: int, size: int) -> Symbol:
    """The leaf that is `versions[i]` in step `times[i]`."""
    first = versions[0]
    if all(np.array_equal(leaf.data, first.data) for leaf in versions):
        return first
    if size * steps > _MOST_CONSTANTS:
        raise Untraceable("it looks up the time, and has too many states and steps for a table of them")
    if first.op == "value":
        distinct = {leaf.data.tobytes(): leaf for leaf in versions}
        numbers = [symbol(list(distinct).index(leaf.data.tobytes())) for leaf in versions]
        return _picked(list(distinct.values()), _leaf(numbers, times, steps, size), 0)
    data = np.zeros((*first.shape, steps))
    data[..., times] = np.stack([leaf.data for leaf in versions], axis=-1)
    return Symbol("timed", (), first.shape, float, data)


def _picked(choices: list[Symbol], number: Any, first: int) -> Symbol:
    """`choices[number - first]`, by bisection."""
    if not (half := len(choices) // 2):
        return choices[0]
    lower, upper = _picked(choices[:half], number, first), _picked(choices[half:], number, first + half)
    return where(number < first + half, lower, upper)


def _merged(traces: dict[int, list[Symbol]], results: list[Symbol], steps: int, size: int) -> list[Symbol]:
    """The `results` of the first of these traces of one form, with leaves that serve them all."""
    done: dict[int, Symbol] = {}
    for node, *others in zip(*traces.values(), strict=True):
        if node.args:
            done[id(node)] = Symbol(node.op, [done[id(arg)] for arg in node.args], node.shape, node.dtype)
        else:
            done[id(node)] = _leaf([node, *others], list(traces), steps, size)
    return [done[id(result)] for result in results]


def over_time(by_step: list[list[Symbol]], size: int) -> list[Symbol]:
    """Results that equal `by_step[t]` in step t, for `size` states."""
    fewest, steps = min(map(len, by_step)), len(by_step)  # logarithms are kept only if every step has them
    forms: dict[tuple[Any, ...], dict[int, list[Symbol]]] = {}
    for time, results in enumerate(by_step):
        nodes = in_order(results[:fewest])
        forms.setdefault(_form(nodes, results[:fewest]), {})[time] = nodes
    if len(forms) > _MOST_FORMS:
        raise Untraceable(f"it takes more than {_MOST_FORMS} different forms over time")
    combined: list[Symbol] = []
    for traces in forms.values():
        merged = _merged(traces, by_step[min(traces)][:fewest], steps, size)
        applies = Symbol("timed", (), (), bool, np.isin(np.arange(steps), list(traces)))
        combined = (
            [where(applies, a, b) for a, b in zip(merged, combined, strict=True)] if combined else merged
        )
    return combined
