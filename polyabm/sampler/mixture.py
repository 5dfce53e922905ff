"""What one draw consists of: the rates of the lineage moves, and how flips fit in between the sweeps.

Costs are counted in units of work, not in seconds, so that the same seed gives the same draws on a busy
machine. A unit takes some 25 ns. `total` is the experience of all chains in one stage of warm-up.
"""

import math
from dataclasses import replace

import numpy as np

from polyabm.sampler.engine import Engine, Tuning
from polyabm.sampler.moves.lineages.mover import make_mixture
from polyabm.sampler.moves.lineages.sweep import BRIDGE, SWAP_ROOT

LEAST_WORK = 15_000  # for one draw
_RATES = {"regrow": 1.0, "regraft": 0.6, "bridge": 0.25, "cross": 0.1, "root": 1.2, "swap_root": 0.15}
_MINOR_RATES = {"regrow": 0.1, "regraft": 0.02, "bridge": 0.02, "cross": 0.01}
_CYCLE_WORK = 1_500_000  # of the sweeps between runs of flips
_FLIP_SHARES = (0.02, 0.85)
_PERIODS = (1, 2, 5, 10)


def base_mixture(engine: Engine) -> np.ndarray:
    """The rates of the lineage moves, before anything is known of how they fare."""
    mixture = make_mixture(engine.problem, _RATES, _MINOR_RATES)
    if mixture["longest"][BRIDGE] > 4:  # where long bridges are cheap, they are the best way to reroute
        mixture["rate"][BRIDGE], mixture["minor_rate"][BRIDGE] = 0.5, 0.1
    if engine.problem.sources.free.all() and np.all(np.diff(engine.problem.tallies.forms.indptr) <= 1):
        mixture["rate"][SWAP_ROOT] /= 10  # no total holds the number of roots, so adding and removing will do
    return mixture


def retuned_moves(engine: Engine, tuning: Tuning, total: dict[str, np.ndarray], n_draws: int) -> Tuning:
    """New guides from what agents sensed; and moves that are seldom accepted are offered less."""
    problem, mixture = engine.problem, base_mixture(engine)
    seen = total["rule"].reshape(problem.layout.steps, *problem.typical_rule.shape) / np.float32(n_draws)
    scale = np.clip((total["accepted"] + 1) / (total["proposed"] + 1) / 0.1, 0.1, 1)
    mixture["rate"] *= scale
    mixture["minor_rate"] *= scale
    if len(problem.sources.cells):  # roots keep pace with the agents around them
        pace = np.average(tuning.effort.ravel()[problem.sources.cells], weights=problem.sources.mean + 1e-9)
        mixture["rate"][SWAP_ROOT] *= pace
    rule = (0.8 * seen + 0.2 * problem.typical_rule).astype(np.float32)
    return replace(tuning, mixture=mixture, rule=rule, tallies=total["tallies"] / n_draws)


def flip_share(engine: Engine, total: dict[str, np.ndarray]) -> float:
    """Flips get their share of the changes that are made for each unit of work.

    That count says nothing of the barriers that only flips cross, so they get more where they can afford it.
    """
    least = max(_FLIP_SHARES[0], 0.45 * (engine.block_size / max(engine.space.n_columns, 1)) ** 0.6)
    if not total["blocks"]:
        return least
    work = np.array([total["lineage_work"], total["flip_work"]])
    by_lineage, by_flips = (total["changed"] + 1) / (work + 1)
    return float(np.clip(by_flips / (by_lineage + by_flips), least, _FLIP_SHARES[1]))


def scheduled(
    engine: Engine, tuning: Tuning, thin: int, sweep_work: float, block_work: float, share: float
) -> Tuning:
    """Divide a draw's sweeps into cycles, or gather draws into a period, and fit the flips in between."""
    handover = engine.problem.layout.size / 2  # the work of passing the state to the flips and back
    work = sweep_work / (1 - share)
    # With unknown parameters, most of the point of thinning is to update them more often.
    longest = 3 * LEAST_WORK + 3 * work if len(engine.unknowns) else max(_CYCLE_WORK, 5 * handover)
    cycles = min(thin, math.ceil(thin * work / longest))
    sweeps, period = math.ceil(thin / cycles), 1
    if cycles == 1:
        period = next((p for p in _PERIODS if p * sweeps * work > 20 * handover), _PERIODS[-1])
    blocks = max(period * sweeps * work * share / block_work, 0.1)
    return replace(tuning, cycles=cycles, sweeps=sweeps, period=period, blocks=blocks)
