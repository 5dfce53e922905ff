"""Each agent's reproduction number, from the draws of a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from abm_models.support.errors import InputError, check_level, whole_number
from abm_models.support.limits import check_limit
from abm_models.support.parameters import has_parameter, with_parameters
from pf.mcmc.draws import Draws


def reproduction_numbers(
    model: Any, posterior: Any, *, level: float = 0.95, draws: int = 2000
) -> pd.DataFrame:
    """Each agent's λ / γ: its posterior median and central interval, from at most `draws` draws.

    `posterior` is the result of a fit of this SIS or SIR model, by any method.
    """
    if not hasattr(model, "reproduction_numbers") or not isinstance(
        getattr(posterior, "parameters", None), Mapping
    ):
        raise InputError("reproduction_numbers takes an SIS or SIR model, and then the result of fitting it")
    check_level(level)
    if isinstance(posterior, Draws):  # a Posterior lists the values that were set among its parameters
        model = with_parameters(model, {n: v for n, v in posterior.fixed.items() if has_parameter(model, n)})
    own = {n: np.ravel(v) for n, v in posterior.parameters.items() if has_parameter(model, n)}
    available = min(map(len, own.values()), default=1)
    rows = np.unique(np.linspace(0, available - 1, whole_number("draws", draws, 1)).astype(int))
    check_limit(
        "memory_bytes", 24.0 * len(rows) * model.n_agents, "the reproduction numbers", "use fewer draws"
    )
    numbers = [
        with_parameters(model, {n: float(v[row]) for n, v in own.items()}).reproduction_numbers()
        for row in rows
    ]
    lower, median, upper = np.quantile(numbers, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    index = pd.Index(model.agents or range(model.n_agents), name="agent")
    return pd.DataFrame({"lower": lower, "median": median, "upper": upper}, index=index)
