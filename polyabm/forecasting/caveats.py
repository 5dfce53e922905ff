"""What to tell a user whose forecast would not be the scenario that they seem to have asked for."""

import math
import re
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from abm_models.support.parameters import get_parameter, has_parameter, with_parameters
from polyabm.results import Posterior
from polyabm.results.record import changed_fields, differences, given_values


def caveats(posterior: Posterior, model: Any, settled: Collection[str] = ()) -> list[str]:
    """Notes on simulating this model from this posterior. A change that has no effect is also a warning.

    `settled` are the parameters to which the user gave new values outright.
    """
    attributes, given = posterior.data.attrs, given_values(posterior.data.attrs)
    own = {name: get_parameter(model, name) for name in posterior.parameters if has_parameter(model, name)}
    moved = {n: given[n] for n in own if n in given and not np.array_equal(own[n], given[n], equal_nan=True)}
    notes = [_overridden(name, own[name], old) for name, old in moved.items() if name not in settled]
    for note in notes:
        warnings.warn(note, stacklevel=3)
    if "model" in attributes and (unsure := [n for n in own if n not in given and n not in settled]):
        notes.append(
            f"The posterior's draws override the model's own {', '.join(unsure)}, so a change to the model "
            "there has no effect. For a scenario, give forecast the option parameters."
        )
    with suppress(ValueError):  # what the model derives from an overridden value is overridden too
        model = with_parameters(model, moved)
    if changed := _changes(attributes, model):
        notes.append(f"The later steps do not follow the model that was fitted: {'; '.join(changed)}.")
    if unused := [name for name in posterior.parameters if name not in own]:
        kind = type(model).__name__
        notes.append(
            f"{kind} has no parameter {', '.join(unused)}, which can affect only observations or priors."
        )
    if attributes.get("fermionic"):
        notes.append("The posterior is Fermionic, but the later steps are free of that restriction.")
    return notes


def _overridden(name: str, value: float, old: float) -> str:
    return (
        f"The model's {name} is {value}, not {old} as in the fit, but this change has no effect: it is "
        f"overridden by the posterior's draws of {name}. For that scenario, use "
        f"forecast(..., parameters={{{name!r}: {value}}}), or --set on the command line."
    )


def _changes(attributes: Mapping[Any, Any], model: Any) -> list[str]:
    numbers = differences(attributes, model)
    told = {re.split(r"[ \[]", line)[0] for line in numbers}
    return numbers + [f"{name} differs" for name in changed_fields(attributes, model) if name not in told]


def undone_changes(model: Any, values: Mapping[str, float], changed: Collection[str]) -> list[str]:
    """A note and a warning for each changed parameter that the model overwrites as it is built."""
    own = {name: value for name, value in values.items() if has_parameter(model, name)}
    built, notes = with_parameters(model, own), []
    for name in changed:
        if name in own and not math.isclose(kept := get_parameter(built, name), own[name], rel_tol=1e-6):
            notes.append(
                f"{type(model).__name__} sets {name} itself, to {kept:g} in place of the {own[name]:g} asked "
                "for. Change the parameters that it is derived from."
            )
            warnings.warn(notes[-1], stacklevel=3)
    return notes
