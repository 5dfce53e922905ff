"""One chain, for a number of draws.

The flip chain is reversible for the density that the curves give. So a run of flips is a proposal for the
exact density, accepted with the ratio of exact to approximate at its two ends.
"""

import math
from dataclasses import dataclass

import numpy as np

from abm_models import InputError
from abm_models.runtime.kernel import Trace, Walker
from polyabm.constrained.steps import Fitted
from polyabm.constrained.system import System
from polyabm.polyhedron.flips import BLOCK_SIZE, LONGEST_EXCURSION, FlipChain


@dataclass(eq=False)
class State:
    """All that a chain carries from one draw to the next."""

    point: np.ndarray
    penalty: float


@dataclass(frozen=True, eq=False)
class Recipe:
    """A draw is `runs` runs of flips, each of `visits` feasible visits."""

    system: System
    fitted: Fitted
    runs: int
    visits: int
    rate: float = 0.0  # at which the temperature adapts, in warm-up
    rough: bool = False  # early in warm-up, ignore the curves' errors, so that chains travel fast

    @property
    def corrected(self) -> bool:
        """Whether the curves differ from the exact density."""
        return bool(self.fitted.tabulation.inexact or self.system.declaration.corrections)

    def curve_error(self, x: np.ndarray) -> float:
        """The sum of the factors less that of their curves."""
        tabulation, arguments, total = self.fitted.tabulation, self.system.arguments(x), 0.0
        for factor, span in tabulation.inexact:
            total += self.system.declaration.checked(factor.form.name, factor(arguments[None, span]), x)
            total -= tabulation.levels(np.arange(span.start, span.stop), arguments[span]).sum()
        return total

    def log_excess(self, x: np.ndarray) -> float:
        """The exact log-density less that of the curves."""
        declaration, error = self.system.declaration, self.curve_error(x)
        if error == -np.inf:  # a correction need not be defined where a factor is 0
            return error
        total = 0.0 if self.rough else error
        for number, correction in enumerate(declaration.corrections, 1):
            total += declaration.checked(f"correction {number}", correction(declaration.named(x)), x)
        return total


class FlipWalker(Walker):
    """It records the share of each draw's runs that were accepted."""

    def __init__(self, recipe: Recipe, state: State, n_draws: int) -> None:
        self._recipe, self._state = recipe, state
        self._flips = FlipChain(recipe.fitted.space, BLOCK_SIZE, LONGEST_EXCURSION, state.penalty)
        self._points, self._accepted, self._n_accepted = list[np.ndarray](), list[float](), 0
        self.place = state.point
        if self._excess == -np.inf and not recipe.rate:
            raise InputError(
                "warm-up found no point where the density is above 0; state where it is by bounds and "
                "constraints, rather than by -inf in a factor or a correction"
            )

    @property
    def place(self) -> np.ndarray:
        return self._state.point

    @place.setter
    def place(self, point: np.ndarray) -> None:
        self._state.point, self._excess = (
            point,
            self._recipe.log_excess(point) if self._recipe.corrected else 0.0,
        )

    def advance(self, rng: np.random.Generator, draw: int) -> None:
        recipe, flips, units, self._n_accepted = self._recipe, self._flips, self._recipe.fitted.units, 0
        for _ in range(recipe.runs):
            flips.load(self._state.point / units)
            flips.tune(rng, recipe.visits, recipe.rate) if recipe.rate else flips.run(rng, recipe.visits)
            proposal = recipe.system.settled(flips.point * units)
            proposed = recipe.log_excess(proposal) if recipe.corrected else 0.0
            # A chain that starts where the density is 0 wanders until it is not.
            if self._excess == -np.inf or rng.random() < math.exp(min(proposed - self._excess, 0)):
                self._state.point, self._excess = proposal, proposed
                self._n_accepted += 1

    def record(self) -> None:
        self._points.append(self._state.point)
        self._accepted.append(self._n_accepted / self._recipe.runs)

    def close(self) -> Trace:
        self._state.penalty = self._flips.penalty
        return Trace(
            len(self._points), {"points": np.array(self._points), "accepted": np.array(self._accepted)}
        )
