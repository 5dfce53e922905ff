"""Observations in plain words: how many, of what, when, with what noise, and what a reader left out."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from abm_models.language.states import StateSpace
from abm_models.observations.observation import Observation, selection_text

_MOST_GROUPS, _MOST_TIMES = 12, 8


def _times(times: Sequence[int]) -> str:
    distinct = np.unique(times).tolist()
    if len(distinct) == 1:
        return f"at time {distinct[0]}"
    if distinct[-1] - distinct[0] == len(distinct) - 1 > 1:
        return f"at every time from {distinct[0]} to {distinct[-1]}"
    if len(distinct) <= _MOST_TIMES:
        return f"at times {', '.join(map(str, distinct[:-1]))} and {distinct[-1]}"
    return f"at {len(distinct):,} times from {distinct[0]} to {distinct[-1]}"


def _values(values: Sequence[Any], model: Any = None) -> str:
    """Numbers as their range, and a few names. A method's name gets brackets."""
    numbers = [value for value in values if not isinstance(value, str)]
    names = list(dict.fromkeys(value for value in values if isinstance(value, str)))
    parts = [name + "()" * callable(getattr(model, name, None)) for name in names[:3]]
    parts += [f"{len(names) - 3} more"] * (len(names) > 3)
    if numbers:
        ends = dict.fromkeys(
            f"{end:,}" if isinstance(end, int) else f"{end:.4g}" for end in (min(numbers), max(numbers))
        )
        parts.append(" to ".join(ends))
    return " or ".join(parts)


def _stated(item: Observation, name: str) -> str | None:
    text = selection_text(item.coordinates.get(name, "*"))
    return None if text == "*" else text


def _subject(space: StateSpace, items: list[Observation]) -> str:
    """What is counted. The items agree in their actions, and in which coordinates they sum over."""
    first, parts, summed = items[0], [], []
    for name, labels in space.labels.items():
        if (text := _stated(first, name)) is None:
            summed += [name] * (len(labels) > 1)
        elif len(distinct := {_stated(item, name) for item in items}) == 1:
            parts.append(f"with {name} {text if len(text) < 40 else text[:37] + '...'}")
        else:
            single = distinct <= set(map(str, labels.tolist()))
            extent = (
                f"{len(distinct):,} of {len(labels):,}" if single else f"{len(distinct):,} ranges or values"
            )
            parts.append(f"by {name} ({extent})")
    if first.weights is not None:
        parts.append(f"weighted by {first.weights}()" if isinstance(first.weights, str) else "with weights")
    if summed:
        parts.append("summed over " + " and ".join(summed))
    who = (
        f"agents that take the action {' or '.join(first.actions)} in one step" if first.actions else "agents"
    )
    return ", ".join([who, *parts])


def _reports(items: list[Observation]) -> str:
    counts = [item.noise.count for item in items if item.noise.count is not None]
    if not counts:
        bounds = (
            f"{n.lower} or more" if n.upper == math.inf else f"{n.lower} to {n.upper:.0f}"
            for n in (item.noise for item in items)
        )
        return "" if items[0].noise.function else f"The bounds are {_values(list(bounds))}. "
    if len(counts) == 1:
        return f"It is {_values(counts)}. "
    zeros = f", and 0 in {counts.count(0):,} of them" * (0 < counts.count(0) < len(counts))
    return f"They are {'all' if len(set(counts)) == 1 else 'from'} {_values(counts)}{zeros}. "


def _noise(model: Any, items: list[Observation]) -> str:
    family = items[0].stated.family
    detection, spread, background = (
        _values([getattr(item.stated, role) for item in items], model)
        for role in ("detection", "dispersion", "background")
    )
    effort, wrong = (
        _values([getattr(item, name) for item in items], model) for name in ("effort", "false_positive")
    )
    mean = f"{detection} for each agent" + f", plus {background}" * (background != "0")
    if family == "function":
        return "The likelihood is your own function."
    if family == "bounds" or (family == "binomial" and detection == "1"):
        return "There is no noise: no agent is missed."
    text = {
        "poisson": f"The noise is Poisson, with a mean of {mean}",
        "negative_binomial": f"The noise is negative binomial, with dispersion {spread} and a mean of {mean}",
        "normal": f"The noise is normal, with sd {spread} and a mean of {mean}",
        "lognormal": f"The noise is log-normal, with sd {spread} on the log scale and a median of {mean}",
        "presence": f"A record is 1 if any agent is seen, each with the chance {detection}",
    }.get(family, f"Each agent is seen with the chance {detection}")
    text += f", for each unit of effort ({effort})" * (effort != "1")
    return text + f"; a false positive has the chance {wrong}" * (wrong != "0") + "."


def _noun(item: Observation) -> tuple[str, str]:
    family = item.stated.family
    if item.noise.count is None:
        return ("likelihood", "likelihoods") if family == "function" else ("bounded count", "bounded counts")
    if family == "presence":
        return "record of the presence", "records of the presence"
    return ("index", "indices") if family in ("normal", "lognormal") else ("count", "counts")


def describe(observations: Any) -> str:
    """A paragraph for each kind of observation, and then the reader's notes."""
    space, groups = observations.space, defaultdict(list)
    few_kinds = space.kind is not None and len(space.labels[space.kind]) <= _MOST_GROUPS // 2
    for item in observations:
        summed = tuple(_stated(item, name) is None for name in space.names)
        weights = item.weights if isinstance(item.weights, str) else item.weights is None
        exact, kind = item.stated.detection == 1, few_kinds and _stated(item, space.kind)
        groups[item.actions, kind, summed, weights, item.stated.family, exact, _noun(item)].append(item)
    size = len(observations)
    lines = [
        f"{size:,} observation{'s' * (size > 1)}, {_times(observations.times)}."
        if size
        else "Nothing is observed."
    ]
    listed = sorted(groups.values(), key=len, reverse=True)
    for items in listed[:_MOST_GROUPS]:
        when = f", {_times([item.time for item in items])}" * (len(listed) > 1)
        lines.append(f"- {len(items):,} {_noun(items[0])[len(items) > 1]} of {_subject(space, items)}{when}.")
        lines.append(f"  {_reports(items)}{_noise(observations.model, items)}")
    if rest := listed[_MOST_GROUPS:]:
        lines.append(
            f"- {sum(map(len, rest)):,} more, of {len(rest)} other kinds; to_frame() lists them all."
        )
    if read := observations.columns_read:
        lines.append(f"The model's methods read the columns {', '.join(map(repr, sorted(read)))}.")
    return "\n".join([*lines, *observations.notes])
