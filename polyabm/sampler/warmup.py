"""Warm-up: stages of draws, after each of which the guides, the mixture and the thinning are set afresh.

Thinning grows until the slowest quantities forget themselves within a few draws, or until a draw is as costly
as is allowed.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from abm_models.runtime.convergence import measure
from polyabm.sampler.engine import Engine, Tuning
from polyabm.sampler.mixture import LEAST_WORK, base_mixture, flip_share, retuned_moves, scheduled
from polyabm.sampler.moves.lineages.effort import population_stakes, refocused
from polyabm.sampler.segment import ChainState, Segment, joined

_MOST_WORK = 4_500_000  # for one draw
_BLOCK_VISITS = 150
_VISIT_WORK = 300  # typical, excursions included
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
        mixture=base_mixture(engine),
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


@dataclass(frozen=True, eq=False)
class _Stage:
    """One stage of every chain, as a segment for each round and chain."""

    rounds: list[list[Segment]]

    @cached_property
    def segments(self) -> list[Segment]:
        return [joined(list(chain)) for chain in zip(*self.rounds, strict=True)]

    def batch_means(self) -> np.ndarray:
        """The mean occupancy in each chain's rounds, leaving out a last round that is shorter."""
        size = len(self.rounds[0][0].draws["parameters"])
        batches = [
            s.draws for segments in self.rounds for s in segments if len(s.draws["parameters"]) == size
        ]
        return np.stack([draws["sums"][..., 0] for draws in batches]) / size

    @property
    def length(self) -> int:
        return len(self.segments[0].draws["parameters"])

    @property
    def n_draws(self) -> int:
        return self.length * len(self.segments)

    @cached_property
    def total(self) -> dict[str, np.ndarray]:
        names = self.segments[0].experience
        return {name: np.sum([s.experience[name] for s in self.segments], axis=0) for name in names}

    def block_work(self, visits: int) -> float:
        """The work of one run of flips. A short stage may end before their turn."""
        blocks = self.total["blocks"]
        return float((self.total["flip_work"] + 100) / (blocks + 0.1) if blocks else _VISIT_WORK * visits)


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


def _refocus(engine: Engine, tuning: Tuning, stage: _Stage) -> tuple[np.ndarray, float]:
    """A new effort, and the work of a sweep under it as a share of that under the old one."""
    means, populations = stage.batch_means(), np.stack([s.draws["population"] for s in stage.segments])
    stakes = population_stakes(populations, _effective_shares(stage.segments, "population"))
    spent = stage.total["spent"].reshape(tuning.effort.shape)
    effort = refocused(engine.problem, tuning.effort, means, stakes[:, engine.quantities.kind_of], spent)
    change = np.sum(spent * (effort / tuning.effort - 1), dtype=float)
    return effort, float(1 + change / stage.total["lineage_work"])


def _next_thin(
    progress: Progress, ess: float, unit_work: float, given: int | None, focusing: bool
) -> Progress:
    if given is not None or (progress.settled and ess >= _DOUBTED_ESS):
        return replace(progress, settled=True)
    least, most = math.ceil(LEAST_WORK / unit_work), max(1, round(_MOST_WORK / unit_work))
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


def _retune_default(
    engine: Engine, tuning: Tuning, progress: Progress, stage: _Stage, thin: int | None
) -> tuple[Tuning, Progress]:
    ess, share = _slowest_ess(stage.segments), flip_share(engine, stage.total)
    sweep_work = stage.total["lineage_work"] / (stage.n_draws * tuning.cycles * tuning.sweeps)
    costly = progress.thin * sweep_work > _MOST_WORK / 2 and thin is None
    # The signs of knots are noisy, so they are a last resort; and differing parameters drown them.
    focusing = costly and len(stage.segments) > 1 and not len(engine.unknowns)
    begun = tuning.effort.min() < 1
    if focusing and (begun or (progress.stage > 0 and ess < _DOUBTED_ESS and not progress.settled)):
        effort, ratio = _refocus(engine, tuning, stage)
        tuning, sweep_work = replace(tuning, effort=effort), sweep_work * ratio
        progress = replace(progress, thin=max(1, round(progress.thin / ratio)))
    progress = _next_thin(progress, ess, sweep_work / (1 - share), thin, focusing)
    tuning = retuned_moves(engine, tuning, stage.total, stage.n_draws)
    return scheduled(
        engine, tuning, progress.thin, sweep_work, stage.block_work(tuning.visits), share
    ), progress


def _retune_flips(
    engine: Engine, tuning: Tuning, progress: Progress, stage: _Stage, thin: int | None
) -> tuple[Tuning, Progress]:
    visit_work = stage.block_work(tuning.visits) / tuning.visits
    progress = _next_thin(progress, _slowest_ess(stage.segments), visit_work, thin, False)
    cycles = math.ceil(progress.thin / 5000) if len(engine.unknowns) else 1
    return replace(tuning, cycles=cycles, visits=math.ceil(progress.thin / cycles)), progress


def after_stage(
    engine: Engine,
    tuning: Tuning,
    progress: Progress,
    rounds: list[list[Segment]],
    warmup: int | None,
    thin: int | None,
) -> tuple[Tuning, Progress]:
    """Learn from one stage of every chain."""
    stage = _Stage(rounds)
    done = progress.draws + stage.length
    finished = progress.settled if warmup is None else done >= warmup
    tuning, progress = (_retune_default if engine.local else _retune_flips)(
        engine, tuning, progress, stage, thin
    )
    if len(engine.unknowns):
        values = np.concatenate([s.draws["parameters"][stage.length // 2 :] for s in stage.segments])
        tuning = replace(tuning, free=engine.unknowns.free(np.median(values, axis=0)))
    return tuning, replace(progress, stage=progress.stage + 1, draws=done, finished=finished)
