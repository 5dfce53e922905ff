"""Anchors that a likelihood implies, though the observation declares no bound.

Lines that lead to an anchored cell are rerouted, and others are mostly regrown. Regrowing seldom finds its
way back to a counted cell, so a cell is anchored wherever the likelihood needs an agent, or much prefers one.
Any fixed choice of anchors is exact.
"""

from dataclasses import replace

import numpy as np

from polyabm.sampler.target import Problem, Weights
from polyabm.sampler.target.bounds import impose_observations
from polyabm.sampler.target.tallies import NO_TABLE, Tallies

_PREFERRED = 1.0  # the rise in log-likelihood, from no agent to one, that anchors a cell


def first_counts(tallies: Tallies, chosen: np.ndarray) -> np.ndarray:
    """Each tally's least count whose entry in the tables is `chosen`: above its upper bound if none is.

    A tally with no table has 0.
    """
    entries = np.append(np.flatnonzero(chosen), np.iinfo(np.int64).max // 2)
    first = entries[np.searchsorted(entries, tallies.offset)] - tallies.offset
    return np.where(tallies.offset == NO_TABLE, 0, first)


def with_implied_bounds(problem: Problem) -> Problem:
    """The same posterior, with a lower bound wherever a user's function rules out the least counts."""
    tallies = problem.tallies
    # Other noises declare their bounds, and their zeros may come and go with the parameters.
    declared = np.repeat([noise.family != "function" for noise in tallies.noises], tallies.lengths)
    least = first_counts(tallies, np.logical_or(declared, problem.weights.likelihood > -np.inf))
    least[least > tallies.upper] = 0  # no count is possible, which the search for a start will report
    if not least.any():
        return problem
    least = np.maximum(least, tallies.lower)
    lower, upper = problem.lower.astype(float), problem.upper.astype(float)
    impose_observations(problem.layout, tallies.forms, np.stack([least, tallies.upper]), lower, upper)
    return replace(problem, lower=lower.astype(np.int32), tallies=replace(tallies, lower=least))


def preferred_cells(problem: Problem, weights: Weights) -> np.ndarray:
    """The cells that are counted alone, and whose count is much likelier with one agent than with none."""
    tallies, forms = problem.tallies, problem.tallies.forms
    alone = np.flatnonzero((np.diff(forms.indptr) == 1) & (tallies.offset != NO_TABLE))
    alone = alone[forms.data[forms.indptr[alone]] <= tallies.upper[alone]]
    entry, offset = forms.indptr[alone], tallies.offset[alone]
    preferred = weights.likelihood[offset + forms.data[entry]] > weights.likelihood[offset] + _PREFERRED
    return problem.layout.cell_of(forms.indices[entry[preferred]])
