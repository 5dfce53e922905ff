"""Draws from the prior, by simulation: for starts, for scouts, and for the lowest rung of a ladder."""

import math
from collections.abc import Sequence
from time import monotonic

import numpy as np

from abm_models.language.simulation import advance
from abm_models.language.structure import structure_of
from abm_models.observations.softened import soft_terms, tempered
from abm_models.runtime.search import most_different, plausible
from polyabm.sampler.moves import Lineages
from polyabm.sampler.moves.protocol import Move
from polyabm.sampler.start.insertion import construct, lenient_forester, mend
from polyabm.sampler.target import Target
from polyabm.sampler.target.sources import sources_by_time

Place = tuple[np.ndarray, np.ndarray]  # a vector of counts, and the parameters on their unconstrained scale
_MOST_COUNTS = 4_000_000  # in the draws that are made at once
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_VALUES = 200, 2000, 100
_EXPLODED = 100_000  # agents in one cell
_FITTING_EFFORT, _AS_WELL = 0.3, 3.0
_NO_CHANCE = 1e-6  # of the odds at the first parameters
_MISS = 5.0  # the cost in log-likelihood of each agent by which a draw misses a constraint


def most_draws(target: Target) -> int:
    """The number of runs that can be simulated cheaply."""
    return int(np.clip(_MOST_COUNTS / target.layout.size, 1, _MOST_DRAWS))


def simulated(target: Target, free: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Vectors of counts for `n` runs of the model; none if it refuses these parameters, or explodes."""
    layout = target.layout
    if not len(counts := np.zeros((n, layout.size), dtype=np.int32)):
        return counts
    cells, roots = (counts[:, first : first + layout.n_cells] for first in (0, layout.first_root))
    try:
        model = target.setting(free)[0]
        structure = structure_of(model) if any(target.structure.real) else target.structure
        sources = sources_by_time(model, structure.space, target.steps)
        cells[:, : layout.n_states] = roots[:, : layout.n_states] = now = sources[0].draw(n, rng)
        for time in range(target.steps):
            if now.max() > _EXPLODED:
                break
            now, (run, state, taken) = advance(model, structure, now, None, rng, time)
            events = layout.n_cells + (time * layout.n_states + state) * layout.n_actions
            counts[run[:, None], events[:, None] + np.arange(layout.n_actions)] = taken
            span = slice((time + 1) * layout.n_states, (time + 2) * layout.n_states)
            if time + 1 in sources:
                roots[:, span] = arrived = sources[time + 1].draw(n, rng)
                now = now + arrived
            cells[:, span] = now
    except (ValueError, ArithmeticError):
        return counts[:0]
    return counts[:0] if now.max() > _EXPLODED else counts


def from_prior(target: Target, rng: np.random.Generator, n_values: int, each: int) -> list[Place | None]:
    """`each` runs at each of some draws of the parameters. `None` stands for one that is ruled out."""
    places: list[Place | None] = []
    for free in target.unknowns.draws(rng, n_values):
        runs = simulated(target, free, each * bool(target.unknowns.log_prior(free) > -np.inf), rng)
        if target.fermionic:
            runs = runs[runs[:, target.layout.n_cells : target.layout.first_root].max(axis=1, initial=0) <= 1]
        places += [(counts, free) for counts in runs] + [None] * (each - len(runs))
    return places


class Fit:
    """How well places fit the observations, in the two terms that a tempered likelihood has."""

    def __init__(self, target: Target) -> None:
        self._target, self._counted = target, target.counted
        self._named = bool((target.observations.parameter_names or target.hearing) and len(target.unknowns))
        alike: dict = {}
        for index, item in enumerate(target.observations):
            alike.setdefault(item.noise, []).append(index)
        self._alike, self._known = alike, dict[bytes, tuple[float, float]]()

    def terms(self, counts: np.ndarray, free: np.ndarray) -> np.ndarray:
        """(2, run) for (run, size) counts: the log-likelihood at the nearest fit, and the distance to it."""
        setting = self._target.setting(free) if self._named else self._target.settings[0]
        true, named, total = self._counted @ counts.T, setting[1], np.zeros((2, len(counts)))
        if hearing := self._target.hearing:
            try:
                total[0] = hearing.log_likelihood(counts, setting)
            except ValueError:  # the model refuses these parameters
                total[0] = -np.inf
        for noise, rows in self._alike.items():
            total += np.sum(soft_terms(noise, true[rows], named), axis=1)
        return total

    def __call__(self, place: Place, powers: np.ndarray | float) -> np.ndarray:
        """The tempered log-likelihoods of one place. Small problems meet the same counts again and again."""
        counted = place[0] if self._target.hearing else self._counted @ place[0]
        key = counted.tobytes() + place[1].tobytes() * self._named
        if (terms := self._known.get(key)) is None:
            if len(self._known) * len(key) > _MOST_COUNTS:
                self._known = {}
            terms = self._known[key] = tuple(self.terms(place[0][None], place[1])[:, 0])
        return tempered(*terms, powers)


def _scored(target: Target, rng: np.random.Generator, effort: float) -> tuple[list[Place], np.ndarray]:
    """Draws from the prior, and roughly their log-likelihoods."""
    if most_draws(target) < _FEWEST_DRAWS:  # among so few, none would come near
        return [], np.zeros(0)
    n_draws = math.ceil(effort * most_draws(target))
    n_values = min(n_draws, math.ceil(effort * _MOST_VALUES)) if len(target.unknowns) else 4
    fit, places, logs = Fit(target), list[Place](), [np.zeros(0)]
    each = n_draws // n_values
    everything = from_prior(target, rng, n_values, each)
    for first in range(0, len(everything), each):
        if drawn := [place for place in everything[first : first + each] if place]:
            nearest, distance = fit.terms(np.array([counts for counts, _ in drawn]), drawn[0][1])
            logs.append(nearest - _MISS * distance)
            places += drawn
    return places, np.concatenate(logs)


def fitting_places(target: Target, rng: np.random.Generator) -> list[Place]:
    """Some of those draws from the prior that fit about as well as the best."""
    places, logs = _scored(target, rng, _FITTING_EFFORT)
    fitting = np.flatnonzero(logs > logs.max(initial=-np.inf) - _AS_WELL)
    return [places[index] for index in rng.permutation(fitting)[:_MOST_VALUES]]


def likely_places(target: Target, rng: np.random.Generator, n: int, effort: float = 1.0) -> list[Place]:
    """Up to `n` draws from the prior that nearly fit: a typical one, and then the most different."""
    places, logs = _scored(target, rng, effort)
    if not places:
        return []
    chosen = list(dict.fromkeys(plausible(logs, 200, rng).tolist()))
    cells = np.array([places[index][0][: target.layout.n_cells] for index in chosen], dtype=float)
    by_state = cells.reshape(len(chosen), target.steps + 1, -1).sum(axis=1)
    mixed = np.einsum("ps,sk->pk", by_state, rng.standard_normal((by_state.shape[1], 3)))
    features = np.hstack([mixed, [places[index][1] for index in chosen]])
    return [places[chosen[index]] for index in most_different(features, n)]


def explodes(counts: np.ndarray) -> bool:
    """Whether `simulated` would have given up on these counts."""
    return bool(counts.max(initial=0) > _EXPLODED)


def _out_of_reach(target: Target, free: np.ndarray, tabled: bool) -> bool:
    """Whether the model runs past the caps, or explodes, at these parameters. The seed is fixed."""
    runs = simulated(target, free, 1, np.random.default_rng(0))
    return not len(runs) or (tabled and target.problem.at_cap(runs[0]))


def _is_forced(target: Target, counts: np.ndarray, odds: np.ndarray) -> bool:
    """Whether the data have forced in a root that has next to no chance, far into a vague prior.

    No penalty would then bring flips back from an excursion without it.
    """
    present = counts[target.layout.first_root + target.sources.cells] > 0
    return bool(np.any(present & (odds < _NO_CHANCE * np.minimum(target.sources.odds, 1))))


def feasible_near(
    moves: Sequence[Move],
    fit: Fit,
    counts: np.ndarray | None,
    free: np.ndarray,
    rng: np.random.Generator,
    seconds: float,
) -> np.ndarray | None:
    """Feasible counts at some parameters, if that is quick: those given, or those mended, or new ones."""
    target, deadline, tabled = moves[0].target, monotonic() + seconds, any(move.tabled for move in moves)
    if not np.isfinite(free).all():
        return None
    if counts is not None and tabled and target.problem.at_cap(counts):
        return None
    # Far into a vague prior, the mere search would fill the memory.
    searching = counts is None and len(free) and not moves[0].draws_exactly
    if searching and _out_of_reach(target, free, tabled) > _out_of_reach(target, target.first_free, tabled):
        return None
    try:
        weights = target.weights_at(target.setting(free)) if tabled else None
        if counts is not None and fit((counts, free), 1.0) > -np.inf and target.explains(counts, free):
            return counts
        for move in moves:
            if (offered := move.find_start(rng, free, deadline)) is not None:
                return offered
    except ValueError:  # the model refuses these parameters
        return None
    lineages = next((move for move in moves if isinstance(move, Lineages)), Lineages(target, False))
    if not tabled or lineages.declines():
        return None
    if counts is None:
        counts, violation = construct(lineages, 2 ** rng.uniform(-1.5, 1), rng, deadline, weights)
    else:
        (forester := lenient_forester(lineages, weights)).load(counts, rng)
        counts, violation = mend(target.problem, forester, rng, deadline)
    if violation or (weights and _is_forced(target, counts, weights.odds)):
        return None
    return counts if target.explains(counts, free) else None
