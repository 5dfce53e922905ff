"""One chain, for a number of draws.

The flip chain is reversible for the density that the curves give. So a run of flips is a proposal for the
exact density, accepted with the ratio of exact to approximate at its two ends.
"""

import math
from dataclasses import dataclass

import numpy as np

from abm_models import InputError
from abm_models.runtime.kernel import Trace
from abm_models.support.parallel import check_stop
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

    def step(self, state: State, rng: np.random.Generator, n_draws: int) -> Trace:
        """Take some draws, and record the share of each one's runs that were accepted."""
        system, units, x = self.system, self.fitted.units, state.point
        flips = FlipChain(self.fitted.space, BLOCK_SIZE, LONGEST_EXCURSION, state.penalty)
        points, accepted = np.empty((n_draws, system.n)), np.zeros(n_draws)
        excess = self.log_excess(x) if self.corrected else 0.0
        if excess == -np.inf and not self.rate:
            raise InputError(
                "warm-up found no point where the density is above 0; state where it is by bounds and "
                "constraints, rather than by -inf in a factor or a correction"
            )
        for draw in range(n_draws):
            check_stop()
            for _ in range(self.runs):
                flips.load(x / units)
                flips.tune(rng, self.visits, self.rate) if self.rate else flips.run(rng, self.visits)
                proposal = system.settled(flips.point * units)
                proposed = self.log_excess(proposal) if self.corrected else 0.0
                # A chain that starts where the density is 0 wanders until it is not.
                if excess == -np.inf or rng.random() < math.exp(min(proposed - excess, 0)):
                    x, excess = proposal, proposed
                    accepted[draw] += 1 / self.runs
            points[draw] = x
        state.point, state.penalty = x, flips.penalty
        return Trace(n_draws, {"points": points, "accepted": accepted})
