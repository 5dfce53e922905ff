"""Running chains side by side, in short segments between which the state can be saved.

Where a segment ends has no effect on the draws. So results are the same serially, on any executor, and after
any number of interruptions.
"""

import copy
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from abm_models.support.errors import ModelError
from abm_models.support.parallel import map_tasks, run_tasks
from pf.filters.flows.survey import SurveyedProblem
from pf.mcmc import proposals
from pf.mcmc.samplers import POOLED_STAGE, Sampler
from pf.mcmc.state import Chain, Fit, Rows, Tuning, extend, generator, joined

SEGMENT_SECONDS = 1.0
_STAGE_ENDS = (0.1, 0.25, 0.5, 0.8, 1.0)  # shares of warm-up
_START, _STEP, _TUNE = range(3)  # the first entry of a generator's key


@dataclass(frozen=True)
class Plan:
    """`warmup` is in iterations. `thin=None` leaves the thinning to warm-up."""

    chains: int
    draws: int
    warmup: int
    thin: int | None

    @property
    def stage_ends(self) -> list[int]:
        """The iterations at which the tuning changes. A stage has at least five, or warm-up is one stage."""
        return (
            [round(share * self.warmup) for share in _STAGE_ENDS]
            if self.warmup >= 50
            else [self.warmup] * bool(self.warmup)
        )

    def at_stage(self, sampler: Sampler, tuning: Tuning, stage: int) -> Tuning:
        tempered = sampler.pools and len(self.stage_ends) == len(_STAGE_ENDS)
        return replace(
            tuning,
            stage=stage,
            temperature=proposals.temperature(stage, tempered * len(sampler.unknowns.names)),
        )

    def length(self, tuning: Tuning) -> int:
        return self.warmup + self.draws * tuning.thin


def _keep(sampler: Sampler, chain: Chain, thin: int) -> dict[str, object]:
    """A kept draw. It also adds the chain's history to its sums."""
    row: dict[str, object] = {
        "parameters": sampler.unknowns.values(chain.free),
        "log_likelihood": chain.log_likelihood,
        "log_prior": chain.log_prior - sampler.unknowns.log_jacobian(chain.free),
        "acceptance_rate": chain.accepted / thin,
    }
    chain.accepted, final = 0.0, chain.path
    if chain.path and isinstance(sampler.problem, SurveyedProblem):
        occupancy, final = sampler.problem.occupancy(chain.path[0]), [chain.path[0][-1].copy()]
        row["population"] = sampler.problem.population(occupancy)
        if not len(chain.sums):
            chain.sums = np.zeros((2, *occupancy.shape))
        chain.sums[0] += occupancy
        chain.sums[1] += np.square(occupancy, dtype=float)
    return row | {f"final{index}": array for index, array in enumerate(final)}


def _advance(
    sampler: Sampler, plan: Plan, entropy: list[int], tuning: Tuning, seconds: float, chain: Chain
) -> tuple[Chain, Rows]:
    """A copy of the chain, run to the end of its stage or for about `seconds`, and what it recorded."""
    rows: dict[str, list[object]] = defaultdict(list)
    chain, ends = copy.deepcopy(chain), plan.stage_ends
    warming, deadline, clock = tuning.stage < len(ends), time.monotonic() + seconds, time.thread_time()
    first, last = [0, *ends, plan.length(tuning)][tuning.stage : tuning.stage + 2]
    while chain.iteration < last:
        rng = generator(entropy, _STEP, chain.index, chain.iteration)
        accepted, leapt = sampler.step(chain, tuning, chain.iteration - first if warming else None, rng)
        chain.iteration += 1
        if warming:
            rows["trace"].append(chain.free)
            rows["leaps"].append(accepted if leapt else np.nan)
            if chain.iteration == last:
                chain.noise = sampler.measure_noise(chain, tuning, rng)
        else:
            chain.accepted += accepted
            if (chain.iteration - first) % tuning.thin == 0:
                for name, value in _keep(sampler, chain, tuning.thin).items():
                    rows[name].append(value)
        if time.monotonic() >= deadline:
            break
    chain.cpu_seconds += 0.0 if warming else time.thread_time() - clock
    try:
        return chain, {
            name: [np.array(values, dtype=float if name == "leaps" else None)]
            for name, values in rows.items()
        }
    except ValueError:
        raise ModelError(
            "the simulator's last state changes shape between runs; fit with states=False"
        ) from None


def _next_stage(sampler: Sampler, plan: Plan, fit: Fit) -> Fit:
    """Retune, once every chain has finished a stage of warm-up."""
    tuning, chains = plan.at_stage(sampler, fit.tuning, fit.tuning.stage + 1), fit.chains
    last, records = tuning.stage == len(plan.stage_ends), [joined(rows) for _, rows in fit.members]
    tuning = sampler.retune(tuning, chains, last, generator(fit.entropy, _TUNE, tuning.stage))
    traces = [record["trace"][len(record["trace"]) * 2 // 5 :] for record in records]
    if sampler.pools and tuning.stage >= POOLED_STAGE and sampler.unknowns.names:
        factor, tuning.patch_centres, tuning.patch_factors = proposals.pooled_shapes(
            traces, [c.factor for c in chains]
        )
        leaps = np.concatenate([record["leaps"][plan.stage_ends[-2] :] for record in records])
        tuning.leap_share = (
            proposals.leap_share(leaps[~np.isnan(leaps)]) if last else 0.3 * (tuning.stage > POOLED_STAGE)
        )
        if not last:
            chains = [replace(chain, factor=factor) for chain in chains]
    if last and plan.thin is None and plan.warmup >= 50:
        tuning.thin = proposals.thinning([trace[len(trace) * 2 // 3 :] for trace in traces])
    return Fit(
        fit.entropy,
        tuning,
        [(chain, {} if last else rows) for chain, (_, rows) in zip(chains, fit.members, strict=True)],
    )


def _start(sampler: Sampler, entropy: list[int], tuning: Tuning, index: int) -> Chain:
    return sampler.start(index, tuning, generator(entropy, _START, index))


class Runner:
    """`fit` is whole and consistent at every moment, so it can be saved whenever a run is interrupted."""

    def __init__(self, sampler: Sampler, plan: Plan, jobs: int | None, executor: Executor | None) -> None:
        self.sampler, self.plan, self.jobs, self.executor = sampler, plan, jobs, executor
        self.fit: Fit | None = None

    def begin(self, entropy: list[int]) -> Fit:
        tuning = replace(self.sampler.first_tuning(generator(entropy, _TUNE, 0)), thin=self.plan.thin or 1)
        tuning = self.plan.at_stage(self.sampler, tuning, 0)
        start = partial(_start, self.sampler, entropy, tuning)
        chains = map_tasks(start, range(self.plan.chains), self.jobs, self.executor)
        return Fit(entropy, tuning, [(chain, {}) for chain in chains])

    def run(self, fit: Fit, after_round: Callable[[Fit], None]) -> Fit:
        self.fit, ends = fit, self.plan.stage_ends
        seconds = SEGMENT_SECONDS * (1 if self.executor is None else 5)  # each segment's problem must travel
        while True:
            goal = [*ends, self.plan.length(fit.tuning)][fit.tuning.stage]
            behind = [chain for chain in fit.chains if chain.iteration < goal]
            if behind:
                advance = partial(_advance, self.sampler, self.plan, fit.entropy, fit.tuning, seconds)
                for _, (chain, rows) in run_tasks(advance, behind, self.jobs, self.executor):
                    fit.members[chain.index] = chain, extend(fit.members[chain.index][1], rows)
            elif fit.tuning.stage < len(ends):
                self.fit = fit = _next_stage(self.sampler, self.plan, fit)
            else:
                return fit
            after_round(fit)
