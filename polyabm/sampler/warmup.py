"""Warm-up: after each stage, the moves retune, and their shares and the thinning are set afresh.

Thinning grows until the slowest quantities forget themselves within a few draws, or until a draw is as costly
as is allowed. It grows further if that pays, where recording a draw costs more than a step. Costs are in the
moves' units of work.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from abm_models.runtime.archive import Arrays, under
from abm_models.runtime.convergence import measure
from abm_models.runtime.kernel import Plan, Run
from polyabm.sampler.mixture import PARAMETERS, State, Tuning
from polyabm.sampler.moves.protocol import Move, Stage
from polyabm.sampler.parameters import ParameterUpdate

_LEAST_WORK, _MOST_WORK = 15_000, 4_500_000  # for one draw
_CYCLE_WORK = 1_500_000  # of the leading move, between turns of the others
_TURN_WORK = 6000  # in Python, to take new parameters in and to record a draw
_FIRST_TURNS = 0.1  # of the others in each draw, behind a leader that is far quicker than the tables' moves
_RAREST = 0.01  # the least chance that a move has its turn
_MOST_SHARE = 0.85  # of the work, for those others together
_PERIODS = (1, 2, 5, 10)
_WANTED_ESS = 0.28  # for each draw, of the slowest quantities
_DOUBTED_ESS = 0.2  # a stage's estimate is noisy, so the last one may still overrule the one before
_STAGE_DRAWS, _LAST_DRAWS, _MOST_STAGES, _MOST_AT_LIMIT = 50, 60, 14, 3
_STAKE_TIMES, _WIDEST_RANGE = 3.0, 30.0  # the width over which noisy stakes are smoothed, and their bound


def first_tuning(moves: Sequence[Move], states: Sequence[State], thin: int | None) -> Tuning:
    """Settings for the first stage."""
    leader, target = moves[0], moves[0].target
    counts = np.mean([target.layout.counts(state.rows, target.structure) for state in states], axis=0)
    n_agents = float(counts[: target.layout.n_cells].sum() + 1)
    thin = thin or math.ceil(leader.first_thin(n_agents))
    units = {
        move.name: float(thin if move is leader else 1 if leader.tabled else _FIRST_TURNS) for move in moves
    }
    return Tuning(
        thin,
        units,
        {move.name: move.first_settings(counts) for move in moves},
        target.first_free,
        n_agents=n_agents,
    )


def stage_length(run: Run, warmup: int | None) -> int:
    """The number of draws in the next stage."""
    if warmup is None:
        return 0 if run.tuning.finished else _LAST_DRAWS if run.tuning.settled else _STAGE_DRAWS
    return max(min(warmup - run.warmed, max(warmup // 6, 10)), 0)


def _effective_shares(run: Run, name: str) -> np.ndarray:
    """The effective share of a stage's draws for each quantity of a kind; NaN where there is no telling."""
    traces = run.rows(name)[:, run.n_draws // 5 :].astype(float)
    if traces.shape[1] < 8 or traces.size == 0:
        return np.full(traces.shape[2:], np.nan)
    return np.asarray(measure(traces)["ess_bulk"]) / (traces.shape[0] * traces.shape[1])


def _slowest_ess(run: Run) -> float:
    """The effective share of the slowest quantities. The very worst estimate is mostly noise."""
    shares = (_effective_shares(run, name) for name in ("population", "statistics", "parameters", "probes"))
    return min((float(np.nanquantile(s, 0.1)) for s in shares if np.isfinite(s).any()), default=1.0)


def population_stakes(populations: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """How much an error of one agent matters at each time and in each kind, with a median of 1.

    It matters more to a population (chain, draw, T + 1, kind) that varies little, and to one with a small
    effective share of its draws. So a knot in a small species is not drowned by the bursts of a large one.
    """
    known = np.isfinite(shares)
    if not known.any():
        return np.ones(shares.shape)
    logs = -np.log((populations.var(axis=(0, 1)) + 1) * np.where(known, shares, 1))
    logs = gaussian_filter1d(np.where(known, logs - np.median(logs[known]), 0), _STAKE_TIMES, axis=0)
    return np.clip(np.exp(logs), 1 / _WIDEST_RANGE, _WIDEST_RANGE)


def _stage(run: Run, free: np.ndarray, kind_of: np.ndarray, costly: bool, slow: bool) -> Stage:
    sizes = run.chains[0].trace.rows["batch_size"]
    batches = np.concatenate([chain.trace.rows["batch_mean"][sizes == sizes[0]] for chain in run.chains])
    stakes = population_stakes(run.rows("population"), _effective_shares(run, "population"))
    return Stage(run.n_draws * len(run.chains), batches, stakes[:, kind_of], costly, slow, free)


def _shares(moves: Sequence[Move], totals: Mapping[str, Arrays]) -> dict[str, float]:
    """Each move after the leader gets its share of the changes that are made for each unit of work."""
    rates = {name: (t["changes"] + 1) / (t["work"] + 1) * (t["units"] > 0) for name, t in totals.items()}
    shares = {
        move.name: max(rates[move.name] / sum(rates.values()), move.least_share()) for move in moves[1:]
    }
    return {name: float(share / max(sum(shares.values()) / _MOST_SHARE, 1)) for name, share in shares.items()}


def _most_efficient(thin: int, ess: float, unit_work: float, draw_work: float) -> int:
    """The thinning with the most effective draws for its work, if the chains forget at a steady rate."""
    rate, options = np.arctanh(np.clip(ess, 1e-3, 0.95)) / thin, np.arange(1, 3 * thin + 1)
    return int(options[np.argmax(np.tanh(rate * options) / (options * unit_work + draw_work))])


def _next_thin(
    tuning: Tuning, stage: int, ess: float, unit_work: float, draw_work: float, focusing: bool, lags: bool
) -> Tuning:
    if tuning.settled and ess >= _DOUBTED_ESS:
        return tuning
    least, most = (max(1, round(work / unit_work)) for work in (_LEAST_WORK, _MOST_WORK))
    if stage == 0:  # the chains were still leaving their starts, so the estimate says little
        return replace(tuning, thin=min(max(tuning.thin, least), most))
    wanted = tuning.thin if ess >= _WANTED_ESS else math.ceil(tuning.thin * min(_WANTED_ESS / ess, 3))
    if lags and ess >= _WANTED_ESS and tuning.thin > 5 and tuning.thin * unit_work > _MOST_WORK / 10:
        wanted += wanted // 2  # in a hard problem, the very slowest quantity lags far behind the others
    wanted = max(wanted, _most_efficient(tuning.thin, ess, unit_work, draw_work))
    at_limit = tuning.stages_at_limit + (tuning.thin >= 0.7 * most)
    settled = (
        tuning.settled
        or ess >= _WANTED_ESS
        or at_limit >= (_MOST_AT_LIMIT if focusing else 1)
        or stage >= _MOST_STAGES
    )
    return replace(tuning, thin=min(wanted, most), stages_at_limit=at_limit, settled=settled)


def _scheduled(
    tuning: Tuning, leader: Move, unit_work: Mapping[str, float], shares: Mapping[str, float]
) -> Tuning:
    """Divide a draw into cycles, or gather draws into a period, and fit the other moves in between."""
    target, work = leader.target, unit_work[leader.name] / (1 - sum(shares.values()))
    handover = target.layout.size / 2  # the work of passing the state to another move and back
    longest, updating = max(_CYCLE_WORK, 5 * handover), PARAMETERS in unit_work
    if updating:  # then most of the point of thinning is to update them more often
        longest = max(unit_work[PARAMETERS] + _TURN_WORK * leader.tabled, work * leader.sweep_units)
        if leader.tabled:  # if refilling the tables costs a good part of a sweep, two sweeps share it
            weights = target.problem.weights
            turn = unit_work[PARAMETERS] + _TURN_WORK + weights.rule.size + weights.likelihood.size
            turn += target.layout.size / 10
            longest = max(longest, 2 * work * leader.sweep_units * (3 * turn > work * leader.sweep_units))
    cycles = 1 if leader.draws_exactly else min(tuning.thin, math.ceil(tuning.thin * work / longest))
    lead, period = math.ceil(tuning.thin / cycles), 1
    if cycles == 1 or updating:
        period = next((p for p in _PERIODS if p * tuning.thin * work > 20 * handover), _PERIODS[-1])
    units = {leader.name: float(lead)}
    for name, share in shares.items():
        allowed = period * lead * work * share
        units[name] = max(allowed / unit_work[name], 0.1)
        if (updating or not leader.tabled) and allowed < unit_work[name] + handover:
            units[name] = max(allowed / (unit_work[name] + handover), _RAREST)  # each turn is one unit
    return replace(tuning, cycles=cycles, period=period, units=units)


def after_stage(
    moves: Sequence[Move], run: Run, plan: Plan, kind_of: np.ndarray, update: ParameterUpdate | None = None
) -> Tuning:
    """Learn from one stage of every chain. `kind_of` gives each state's population."""
    tuning, leader, unknowns = run.tuning, moves[0], moves[0].target.unknowns
    summed = {name: run.totals(name).sum(axis=0) for name in run.chains[0].trace.totals}
    totals = {move.name: under(f"{move.name}/", summed) for move in moves}
    ess, work = _slowest_ess(run), totals[leader.name]["work"] / totals[leader.name]["units"]
    # Differing parameters drown the differences between chains' cells.
    costly = tuning.thin * work > _MOST_WORK / 2 and not plan.thin and plan.chains > 1 and not len(unknowns)
    free = values = run.rows("parameters")
    if len(unknowns):
        free = unknowns.free(values.T).T
    stage = _stage(
        run, free, kind_of, costly, slow=run.stage > 0 and ess < _DOUBTED_ESS and not tuning.settled
    )
    settings, unit_work, shares = {}, {}, _shares(moves, totals)
    for move in moves:
        adapted = [state.adapted[move.name] for state in run.states]
        own = tuning.settings[move.name] | {
            key: float(np.mean([a[key] for a in adapted])) for key in adapted[0]
        }
        settings[move.name], unit_work[move.name] = move.retune(own, totals[move.name], stage)
    if update and update.needed:
        settings[PARAMETERS] = update.learn(free, run.states)
        unit_work[PARAMETERS] = float(summed[f"{PARAMETERS}/work"] / summed[f"{PARAMETERS}/units"])
    tuning = replace(tuning, settings=settings, finished=tuning.settled)
    if len(unknowns):
        tuning = replace(tuning, free=np.median(free[:, run.n_draws // 2 :], axis=(0, 1)))
    if plan.thin:
        return _scheduled(replace(tuning, settled=True), leader, unit_work, shares)
    if focusing := costly and leader.refocuses:  # a draw keeps its cost
        tuning = replace(tuning, thin=max(1, round(tuning.thin * work / unit_work[leader.name])))
    lead_work = unit_work[leader.name] / (1 - sum(shares.values()))
    if PARAMETERS in unit_work and not leader.tabled:  # each unit is then followed by an update
        lead_work += min(unit_work[PARAMETERS] + _TURN_WORK, 2 * lead_work)
    draw_work = _TURN_WORK + leader.target.layout.n_cells / 10
    # Parameters that the tables' moves hold back are the slowest quantities, so a lag would show in them.
    lags = not (len(unknowns) and leader.tabled) or bool(
        np.any(_effective_shares(run, "parameters") < _DOUBTED_ESS)
    )
    tuning = _next_thin(tuning, run.stage, ess, lead_work, draw_work, focusing, lags)
    if ess >= _WANTED_ESS and (ample := leader.ample_thin(settings[leader.name])):
        tuning = replace(tuning, thin=min(tuning.thin, ample))
    return _scheduled(tuning, leader, unit_work, shares)
