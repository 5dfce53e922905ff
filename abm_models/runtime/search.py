"""The search for modes that the chains have missed, which R-hat cannot see.

Scouts start from across the prior and take the chains' own steps. Most soon come among the chains' draws. A
region that a scout leaves quickly, and that the chains never enter, holds little mass. One that keeps a scout
may hold any, unless it fits the data far worse.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

from abm_models.runtime.kernel import Chain, Kernel, Run, Spread, Step, walk

_ROUNDS = (12, 20, 40, 60)  # the draws after each of which a scout that is still away goes on
_LONGER_ROUNDS = (120, 250)  # where tempering could not settle a false alarm
_WINDOW, _FEWEST_WINDOWS = 6, 40
_MOST_FOLLOWED = 6
_HOPELESS = 30.0  # a fall in log-likelihood that no share of the prior is taken to make up for
_DEAR = 3e-3  # seconds for a step, past which tempering is not tried unasked
_APART, _APART_BY_STAGE = 1.1, (np.inf, 4.0, 2.0, 2.0, 1.25)  # R-hats
_LINGERING, _ENOUGH_DRAWS = 8, 4000  # draws that a feature takes to forget itself; and draws in all chains
_LATE = 3  # the stage of warm-up by which draws should have lengthened enough


def affordable(kernel: Kernel, tuning: Any) -> bool:
    """Whether tempering is cheap enough to switch on unasked."""
    return kernel.step_seconds(tuning) <= _DEAR


def _features(kernel: Kernel, run: Run) -> np.ndarray | None:
    found = [kernel.features(chain.trace.rows) for chain in run.chains]
    if any(each is None or not each.size for each in found):
        return None
    return np.stack([np.asarray(each, dtype=float)[: run.n_draws] for each in found])


def _r_hat(features: np.ndarray | None) -> float:
    """The greatest, without splitting chains: it is large only if they stay apart."""
    if features is None or len(features) < 2:
        return 1.0
    shifted = features - features[:1, :1]
    within, between = shifted.var(axis=1).mean(axis=0), shifted.mean(axis=1).var(axis=0, ddof=1)
    return float(np.sqrt(1 + np.max(between / (within + 1e-12))))


def _has_trough(values: np.ndarray) -> bool:
    """Whether a histogram falls to a quarter of a peak on each side, where each side has some mass."""
    shares = np.histogram(values, min(len(np.unique(values)), 10))[0] / values.size
    peaks = np.minimum(np.maximum.accumulate(shares), np.maximum.accumulate(shares[::-1])[::-1])
    return bool(((shares < peaks / 4) & (abs(np.cumsum(shares) - 0.5) < 0.47)).any())


def _seldom_crossing(features: np.ndarray, draws: float) -> bool:
    """Whether some feature has two heaps, and takes more than these draws to forget itself."""
    centred, window = features - features.mean(axis=(0, 1)), features.shape[1] // 4
    between, whole = _window_means(centred, window).var(axis=0), centred.var(axis=(0, 1))
    lingering = features[..., window * between > draws * whole + 1e-12]
    return any(map(_has_trough, np.moveaxis(lingering, -1, 0)))


def apart(kernel: Kernel, run: Run) -> bool:
    """Whether the chains' kept draws disagree by more than slow mixing within one mode would explain."""
    if (features := _features(kernel, run)) is None:
        return False
    unaided = not kernel.plan.until and features[..., 0].size >= _ENOUGH_DRAWS
    return _r_hat(features) > _APART or (unaided and _seldom_crossing(features, _LINGERING))


def apart_in_warm_up(kernel: Kernel, run: Run) -> bool:
    """The same for a stage of warm-up, where the bar is higher until draws have had time to lengthen."""
    bar = _APART_BY_STAGE[min(run.stage, len(_APART_BY_STAGE) - 1)]
    if run.n_draws < 40 or bar == np.inf or (features := _features(kernel, run)) is None:
        return False
    return _r_hat(features) > bar or (run.stage >= _LATE and _seldom_crossing(features, _LINGERING / 2))


def plausible(log_weights: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Draw up to `n` of some draws from the prior by their weights, flattened until enough have a chance."""
    finite = np.flatnonzero(np.isfinite(log_weights))
    if not len(finite):
        return finite
    logs, wanted = log_weights[finite], min(n / 4, len(finite) / 4)
    while 2 * logsumexp(logs) - logsumexp(2 * logs) < np.log(wanted):
        logs = logs / 2
    return finite[rng.choice(len(finite), n, p=np.exp(logs - logsumexp(logs)))]


def most_different(features: np.ndarray, n: int) -> list[int]:
    """Up to `n` rows: the first, and then each time the one that is furthest from those taken."""
    scaled = (features - features.mean(axis=0)) / (features.std(axis=0) + 1e-12)
    taken, gaps = [0], np.full(len(features), np.inf)
    while len(taken) < n:
        gaps = np.minimum(gaps, ((scaled - scaled[taken[-1]]) ** 2).sum(axis=1))
        if not gaps.max() > 0:
            break
        taken.append(int(gaps.argmax()))
    return taken


def _window_means(features: np.ndarray, window: int) -> np.ndarray:
    """Of the last whole windows of (..., draw, feature) values."""
    n_windows, width = features.shape[-2] // window, features.shape[-1]
    return features[..., features.shape[-2] - n_windows * window :, :].reshape(-1, window, width).mean(axis=1)


@dataclass(frozen=True, eq=False)
class _Region:
    """Where the chains have been: bounds on each feature's mean over a window of draws."""

    window: int
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray, window: int) -> "_Region":
        window = max(min(window, features[..., 0].size // _FEWEST_WINDOWS, features.shape[1]), 1)
        means = _window_means(features, window)
        (lower, upper), margin = np.quantile(means, [0.005, 0.995], axis=0), means.std(axis=0)
        return cls(window, lower - margin - 1e-9 * (1 + abs(lower)), upper + margin + 1e-9 * (1 + abs(upper)))

    def holds(self, features: np.ndarray) -> bool:
        """Whether the second half of a scout's draws is within it."""
        means = _window_means(features[len(features) // 2 :], self.window)
        return bool(((self.lower <= means) & (means <= self.upper)).all(axis=1).mean() >= 0.5)


@dataclass(frozen=True, eq=False)
class Findings:
    """The number of scouts, if any were needed, and the states of those that stayed away."""

    n_scouts: int | None
    missed: list[Any]

    @property
    def note(self) -> str:
        if self.n_scouts is None:
            return "No search for other modes was needed: each step weighs every trajectory."
        if not self.n_scouts:
            return "A search for other modes found no start, across the prior, that fits the data at all."
        return (
            f"A search from {self.n_scouts} starts across the prior found no region that the chains missed."
        )

    def warning(self, tempered: bool) -> str:
        remedy = "Run again with temper=True, which gives each mode its share."
        if tempered:
            remedy = "Tempering did not reach it either, so its share is unknown."
        return (
            f"A search from {self.n_scouts} starts across the prior found a region that the chains never "
            f"visited, and that may hold real mass. {remedy}"
        )


def left_undone(run: Run) -> Run:
    """A run that ended before its search cannot be called converged."""
    return run if run.searched else replace(run, warnings=("The search for other modes was not finished.",))


def _follow(step: Step, n_draws: int, scout: Chain) -> Chain:
    return Chain(scout.state, scout.rng, [walk(step, scout.state, scout.rng, n_draws)])


def _strays(
    kernel: Kernel,
    run: Run,
    states: Sequence[Any],
    window: int,
    floor: float,
    rng: np.random.Generator,
    spread: Spread,
) -> list[Any]:
    """The scouts that stay away from the chains, with a log-likelihood of at least `floor`."""
    if not states or (features := _features(kernel, run)) is None:
        return []
    region, step = _Region.of(features, window), kernel.explorer(run)
    scouts = [Chain(state, each) for state, each in zip(states, rng.spawn(len(states)), strict=True)]
    for number, n_draws in enumerate(_ROUNDS + _LONGER_ROUNDS * (not affordable(kernel, run.tuning))):
        scouts = spread(partial(_follow, step, n_draws), scouts)
        seen = {scout: np.asarray(kernel.features(scout.trace.rows), dtype=float) for scout in scouts}
        scouts = [scout for scout in scouts if not region.holds(seen[scout])]
        if number >= 1:  # until then they may only be climbing
            scouts = [scout for scout in scouts if kernel.log_likelihood(scout.state) >= floor]
        if not scouts:
            break
        if number >= 1:
            means = np.array([seen[scout].mean(axis=0) for scout in scouts])
            scouts = [scouts[index] for index in most_different(means, _MOST_FOLLOWED)]
    return [scout.state for scout in scouts]


def look(kernel: Kernel, run: Run, rng: np.random.Generator, spread: Spread) -> Findings:
    """Send out scouts, and compare them with a run's kept draws."""
    scouts, floor = kernel.scouts(run, rng, spread), min(map(kernel.log_likelihood, run.states)) - _HOPELESS
    if scouts is None:
        return Findings(None, [])
    return Findings(len(scouts), _strays(kernel, run, scouts, _WINDOW, floor, rng, spread))


def after_tempering(
    kernel: Kernel, run: Run, found: Sequence[Any], rng: np.random.Generator, spread: Spread
) -> Findings:
    """The same for the coldest rung of a tempered run, with the states that were `found` before it as well.

    A region that fits the data worse than the draws do weighs more at the hotter rungs, so round trips have
    given it its share. One that fits them as well may be too narrow for any rung to find.
    """
    scouts = [*(kernel.scouts(run, rng, spread) or ()), *copy.deepcopy(found)]
    floor = min(map(kernel.log_likelihood, run.states))
    return Findings(len(scouts), _strays(kernel, run, scouts, 1, floor, rng, spread))
