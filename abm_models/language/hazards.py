"""Probabilities of actions from their rates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from abm_models.support.errors import ModelError


class Competing(dict[str, Any]):
    """Probabilities by action, which keep the `hazards` that they came from and the name of the `rest`."""

    def __init__(self, hazards: Mapping[str, Any], rest: str) -> None:
        self.hazards, self.rest = dict(hazards), rest
        total = sum(hazards.values(), 0.0)
        with np.errstate(all="ignore"):
            leaving = -np.expm1(-total)
            super().__init__(
                {n: np.where(h == 0, 0, leaving * np.divide(h, total)) for n, h in hazards.items()}
            )
            self[rest] = np.exp(-total)
        self._original = dict(self)

    def is_intact(self) -> bool:
        """Whether no probability has been added, removed or replaced."""
        return len(self) == len(self._original) and all(self.get(n) is p for n, p in self._original.items())


def competing(rest: str = "stay", /, **hazards: Any) -> dict[str, Any]:
    """The probabilities of actions that compete at these rates per step, for a rule to return.

    With H the sum of the hazards, an action of hazard h has probability (1 - exp(-H)) h / H. The remainder,
    exp(-H), goes to the action "stay", or to the one named first: `competing("wait", leave=0.1)`.
    """
    if not isinstance(rest, str):
        raise ModelError(
            "competing takes hazards by name, such as competing(infection=0.1) or competing(**rates)"
        )
    if rest in hazards:
        raise ModelError(f"competing gives the remainder to {rest!r}, so give that action no hazard")
    return Competing(hazards, rest)
