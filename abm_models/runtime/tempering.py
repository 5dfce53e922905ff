"""Non-reversible parallel tempering, for any kernel (Syed, Bouchard-Côté, Deligiannidis and Doucet 2022).

Each chain has a ladder of its own, so chains stay independent and can be compared. In a scan, every rung
takes a step, and then the even or the odd pairs of neighbours, in turn, offer to swap places. The lowest rung
is the prior, drawn afresh, and where that is cheap it offers the pick of several draws (multiple-try
Metropolis). Warm-up spaces the rungs so that all swaps are refused equally often. The coldest rung is exact,
and the swaps' weights also give the marginal likelihood, by stepping stones (Xie and others 2011).
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

from abm_models.runtime.archive import under
from abm_models.runtime.convergence import measure
from abm_models.runtime.kernel import Chain, Kernel, Path, Plan, Run, Spread, Step, Steps, Trace, Walker

# Draws in each stage of warm-up. The first three move the rungs, and the others set the scans in a draw.
_STAGES, _MOVING_STAGES = np.array([20, 40, 60, 120, 160]), 3
_PERIOD = 10  # draws; every kernel's own period divides it
_MOST_RUNGS, _MOST_ON_TRIAL, _MOST_AT_FIRST = 80, 14, 10
_WANTED_ESS, _WANTED_TRIPS = 0.35, 0.12  # for each draw
_MOST_SCANS, _DRAW_SECONDS, _FEWEST_JUDGED = 30, 0.025, 50
_FEWEST_TRIPS, _FEWEST_ON_TRIAL = 100, 0.004  # in all; and for each scan
_NOWHERE, _RISING, _FALLING = range(3)  # where a place has been since it was last at the lowest rung


@dataclass(eq=False)
class Rungs:
    """One chain: a state for each rung that takes steps, and where each rung's place is heading."""

    states: list[Any]
    headings: np.ndarray


@dataclass(frozen=True, eq=False)
class Ladder:
    """The powers, from 0 to 1, with a tuning for each rung that takes steps."""

    powers: np.ndarray
    tunings: list[Any]
    base: Any  # the kernel's own tuning, from which the path is made
    found: list[Any]  # the states that the rungs began at
    scans: int = 1  # in a draw
    promising: bool = True  # whether round trips seem within reach


def restored_ladder(
    kernel: Kernel, ladder: dict[str, Any], chains: list[dict[str, Any]]
) -> tuple[Ladder, list[Rungs]]:
    """The tuning and the states whose fields a checkpoint held."""
    base, found = kernel.restored(ladder["base"], ladder["found"])
    tunings = [kernel.restored(tuning, [])[0] for tuning in ladder["tunings"]]
    states = [Rungs(kernel.restored(ladder["base"], each["states"])[1], each["headings"]) for each in chains]
    return replace(Ladder(**ladder), base=base, found=found, tunings=tunings), states


class _Climber(Walker):
    """A walker for each rung. Only the coldest records its draws, except in warm-up."""

    def __init__(
        self, path: Path, ladder: Ladder, steps: list[Step], warming: bool, state: Rungs, n_draws: int
    ) -> None:
        self._path, self._ladder, self._state = path, ladder, state
        self._first = len(ladder.powers) - len(steps)  # 1 if the lowest rung is drawn afresh
        self._recording = range(0 if warming else len(steps) - 1, len(steps))
        pairs = enumerate(zip(steps, state.states, strict=True))
        self._walkers = [step(own, n_draws * (rung in self._recording)) for rung, (step, own) in pairs]
        self._fresh: Sequence[Any] = []
        self._fresh_weights, self._used = np.zeros(0), 0
        self._refused, self._offered = np.zeros((2, len(ladder.powers) - 1))
        self._stones: list[np.ndarray] = []
        self._rises: list[list[float]] = []
        self._trips = 0

    def _weights(self, place: Any, low: int) -> list[float]:
        return self._path.log_weights(place, self._ladder.powers[low : low + 2]).tolist()

    def _offer_fresh(self, rng: np.random.Generator) -> tuple[Any, float]:
        """One of some draws from the prior, for the lowest rung, and the log of the ratio that accepts it."""
        span = slice(self._used, self._used + self._path.tries)
        logs, self._used = self._fresh_weights[span], span.stop
        total = np.logaddexp.reduce(logs)
        self._rises[0].append(total - math.log(len(logs)))
        if total == -np.inf:
            return None, -math.inf
        chosen = int(np.argmax(logs + rng.gumbel(size=len(logs))))
        place, own = self._fresh[span.start + chosen], self._weights(self._walkers[0].place, 0)[1]
        if math.isnan(own + self._weights(place, 0)[1]):
            return None, -math.inf
        return place, float(total - np.logaddexp.reduce(np.delete(logs, chosen), initial=own))

    def _offer(self, low: int) -> tuple[Any, Any, float]:
        """The places of a pair of neighbours, and the log of the ratio that accepts their swap."""
        rising, falling = (self._walkers[rung - self._first].place for rung in (low, low + 1))
        (here, above), (below, there) = self._weights(rising, low), self._weights(falling, low)
        self._rises[low].append(above - here if above > -math.inf else -math.inf)
        return rising, falling, above - here + below - there

    def _swap(self, parity: int, rng: np.random.Generator) -> None:
        """Offer every other pair of neighbours a swap."""
        headings, first = self._state.headings, self._first
        for low in range(parity, len(self._offered), 2):
            if low < first:
                rising, log_ratio = self._offer_fresh(rng)
            else:
                rising, falling, log_ratio = self._offer(low)
            chance = math.exp(min(log_ratio, 0.0)) if log_ratio > -math.inf else 0.0
            self._offered[low] += 1
            self._refused[low] += 1 - chance
            if rng.random() < chance:
                self._walkers[low + 1 - first].place, headings[[low, low + 1]] = (
                    rising,
                    headings[[low + 1, low]],
                )
                if low >= first:
                    self._walkers[low - first].place = falling
        self._trips += headings[0] == _FALLING
        headings[0] = _RISING
        if headings[-1] == _RISING:
            headings[-1] = _FALLING

    def advance(self, rng: np.random.Generator, draw: int) -> None:
        scans, self._rises = self._ladder.scans, [[] for _ in self._offered]
        if self._first and draw % _PERIOD == 0:
            self._fresh, self._used = self._path.draw(rng, _PERIOD * scans // 2 * self._path.tries), 0
            self._fresh_weights = self._path.weigh(self._fresh, self._ladder.powers[1])
        for scan in range(draw * scans, (draw + 1) * scans):
            self._swap(scan % 2, rng)
            for walker in self._walkers:
                walker.advance(rng, scan)

    def record(self) -> None:
        for rung in self._recording:
            self._walkers[rung].record()
        self._stones.append(
            np.array([(np.logaddexp.reduce(r, initial=-np.inf), len(r)) for r in self._rises])
        )

    def close(self) -> Trace:
        traces, rows = [walker.close() for walker in self._walkers], {"stones": np.array(self._stones)}
        totals = {"refused": self._refused, "offered": self._offered, "trips": np.array(self._trips)}
        for rung in self._recording:
            rows |= {f"{rung}/{name}": values for name, values in traces[rung].rows.items()}
            totals |= {f"{rung}/{name}": values for name, values in traces[rung].totals.items()}
        return Trace(len(self._stones), rows, totals)


def _rung_run(run: Run, rung: int) -> Run:
    """One rung of every chain, as a run of its own."""
    chains = []
    for chain in run.chains:
        rows, totals = (under(f"{rung}/", arrays) for arrays in (chain.trace.rows, chain.trace.totals))
        trace = Trace(chain.n_draws, rows, totals, chain.trace.cpu_seconds)
        chains.append(Chain(chain.state.states[rung], chain.rng, [trace] * bool(trace.n_draws)))
    return replace(run, tuning=run.tuning.tunings[rung], chains=chains)


def _log_marginal_likelihood(stones: np.ndarray) -> dict[str, float]:
    """From (chain, draw, pair, 2): the log of the sum of a pair's weights within a draw, and their number."""
    sums, counts = stones[..., 0], stones[..., 1]
    with np.errstate(all="ignore"):
        log_means = logsumexp(sums, axis=(0, 1)) - np.log(counts.sum(axis=(0, 1)))
        influence = ((np.exp(sums - log_means) - counts) / counts.mean(axis=(0, 1))).sum(axis=2)
    error = float(measure(influence)["mcse_mean"]) if np.ptp(influence) else 0.0
    return {"log_marginal_likelihood": float(log_means.sum()), "log_marginal_likelihood_error": error}


def cold_run(run: Run, plan: Plan) -> Run:
    """The coldest rung of a tempered run, with what the ladder has shown."""
    ladder, trips = run.tuning, int(run.totals("trips").sum())
    figures: dict[str, float] = {"rungs": len(ladder.powers), "scans": ladder.scans, "round_trips": trips}
    if has_prior := len(ladder.tunings) < len(ladder.powers):
        figures |= _log_marginal_likelihood(run.rows("stones"))
    line = (
        f"Tempering on {len(ladder.powers)} rungs made {trips:,} round trips between the "
        f"{'prior and the posterior' if has_prior else 'target and a flat distribution'}"
    )
    notes, warnings = run.notes, run.warnings
    if trips < (wanted := math.ceil(min(_FEWEST_TRIPS, plan.targets.ess / 4))):
        warnings += (f"{line}, where {wanted} are wanted before the modes' shares can be trusted.",)
    else:
        notes += (f"{line}.",)
    return replace(_rung_run(run, len(ladder.tunings) - 1), notes=notes, warnings=warnings, figures=figures)


def _rounded(powers: np.ndarray) -> np.ndarray:
    """To two figures, of the power or of what it lacks, so that a rung's kernel can often be used again."""
    short = [float(f"{p:.2g}") if p < 0.9 else 1 - float(f"{1 - p:.2g}") for p in powers]
    return np.unique([0.0, *short, 1.0])


def _respaced(powers: np.ndarray, refusals: np.ndarray, fewest: int, most: int) -> np.ndarray:
    """Powers with equal shares of the barrier, which is the sum of the chances of refusal."""
    barrier, least = np.cumsum([0, *(refusals + 1e-6)]), powers[1] / 30
    n_pairs = int(np.clip(math.ceil(2 * barrier[-1]), fewest - 1, most - 1))
    logs = np.interp(np.linspace(0, barrier[-1], n_pairs + 1)[1:-1], barrier, np.log(powers + least))
    return _rounded(np.exp(logs) - least)


class Tempered(Steps):
    """A kernel's steps, on a ladder. `on_trial`, warm-up ends as soon as the ladder looks out of reach."""

    batch = 20

    def __init__(self, kernel: Kernel, base: Any, on_trial: bool = False) -> None:
        self._kernel, self._base, self._path, self._on_trial = kernel, base, kernel.path(base), on_trial
        warmup, self._rungs = None if on_trial else kernel.plan.warmup, dict[float, Kernel]()
        ends = np.cumsum(_STAGES) * (1 if warmup is None else warmup / _STAGES.sum())
        self._lengths = np.diff(np.unique([0, *np.rint(ends).astype(int)])).tolist()

    def _stepping(self, powers: np.ndarray) -> list[float]:
        return powers[int(self._path.has_prior) :].tolist()

    def _rung(self, power: float) -> Kernel:
        if power not in self._rungs:
            self._rungs[power] = self._path.rung(power)
        return self._rungs[power]

    def _first_powers(self, rng: np.random.Generator) -> np.ndarray:
        """Even steps in the logarithm, from the power at which most draws of the reference still count."""
        tried = 0.5 * 3.0 ** -np.arange(24)
        logs = np.array([self._path.log_weights(p, tried) for p in self._path.draw(rng, 30) if p is not None])
        logs = logs.reshape(-1, len(tried))
        logs = logs[np.isfinite(logs).all(axis=1)]
        spreads = np.diff(np.quantile(logs, [0.5, 0.95], axis=0), axis=0)[0] if len(logs) else tried * 100
        hottest = tried[np.argmax(np.append(spreads[:-1] < 1, True))]
        return _rounded(np.geomspace(hottest, 1, min(round(1.5 - math.log(hottest) / 1.1), _MOST_AT_FIRST)))

    def begin(self, found: Sequence[Any], rng: np.random.Generator) -> tuple[Ladder, list[Rungs]]:
        """A first ladder for each chain, whose rungs begin at the states that were `found`, in turn."""
        powers, n_chains = self._first_powers(rng), self._kernel.plan.chains
        stepping = self._stepping(powers)
        starts = [
            [found[(c + n_chains * k) % len(found)] for c in range(n_chains)] for k in range(len(stepping))
        ][::-1]
        tunings = [
            self._path.first_tuning(self._rung(p), own) for p, own in zip(stepping, starts, strict=True)
        ]
        chains = [
            Rungs([copy.deepcopy(s) for s in own], np.zeros(len(powers), int))
            for own in zip(*starts, strict=True)
        ]
        return Ladder(powers, tunings, self._base, list(found)), chains

    def stage_length(self, run: Run) -> int:
        given_up = self._on_trial and not run.tuning.promising
        return 0 if given_up or run.stage >= len(self._lengths) else self._lengths[run.stage]

    def period(self, tuning: Ladder) -> int:
        return _PERIOD

    def stepper(self, run: Run) -> Step:
        steps = [
            self._rung(p).stepper(_rung_run(run, k)) for k, p in enumerate(self._stepping(run.tuning.powers))
        ]
        return partial(_Climber, self._path, replace(run.tuning, found=[]), steps, run.warming)

    def _scans(self, run: Run, trips: float) -> int:
        """Enough for the coldest rung to forget itself, and for round trips, as far as that is affordable."""
        if run.n_draws < _FEWEST_JUDGED:
            return int(run.tuning.scans)
        cold = _rung_run(run, len(run.tuning.tunings) - 1)
        features: Any = [self._rung(1.0).features(chain.trace.rows) for chain in cold.chains]
        shares = (
            np.nan
            if features[0] is None
            else measure(np.stack(features))["ess_bulk"] / run.n_draws / len(features)
        )
        share = np.nanmin(shares) if np.isfinite(shares).any() else 1.0
        scan_seconds = len(run.tuning.powers) * self._kernel.step_seconds(self._base)
        wanted = max(_WANTED_ESS / share, _WANTED_TRIPS / max(trips, 1e-9))
        return math.ceil(min(wanted * run.tuning.scans, _MOST_SCANS, _DRAW_SECONDS // scan_seconds or 1))

    def retune(
        self, run: Run, rng: np.random.Generator, spread: Spread, cut: bool
    ) -> tuple[Ladder, list[Rungs]]:
        ladder, last, old = (
            run.tuning,
            cut or run.stage + 1 == len(self._lengths),
            self._stepping(run.tuning.powers),
        )
        retuned = [self._rung(p).retune(_rung_run(run, k), rng, spread, last) for k, p in enumerate(old)]
        refusals = run.totals("refused").sum(axis=0) / np.maximum(run.totals("offered").sum(axis=0), 1)
        trips = run.totals("trips").mean() / run.n_draws
        if settled := last or run.stage >= _MOVING_STAGES:
            ladder, powers = replace(ladder, scans=self._scans(run, trips)), ladder.powers
        else:
            # Until the last move there must be a warm rung for new ones to take after.
            fewest = 3 - (self._path.has_prior and run.stage == _MOVING_STAGES - 1)
            powers = _respaced(
                ladder.powers, refusals, fewest, _MOST_ON_TRIAL if self._on_trial else _MOST_RUNGS
            )
        # A new rung takes after the nearest old one that is no colder. The coldest has no such heirs.
        heirs = [*np.minimum(np.searchsorted(old, self._stepping(powers)[:-1]), len(old) - 2), len(old) - 1]
        chains = [
            Rungs(
                [copy.deepcopy(retuned[k][1][c]) for k in heirs],
                chain.state.headings if settled else np.zeros(len(powers), int),
            )
            for c, chain in enumerate(run.chains)
        ]
        states = [state for chain in chains for state in chain.states]
        if (base := self._kernel.rebased(self._base, _rung_run(run, len(old) - 1), states)) is not self._base:
            self._base, self._path, self._rungs = base, self._kernel.path(base), {}
            ladder = replace(ladder, base=base)
        promising = bool(
            trips >= _FEWEST_ON_TRIAL * run.tuning.scans if settled else refusals.sum() < _MOST_ON_TRIAL * 0.6
        )
        return replace(
            ladder, powers=powers, tunings=[retuned[k][0] for k in heirs], promising=promising
        ), chains
