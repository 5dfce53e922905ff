"""From a run's draws to a `Posterior`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse.linalg import lsmr

from abm_models.runtime.convergence import Targets
from polyabm.results import AgentDraws, Posterior, Record, SparseTrajectories
from polyabm.results.record import PATH_PROBE, model_attributes, movement_graph
from polyabm.sampler.engine import Engine
from polyabm.sampler.run import Run
from polyabm.sampler.segment import Segment

_HELD = 0.95  # a mean occupancy above this, in one chain, against one as near 0 in another


def free_direction(engine: Engine) -> np.ndarray:
    """A random direction along which the counts keep all equalities: a form is fixed if it is 0 there."""
    problem, columns = engine.problem, engine.space.basis.columns
    columns = columns.tocsr()[: problem.layout.size].astype(float)
    totals = problem.tallies.forms[np.flatnonzero(problem.tallies.lower == problem.tallies.upper)] @ columns
    z = np.random.default_rng(0).standard_normal(columns.shape[1])
    for _ in range(3 if totals.nnz else 0):
        z -= lsmr(totals, totals @ z, atol=1e-14, btol=1e-14, conlim=1e14, maxiter=2000)[0]
    return np.asarray(columns @ z)


def _fixed(engine: Engine, shape: tuple[int, ...]) -> dict[str, Any]:
    quantities, direction = engine.quantities, free_direction(engine)
    population, statistics, final = (
        np.abs(values) < 1e-8
        for values in (
            quantities.population_forms() @ direction,
            quantities.forms @ direction,
            engine.problem.layout.split(direction)[0][-1],
        )
    )
    named = dict(zip(quantities.names, statistics.tolist(), strict=False))
    if quantities.n_probes:
        named[PATH_PROBE] = np.abs(quantities.probes(direction)) < 1e-6
    return named | {"population": population.reshape(shape), "final_occupancy": final}


def _trajectories(engine: Engine, segments: list[Segment]) -> SparseTrajectories:
    layout = engine.problem.layout
    sizes = np.stack([segment.draws["trajectory_sizes"] for segment in segments])
    chain, draw = (np.repeat(index.ravel(), sizes.ravel()) for index in np.indices(sizes.shape))
    position, count = np.vstack([segment.draws["trajectory_entries"] for segment in segments]).T
    time, state = np.divmod(layout.cell_of(position), layout.n_states)
    action = np.where(position < layout.n_cells, -1, (position - layout.n_cells) % layout.n_actions)
    return SparseTrajectories(engine.problem.structure.actions, chain, draw, time, state, action, count)


def _flip_statistics(flips: np.ndarray, run: Run) -> dict[str, np.ndarray]:
    proposed, accepted, infeasible, abandoned = flips.sum(axis=1).T
    return {
        "flips_proposed": proposed,
        "flip_acceptance_rate": accepted / np.maximum(proposed, 1),
        "infeasible_share": infeasible / np.maximum(proposed, 1),
        "excursions_abandoned": abandoned,
        "temperature": np.array([1 / state.penalty for state in run.states]),
    }


def _disputed_earlier(engine: Engine, segments: list[Segment]) -> list[str]:
    """The cells before the last time that stay occupied in one chain and empty in another."""
    means = np.stack([s.draws["sums"][:-1, :, 0] / len(s.draws["at_cap"]) for s in segments])
    disputed = np.argwhere((means.max(axis=0) > _HELD) & (means.min(axis=0) < 1 - _HELD))
    return [f"time {time}, {engine.problem.structure.space.describe(state)}" for time, state in disputed]


def posterior_of(
    engine: Engine,
    run: Run,
    attributes: Mapping[str, Any],
    targets: Targets,
    interrupted: bool = False,
    notes: tuple[str, ...] = (),
) -> Posterior:
    """The posterior of the draws so far."""
    problem, segments, space = engine.problem, run.segments(), engine.problem.structure.space
    names = ("population", "final_occupancy", "statistics", "probes", "parameters", "at_cap", "flips")
    draws = {name: np.stack([segment.draws[name] for segment in segments]) for name in names}
    moments = np.sum([segment.draws["sums"] for segment in segments], axis=0) / draws["at_cap"].size
    mean, square = np.moveaxis(moments, -1, 0)
    population = draws["population"] if space.kind else draws["population"][..., 0]
    agents = AgentDraws(
        coords=space.labels,
        kind=space.kind,
        final_occupancy=draws["final_occupancy"],
        population=population,
        occupancy_mean=mean,
        occupancy_sd=np.sqrt(np.maximum(square - mean**2, 0)),
        trajectories=_trajectories(engine, segments) if engine.quantities.keep_trajectories else None,
        graph=movement_graph(problem.model),
    )
    warnings = []
    if draws["at_cap"].any():
        warnings.append(
            f"{draws['at_cap'].sum():,} draws reached one of the sampler's own caps on counts, so the "
            "posterior is cut off there. Run again with a larger cap_scale."
        )
    if disputed := _disputed_earlier(engine, segments):
        warnings.append(
            f"{len(disputed):,} earlier cells stay occupied in one chain and empty in another, such as "
            f"({disputed[0]}). The chains disagree about the past."
        )
    if problem.fermionic:
        notes += ("The trajectories are restricted to at most one agent for each state, action and step.",)
    settings = {"thin": run.progress.thin, "warmup": run.progress.draws, "fermionic": int(problem.fermionic)}
    statistics = {name: draws["statistics"][..., i] for i, name in enumerate(engine.quantities.names)}
    if engine.quantities.n_probes:
        statistics[PATH_PROBE] = draws["probes"]
    record = Record(
        method="polyhedral sampler",
        agents=agents,
        parameters={name: draws["parameters"][..., i] for i, name in enumerate(engine.unknowns.names)},
        statistics=statistics,
        fixed=_fixed(engine, population.shape[2:]),
        sample_stats={"at_cap": draws["at_cap"], **_flip_statistics(draws["flips"], run)},
        sampling_cpu_seconds=sum(segment.cpu_seconds for segment in segments),
        attributes={
            **model_attributes(engine.unknowns.model, unknown=engine.unknowns.priors),
            **attributes,
            **settings,
            "disputed_cells": len(disputed),
        },
        observations=problem.observations.to_frame(),
        warnings=warnings,
        notes=notes,
        interrupted=interrupted,
        targets=targets,
    )
    return Posterior.from_record(record)
