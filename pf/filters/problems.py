"""From a user's model and data to the problem that filters run on, and that problem at other parameters."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from abm_models.language.model import Model
from abm_models.language.simulator import Simulator
from abm_models.support.errors import InputError, suggest, whole_number
from abm_models.support.parameters import field_names, has_parameter, with_parameters
from pf.filters.flows.base import Problem
from pf.filters.flows.epidemic import EpidemicProblem, is_plain_epidemic
from pf.filters.flows.general import ModelProblem
from pf.filters.flows.simulated import SimulatorProblem


def problem_of(model: Any, data: Any, steps: int | None) -> Problem:
    """Lay out a model and its data in the fastest way that suits them."""
    steps = None if steps is None else whole_number("steps", steps)
    if isinstance(model, Simulator):
        return SimulatorProblem(model, data, steps)
    if not isinstance(model, Model):
        advice = (
            "call it to make one" if isinstance(model, type) else "subclass abm_models.Model or Simulator"
        )
        raise InputError(f"{model!r:.60} is not a model or a simulator; {advice}")
    return (
        EpidemicProblem(model, data, steps) if is_plain_epidemic(model) else ModelProblem(model, data, steps)
    )


def at_values(problem: Problem, values: Mapping[str, float]) -> tuple[Any, dict[str, float]]:
    """The model with some parameters changed, and the values of those that the observations name."""
    if not isinstance(values, Mapping):
        raise InputError(f"parameters must map names to numbers, as in {{'rate': 0.2}}, not {values!r:.60}")
    model = problem.model
    for name, value in values.items():
        if name not in problem.noise_names and not has_parameter(model, name):
            choices = suggest(name, field_names(model) + problem.noise_names)
            raise InputError(
                f"neither {type(model).__name__} nor its data has a parameter {name!r}; {choices}"
            )
        if not isinstance(value, Real):
            raise InputError(f"the parameter {name} must be one number, not {value!r:.60}")
    model = with_parameters(model, {n: v for n, v in values.items() if has_parameter(model, n)})
    return model, problem.noise(model, values)
