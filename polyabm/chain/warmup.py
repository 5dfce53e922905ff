"""Warm-up: stages of draws, after each of which the guides, the mixture and the thinning are set afresh.

Thinning grows until the slowest quantities forget themselves within a few draws, or until a draw is as costly
as is allowed. Costs are counted in units of work, not in seconds, so that the same seed gives the same draws
on a busy machine. A unit takes some 25 ns.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from polyabm.chain.effort import refocused
from polyabm.chain.engine import Engine, Tuning
from polyabm.chain.segment import ChainState, Segment
from polyabm.diagnostics import measure
from polyabm.lineage.mover import make_mixture
from polyabm.lineage.sweep import ADD_OR_REMOVE_ROOT, BRIDGE, SWAP_ROOT

_RATES = {"regrow": 1.0, "regraft": 0.6, "bridge": 0.25, "cross": 0.1, "root": 1.2, "swap_root": 0.15}
_MINOR_RATES = {"regrow": 0.1, "regraft": 0.02, "bridge": 0.02, "cross": 0.01}
_LEAST_WORK, _MOST_WORK = 15_000, 4_500_000  # for one draw
_CYCLE_WORK = 1_500_000  # of the sweeps between runs of flips
_BLOCK_VISITS = 150
_VISIT_WORK = 300  # typical, excursions included
_FLIP_SHARES = (0.05, 0.85)
_PERIODS = (1, 2, 5, 10)
_WANTED_ESS = 0.28  # for each draw, of the slowest quantities
_DOUBTED_ESS = 0.2  # a stage's estimate is noisy, so the last one may still overrule the one before
_STAGE_DRAWS, _LAST_DRAWS, _MOST_STAGES, _MOST_AT_LIMIT = 50, 60, 14, 3


@dataclass(frozen=True)
class Progress:
    """How far warm-up has come. `thin` counts sweeps, or for the paper's chain feasible visits, in a draw."""

    thin: int
    stage: int = 0
    draws: int = 0
    stages_at_limit: int = 0
    settled: bool = False
    finished: bool = False


def _base_mixture(engine: Engine) -> np.ndarray:
    mixture = make_mixture(engine.problem, _RATES, _MINOR_RATES)
    if mixture["longest"][BRIDGE] > 4:  # where long bridges are cheap, they are the best way to reroute
        mixture["rate"][BRIDGE], mixture["minor_rate"][BRIDGE] = 0.5, 0.1
    return mixture


def first_tuning(engine: Engine, states: list[ChainState], thin: int | None) -> tuple[Tuning, Progress]:
    """Settings for the first stage."""
    problem = engine.problem
    counts = np.mean([state.dense(problem.layout.size) for state in states], axis=0)
    n_agents = counts[: problem.layout.n_cells].sum() + 1
    thin = thin or math.ceil(200 / (n_agents + 10) if engine.local else 100 + 2 * n_agents)
    tuning = Tuning(
        cycles=1,
        sweeps=thin if engine.local else 0,
        blocks=1.0,
        period=1,
        visits=min(_BLOCK_VISITS, 10 + engine.block_size) if engine.local else thin,
        mixture=_base_mixture(engine),
        rule=problem.typical_rule,
        tallies=problem.tallies.forms @ counts,
        effort=np.ones((problem.layout.steps + 1, problem.layout.n_states), dtype=np.float32),
        free=engine.unknowns.free(engine.first_values),
    )
    return tuning, Progress(thin)


def next_stage(progress: Progress, warmup: int | None) -> tuple[int, float]:
    """The number of draws in the next stage, and the rate at which the temperature adapts in it."""
    rate = 0.5 / (1 + progress.stage)
    if warmup is None:
        return _LAST_DRAWS if progress.settled else _STAGE_DRAWS, rate
    return min(warmup - progress.draws, max(warmup // 6, min(warmup, 10))), rate


def _effective_shares(segments: list[Segment], name: str) -> np.ndarray:
    """The effective share of a stage's draws for each quantity of a kind; NaN where there is no telling."""
    traces = np.stack([segment.draws[name] for segment in segments]).astype(float)
    traces = traces[:, traces.shape[1] // 5 :]
    if traces.shape[1] < 8 or traces.size == 0:
        return np.full(traces.shape[2:], np.nan)
    return np.asarray(measure(traces)["ess_bulk"]) / (traces.shape[0] * traces.shape[1])


def _slowest_ess(segments: list[Segment]) -> float:
    """The effective share of the slowest quantities. The very worst estimate is mostly noise."""
    shares = (
        _effective_shares(segments, name) for name in ("population", "statistics", "parameters", "probes")
    )
    return min((float(np.nanquantile(s, 0.1)) for s in shares if np.isfinite(s).any()), default=1.0)


def _refocus(
    engine: Engine, tuning: Tuning, segments: list[Segment], n_draws: int
) -> tuple[np.ndarray, float]:
    """A new effort, and the work of a sweep under it as a share of that under the old one."""
    means = np.stack([segment.draws["sums"][..., 0] for segment in segments]) / n_draws
    effort = refocused(engine.problem, tuning.effort, means)
    return effort, float((np.sum(effort * means) + 1) / (np.sum(tuning.effort * means) + 1))


def _retuned_moves(engine: Engine, tuning: Tuning, total: dict[str, np.ndarray], n_draws: int) -> Tuning:
    """New guides from what agents sensed; and moves that are seldom accepted are offered less."""
    problem, mixture = engine.problem, _base_mixture(engine)
    seen = total["rule"].reshape(problem.layout.steps, *problem.typical_rule.shape) / np.float32(n_draws)
    scale = np.clip((total["accepted"] + 1) / (total["proposed"] + 1) / 0.1, 0.1, 1)
    mixture["rate"] *= scale
    mixture["minor_rate"] *= scale
    if len(problem.sources.cells):  # roots keep pace with the agents around them
        pace = np.average(tuning.effort.ravel()[problem.sources.cells], weights=problem.sources.mean + 1e-9)
        mixture["rate"][[ADD_OR_REMOVE_ROOT, SWAP_ROOT]] *= pace
    rule = (0.8 * seen + 0.2 * problem.typical_rule).astype(np.float32)
    return replace(tuning, mixture=mixture, rule=rule, tallies=total["tallies"] / n_draws)


def _flip_share(engine: Engine, total: dict[str, np.ndarray]) -> float:
    """Flips get their share of the changes that are made for each unit of work.

    That count says nothing of the barriers that only flips cross, so they get more where they can afford it.
    """
    least = max(_FLIP_SHARES[0], 0.45 * math.sqrt(engine.block_size / max(engine.space.n_columns, 1)))
    if not total["blocks"]:
        return least
    work = np.array([total["lineage_work"], total["flip_work"]])
    by_lineage, by_flips = (total["changed"] + 1) / (work + 1)
    return float(np.clip(by_flips / (by_lineage + by_flips), least, _FLIP_SHARES[1]))


def _next_thin(
    progress: Progress, ess: float, unit_work: float, given: int | None, focusing: bool
) -> Progress:
    if given is not None or (progress.settled and ess >= _DOUBTED_ESS):
        return replace(progress, settled=True)
    least, most = math.ceil(_LEAST_WORK / unit_work), max(1, round(_MOST_WORK / unit_work))
    if progress.stage == 0:  # the chains were still leaving their starts, so the estimate says little
        return replace(progress, thin=min(max(progress.thin, least), most))
    wanted = progress.thin if ess >= _WANTED_ESS else math.ceil(progress.thin * min(_WANTED_ESS / ess, 3))
    if ess >= _WANTED_ESS and progress.thin > 5 and progress.thin * unit_work > _MOST_WORK / 10:
        wanted += wanted // 2  # in a hard problem, the very slowest quantity lags far behind the others
    at_limit = progress.stages_at_limit + (progress.thin >= 0.7 * most)
    settled = (
        progress.settled
        or ess >= _WANTED_ESS
        or at_limit >= (_MOST_AT_LIMIT if focusing else 1)
        or progress.stage >= _MOST_STAGES
    )
    return replace(progress, thin=min(wanted, most), stages_at_limit=at_limit, settled=settled)


def _schedule(
    engine: Engine, tuning: Tuning, thin: int, sweep_work: float, block_work: float, flip_share: float
) -> Tuning:
    """Divide a draw's sweeps into cycles, or gather draws into a period, and fit the flips in between."""
    handover = engine.problem.layout.size / 4  # the work of passing the state to the flips and back
    work = sweep_work / (1 - flip_share)
    # With unknown parameters, most of the point of thinning is to update them more often.
    longest = 3 * _LEAST_WORK + 3 * work if len(engine.unknowns) else max(_CYCLE_WORK, 10 * handover)
    cycles = min(thin, math.ceil(thin * work / longest))
    sweeps, period = math.ceil(thin / cycles), 1
    if cycles == 1:
        period = next((p for p in _PERIODS if p * sweeps * work > 15 * handover), _PERIODS[-1])
    blocks = max(period * sweeps * work * flip_share / block_work, 0.1)
    return replace(tuning, cycles=cycles, sweeps=sweeps, period=period, blocks=blocks)


def after_stage(
    engine: Engine,
    tuning: Tuning,
    progress: Progress,
    segments: list[Segment],
    warmup: int | None,
    thin: int | None,
) -> tuple[Tuning, Progress]:
    """Learn from one stage of every chain."""
    stage_draws = len(segments[0].draws["parameters"])
    n_draws, was_settled, ess = stage_draws * len(segments), progress.settled, _slowest_ess(segments)
    total = {name: np.sum([s.experience[name] for s in segments], axis=0) for name in segments[0].experience}
    block_work = (total["flip_work"] + 100) / (total["blocks"] + 0.1)
    if not total["blocks"]:  # a short stage may end before the flips' turn
        block_work = _VISIT_WORK * tuning.visits
    if engine.local:
        sweep_work, share = (
            total["lineage_work"] / (n_draws * tuning.cycles * tuning.sweeps),
            _flip_share(engine, total),
        )
        costly = progress.thin * sweep_work > _MOST_WORK / 2 and thin is None and not progress.settled
        # The signs of knots are noisy, so they are a last resort; and differing parameters drown them.
        focusing = costly and len(segments) > 1 and not len(engine.unknowns)
        if focusing and progress.stage > 0 and ess < _DOUBTED_ESS:
            effort, ratio = _refocus(engine, tuning, segments, stage_draws)
            tuning, sweep_work = replace(tuning, effort=effort), sweep_work * ratio
            progress = replace(progress, thin=math.ceil(progress.thin / ratio))
        progress = _next_thin(progress, ess, sweep_work / (1 - share), thin, focusing)
        tuning = _retuned_moves(engine, tuning, total, n_draws)
        tuning = _schedule(engine, tuning, progress.thin, sweep_work, block_work, share)
    else:
        progress = _next_thin(progress, ess, block_work / tuning.visits, thin, False)
        cycles = math.ceil(progress.thin / 5000) if len(engine.unknowns) else 1
        tuning = replace(tuning, cycles=cycles, visits=math.ceil(progress.thin / cycles))
    if len(engine.unknowns):
        values = np.concatenate([segment.draws["parameters"][stage_draws // 2 :] for segment in segments])
        tuning = replace(tuning, free=engine.unknowns.free(np.median(values, axis=0)))
    done = progress.draws + stage_draws
    finished = was_settled if warmup is None else done >= warmup
    return tuning, replace(progress, stage=progress.stage + 1, draws=done, finished=finished)
