"""One chain, for a number of draws.

The flip chain is reversible for the density that the curves give. So a run of flips is a proposal for the
exact density, accepted with the ratio of exact to approximate at its two ends.
"""

import copy
import math
import time
from dataclasses import dataclass

import numpy as np

from polyabm.constrained.steps import Fitted
from polyabm.constrained.system import System
from polyabm.polyhedron.flips import FlipChain
from polyabm.sampler.engine import BLOCK_SIZE

_LONGEST_EXCURSION = 3000


@dataclass(frozen=True, eq=False)
class Plan:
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


@dataclass(frozen=True, eq=False)
class State:
    """All that a chain carries from one draw to the next."""

    point: np.ndarray
    rng: np.random.Generator
    penalty: float


@dataclass(frozen=True, eq=False)
class Stretch:
    """Some consecutive draws of one chain."""

    state: State
    points: np.ndarray  # (draws, n)
    accepted: np.ndarray  # the share of each draw's runs
    cpu_seconds: float


def run_stretch(plan: Plan, n_draws: int, state: State) -> Stretch:
    """Take `n_draws` draws from `state`, which is left as it was."""
    began, system, units = time.thread_time(), plan.system, plan.fitted.units
    flips = FlipChain(plan.fitted.space, BLOCK_SIZE, _LONGEST_EXCURSION, state.penalty)
    x, rng = state.point, copy.deepcopy(state.rng)
    points, accepted = np.empty((n_draws, system.n)), np.zeros(n_draws)
    excess = plan.log_excess(x) if plan.corrected else 0.0
    for draw in range(n_draws):
        for _ in range(plan.runs):
            flips.load(x / units)
            flips.tune(rng, plan.visits, plan.rate) if plan.rate else flips.run(rng, plan.visits)
            proposal = system.settled(flips.point * units)
            proposed = plan.log_excess(proposal) if plan.corrected else 0.0
            # A chain that starts where the density is 0 wanders until it is not.
            if excess == -np.inf or rng.random() < math.exp(min(proposed - excess, 0)):
                x, excess = proposal, proposed
                accepted[draw] += 1 / plan.runs
        points[draw] = x
    return Stretch(State(x, rng, flips.penalty), points, accepted, time.thread_time() - began)
