"""From a run's draws to the record of a `Posterior`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import lsmr, splu

from abm_models.language.states import StateSpace
from abm_models.runtime.archive import under
from abm_models.runtime.kernel import Run
from polyabm.results import AgentDraws, Record, SparseTrajectories
from polyabm.results.places import sites_of
from polyabm.results.record import PATH_PROBE, model_attributes, movement_graph
from polyabm.sampler.compiler import continuity, quotas
from polyabm.sampler.extras import history_of
from polyabm.sampler.mixture import PARAMETERS
from polyabm.sampler.moves.flips import Flips
from polyabm.sampler.moves.protocol import Move
from polyabm.sampler.quantities import Quantities
from polyabm.sampler.refusals import after_warm_up, sentences
from polyabm.sampler.target import Target, bounds

_HELD = 0.95  # a mean occupancy above this, in one chain, against one as near 0 in another


def _loose(target: Target) -> np.ndarray:
    """A mask of the counts that bounds do not fix, without the tables."""
    layout, structure, sources = target.layout, target.structure, target.sources
    group, most = bounds.closed_groups(structure, sources, target.possible)
    lower, upper = bounds.model_bounds(layout, sources, target.possible, most[group], target.fermionic)
    bounds.impose_observations(layout, target.counted, target.support, lower, upper)
    bounds.share_out(layout, group, most, lower, upper)
    bounds.propagate(layout, structure, upper)
    return np.asarray(lower < upper)


def _projected(forms: sparse.sparray, z: np.ndarray, direct: bool) -> np.ndarray:
    """The nearest point at which the forms are 0. Factorising suits single agents' paths, but not grids."""
    if direct:  # the ridge allows for forms that repeat others, and the repeats undo it
        factors = splu((forms @ forms.T + 1e-9 * sparse.eye_array(forms.shape[0])).tocsc())
    for _ in range(4 if direct else 3):
        if direct:
            z = z - forms.T @ factors.solve(forms @ z)
        else:
            z = z - lsmr(forms, forms @ z, atol=1e-14, btol=1e-14, conlim=1e14, maxiter=2000)[0]
    return z


def free_direction(moves: Sequence[Move]) -> np.ndarray:
    """A random direction along which the counts keep all equalities: a form is fixed if it is 0 there.

    The flips' basis, if there is one, already keeps all but the exact totals.
    """
    target = moves[0].target
    if any(move.tabled for move in moves):
        problem, tallies = target.problem, target.problem.tallies
        equalities = tallies.forms[np.flatnonzero(tallies.lower == tallies.upper)]
        loose = problem.lower < problem.upper
    else:
        equalities, loose = target.counted[np.flatnonzero(np.equal(*target.support))], _loose(target)
    if flips := [move for move in moves if isinstance(move, Flips)]:
        columns = flips[0].laid_out[1].basis.columns.tocsr()[: target.layout.size].astype(float)
        if target.spares_table:  # agents are followed one by one, and observations may pin them for long
            pinned = sparse.eye_array(target.layout.size, format="csr")[
                np.flatnonzero(loose & ~_loose(target))
            ]
            equalities = sparse.vstack([equalities, pinned], format="csr")
    else:
        columns = sparse.eye_array(target.layout.size, format="csc")[:, loose]
        equalities = sparse.vstack([equalities, continuity(target), quotas(target)[0]], format="csr")
    totals, z = equalities @ columns, np.random.default_rng(0).standard_normal(columns.shape[1])
    if totals.nnz:
        z = _projected(totals, z, direct=not any(move.tabled for move in moves))
    return np.asarray(columns @ z)


def _fixed(quantities: Quantities, direction: np.ndarray, shape: tuple[int, ...]) -> dict[str, Any]:
    population, statistics, final = (
        np.abs(values) < 1e-8
        for values in (
            quantities.population_forms() @ direction,
            quantities.forms @ direction,
            quantities.layout.split(direction)[0][-1],
        )
    )
    named = dict(zip(quantities.names, statistics.tolist(), strict=False))
    if quantities.n_probes:
        named[PATH_PROBE] = np.abs(quantities.probes(direction)) < 1e-6
    return named | {"population": population.reshape(shape), "final_occupancy": final}


def _trajectories(run: Run, actions: Sequence[str]) -> SparseTrajectories:
    sizes = run.rows("trajectory_size")
    chain, draw = (np.repeat(index.ravel(), sizes.ravel()) for index in np.indices(sizes.shape))
    time, state, action, count = np.vstack([chain.trace.rows["trajectory"] for chain in run.chains]).T
    return SparseTrajectories(actions, chain, draw, time, state, action, count)


def _shares(moves: Sequence[Move], run: Run, chosen: bool) -> pd.DataFrame:
    """Each move's share of the time and of the changes. They were `chosen` here, or else by the user."""
    reasons = {move.name: move.purpose if chosen else "as asked" for move in moves}
    changes = pd.Series({name: run.totals(f"{name}/changes").sum() for name in reasons}, dtype=float)
    if len(moves[0].target.unknowns) and not moves[0].draws_exactly:
        reasons[PARAMETERS] = "they have priors"
    seconds = pd.Series({name: run.totals(f"{name}/seconds").sum() for name in reasons})
    shares = {"time_share": seconds / (seconds.sum() or 1), "change_share": changes / (changes.sum() or 1)}
    return pd.DataFrame(shares | {"reason": reasons}, index=list(reasons))


def _why(moves: Sequence[Move], chosen: bool) -> str:
    """In sentences: why each move ran or did not, and why any part ran in Python."""
    target, parts = moves[0].target, list[str]()
    if chosen:
        parts.append("Chosen: " + "; ".join(f"{move.name}, as {move.purpose}" for move in moves))
    if passed_over := moves[0].passed_over:
        parts.append("Not chosen: " + "; ".join(f"{name}, as {why}" for name, why in passed_over.items()))
    if any(move.tabled for move in moves) and (stand_in := target.problem.stand_in):
        parts.append(f"Flips ran on a rough table and were corrected by the rule, as {stand_in.reason}")
    if len(target.unknowns) or not all(move.tabled for move in moves):
        if target.rule.reason:
            parts.append(f"Tables and NumPy were used, which is slower: {target.rule.reason}")
        elif target.why_interpreted:
            parts.append(f"The parameters were moved in Python, which is slower: {target.why_interpreted}")
    return " ".join(f"{part}." for part in parts)


def _disputed_earlier(run: Run, space: StateSpace) -> list[str]:
    """The cells before the last time that stay occupied in one chain and empty in another."""
    means = run.totals("sums")[:, :-1, :, 0] / run.n_draws
    disputed = np.argwhere((means.max(axis=0) > _HELD) & (means.min(axis=0) < 1 - _HELD))
    return [f"time {time}, {space.describe(state)}" for time, state in disputed]


def _never_moved(mean: np.ndarray, square: np.ndarray, direction: np.ndarray, space: StateSpace) -> list[str]:
    """A note of the occupied cells that lie along a free direction of the polyhedron, and never changed."""
    if not len(still := np.argwhere((mean > 0) & (square == mean**2) & (np.abs(direction) > 1e-8))):
        return []
    return [
        f"{len(still):,} occupied cells never changed in any chain, such as (time {still[0, 0]}, "
        f"{space.describe(still[0, 1])}), though no equality fixes them. Either the rule and the bounds do, "
        "or other values are rare, or they are out of the chains' reach."
    ]


def record_of(moves: Sequence[Move], quantities: Quantities, run: Run, chosen: bool) -> Record:
    """The draws so far."""
    target, space = moves[0].target, moves[0].target.structure.space
    names = ("population", "final_occupancy", "statistics", "probes", "parameters", "at_cap")
    draws, notes = {name: run.rows(name) for name in names}, list(run.notes)
    moments = run.totals("sums").sum(axis=0) / draws["at_cap"].size
    mean, square = np.moveaxis(moments, -1, 0)
    population = draws["population"] if space.kind else draws["population"][..., 0]
    agents = AgentDraws(
        coords=space.coordinates,
        kind=space.kind,
        final_occupancy=draws["final_occupancy"],
        population=population,
        occupancy_mean=mean,
        occupancy_sd=np.sqrt(np.maximum(square - mean**2, 0)),
        trajectories=_trajectories(run, target.structure.actions) if quantities.keep_trajectories else None,
        graph=movement_graph(target.settings[0][0]),
        individuals=quantities.individuals,
        entries=run.pooled("entries"),
        presence=None if (held := run.pooled("presence")) is None else held[:, :-1] / held[:, -1:],
        history=history_of(run),
        sites=sites_of(target.recorded),
    )
    warnings, refused = sentences(
        [after_warm_up(target.unknowns.refusals), *(s.refusals for s in run.states)]
    )
    notes += refused
    if draws["at_cap"].any():
        warnings.append(
            f"{draws['at_cap'].sum():,} draws reached one of the sampler's own caps on counts, so the "
            "posterior is cut off there. Run again with a larger cap_scale."
        )
    if disputed := _disputed_earlier(run, space):
        warnings.append(
            f"{len(disputed):,} earlier cells stay occupied in one chain and empty in another, such as "
            f"({disputed[0]}). The chains disagree about the past."
        )
    if target.fermionic:
        notes.append("The trajectories are restricted to at most one agent for each state, action and step.")
    if not any(move.irreducible or move.draws_exactly for move in moves):
        notes.append("Flips were left out, so some trajectories may be out of the chains' reach.")
    direction = free_direction(moves)
    if not moves[0].draws_exactly:
        notes += _never_moved(mean, square, target.layout.split(direction)[0], space)
    statistics = {name: draws["statistics"][..., i] for i, name in enumerate(quantities.names)}
    if quantities.n_probes:
        statistics[PATH_PROBE] = draws["probes"]
    totals = {name: run.totals(name) for name in run.chains[0].trace.totals if "/" in name}
    sample_stats = {"at_cap": draws["at_cap"]}
    for move in moves:
        sample_stats |= move.sample_stats(run.tuning.settings[move.name], under(f"{move.name}/", totals))
    settings = {"thin": run.tuning.thin, "warmup": run.warmed, "fermionic": int(target.fermionic)}
    record = Record(
        method="polyhedral sampler",
        agents=agents,
        parameters={name: draws["parameters"][..., i] for i, name in enumerate(target.unknowns.names)},
        statistics=statistics,
        fixed=_fixed(quantities, direction, population.shape[2:]),
        sample_stats=sample_stats,
        sampling_cpu_seconds=run.cpu_seconds,
        attributes=model_attributes(target.model, target.unknowns.priors)
        | settings
        | {"disputed_cells": len(disputed), "why_moves": _why(moves, chosen)},
        observations=target.recorded.to_frame(),
        warnings=warnings,
        notes=notes,
        moves=_shares(moves, run, chosen),
    )
    return quantities.checks.added_to(record, run)
