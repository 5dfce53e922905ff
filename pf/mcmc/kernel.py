"""A fit, as a kernel for the runner: its stages of warm-up, and what it keeps of each draw."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from abm_models.runtime.archive import Arrays, Header, under
from abm_models.runtime.checkpoint import Mismatch
from abm_models.runtime.convergence import Verdict
from abm_models.runtime.kernel import Chain, Kernel, Plan, Run, Spread, Step, Trace
from abm_models.runtime.proposals import pooled_shapes
from abm_models.support.errors import ModelError
from abm_models.support.limits import check_limit
from abm_models.support.parallel import check_stop
from pf.filters.flows.simulated import SimulatorProblem
from pf.filters.flows.survey import SurveyedProblem
from pf.filters.particles import each
from pf.filters.pilots import AS_ASKED
from pf.mcmc.draws import Draws, judged
from pf.mcmc.samplers import Marginal, Sampler, State, Tuning

_STAGE_ENDS = (0.1, 0.25, 0.5, 0.8, 1.0)  # shares of warm-up
_HEAT = (1, 1, 0.5)  # the power of the hottest temperature in the first stages
_POOLED_STAGE = 2  # from this stage on, the chains share the shape of their proposals
_LEAST_STAGED = 50  # draws of warm-up; fewer make one stage


def _thinning(traces: list[np.ndarray]) -> int:
    """About a third of the slowest parameter's autocorrelation time, judged by its jumps; at most 10."""
    jumps = np.mean(np.diff(traces, axis=1) ** 2, axis=(0, 1))
    times = 4 * np.var(traces, axis=(0, 1)) / np.maximum(jumps, 1e-300)
    return int(np.clip(np.ceil(times.max(initial=1) / 3), 1, 10))


def _leap_share(leaps: np.ndarray) -> float:
    """How often to leap, given whether each leap was accepted; NaN stands for any other proposal."""
    rate = np.nansum(leaps) / max(np.isfinite(leaps).sum(), 1)
    return 0.6 if rate > 0.12 else 0.35 if rate > 0.03 else 0.1


class Fitting(Kernel[Draws]):
    """`states` says whether to keep more than the parameters."""

    name, result_name, state_type, tuning_type = "fit", "draws", State, Tuning

    def __init__(
        self, sampler: Sampler, plan: Plan, threads: int, states: bool, notes: Sequence[str] = ()
    ) -> None:
        self.sampler, self.plan, self.states, self.notes = sampler, plan, states, notes
        self.problem, self.unknowns = sampler.problem, sampler.unknowns
        automatic = max(math.ceil((500 + 250 * len(self.unknowns)) / (plan.thin or 1)), _LEAST_STAGED)
        self.warmup = automatic if plan.warmup is None else plan.warmup
        shares = _STAGE_ENDS if self.warmup >= _LEAST_STAGED else [1.0] * bool(self.warmup)
        self._lengths = np.diff([0, *(round(share * self.warmup) for share in shares)]).tolist()
        self._check_size(threads)

    def _check_size(self, threads: int) -> None:
        problem, plan, each_draw = self.problem, self.plan, 100.0 + 24 * len(self.unknowns)
        each_chain = 16.0 * self.warmup * (plan.thin or 1) * len(self.unknowns)
        if self.states:
            each_draw += problem.particle_bytes
        if self.states and isinstance(problem, SurveyedProblem):
            kinds = len(problem.space.labels[problem.space.kind]) if problem.space.kind else 1
            each_draw += 24 * problem.n_times * kinds
            each_chain += 50.0 * problem.n_times * problem.space.size
        needed = plan.chains * (plan.draws * each_draw + each_chain)
        check_limit("memory_bytes", needed, "keeping the draws", "use fewer draws or chains, or states=False")
        self.sampler.settings.check(problem, threads)

    def inputs(self) -> dict[str, Any]:
        problem, sampler = self.problem, self.sampler
        return {
            "model": (problem.model, self.unknowns.fixed),
            "observations": getattr(
                problem, "observations" if isinstance(problem, SurveyedProblem) else "data"
            ),
            "steps": problem.n_times - 1,
            "priors": list(self.unknowns.priors.items()),
            "sampler": (sampler.name, sampler.settings, getattr(sampler, "tunes_particles", False)),
            "states": self.states,
        }

    def _temperature(self, stage: int) -> float:
        """Early warm-up flattens the likelihood, so that chains travel the whole length of a narrow ridge.

        It does so less in many dimensions, where the way back to the peak is long.
        """
        heated = (
            self.sampler.pools and len(self._lengths) > 1 and len(self.unknowns) > 1 and stage < len(_HEAT)
        )
        return (1 + 100 / len(self.unknowns) ** 2) ** _HEAT[stage] if heated else 1.0

    def start(self, rng: np.random.Generator, spread: Spread) -> tuple[Tuning, list[State]]:
        tuning = self.sampler.first_tuning(rng)
        tuning = replace(tuning, thin=self.plan.thin or 1, temperature=self._temperature(0))
        return tuning, spread(partial(self.sampler.start, tuning), rng.spawn(self.plan.chains))

    def stage_length(self, run: Run) -> int:
        return self._lengths[run.stage] if run.stage < len(self._lengths) else 0

    def stepper(self, run: Run) -> Step:
        return partial(self._warm if run.warming else self._draw, run.tuning)

    def _warm(self, tuning: Tuning, state: State, rng: np.random.Generator, n_draws: int) -> Trace:
        visited, leaps = [], []
        for _ in range(n_draws * tuning.thin):
            check_stop()
            accepted, leapt = self.sampler.step(state, tuning, True, rng)
            visited.append(state.free)
            leaps.append(accepted if leapt else np.nan)
        return Trace(n_draws, {"visited": np.array(visited), "leaps": np.array(leaps, dtype=float)})

    def _kept(self, state: State, totals: Arrays) -> dict[str, Any]:
        """What is kept of a draw. Its history is added to the `totals`."""
        row: dict[str, Any] = {
            "parameters": self.unknowns.values(state.free),
            "log_likelihood": state.log_likelihood,
            "log_prior": state.log_prior - self.unknowns.log_jacobian(state.free),
        }
        final = state.path * self.states
        if final and isinstance(self.problem, SurveyedProblem):
            occupancy, final = self.problem.occupancy(state.path[0]), [state.path[0][-1].copy()]
            row["population"] = self.problem.population(occupancy)
            if not totals:
                totals["sums"] = np.zeros((2, *occupancy.shape))
            totals["sums"][0] += occupancy
            totals["sums"][1] += np.square(occupancy, dtype=float)
            if individuals := self.problem.individuals:
                if "entries" not in totals:
                    totals["entries"] = individuals.blank(len(occupancy))
                individuals.count(occupancy, totals["entries"])
        return row | {f"final{index}": array for index, array in enumerate(final)}

    def _draw(self, tuning: Tuning, state: State, rng: np.random.Generator, n_draws: int) -> Trace:
        rows, totals = defaultdict(list), Arrays()
        for _ in range(n_draws):
            check_stop()
            accepted = math.fsum(self.sampler.step(state, tuning, False, rng)[0] for _ in range(tuning.thin))
            for name, value in (
                self._kept(state, totals) | {"acceptance_rate": accepted / tuning.thin}
            ).items():
                rows[name].append(value)
            if any(np.shape(values[-1]) != np.shape(values[0]) for values in rows.values()):
                raise ModelError(
                    "the simulator's last state changes shape between runs; fit with states=False"
                )
        return Trace(n_draws, {name: np.array(values) for name, values in rows.items()}, totals)

    def retune(
        self, run: Run, rng: np.random.Generator, spread: Spread, cut: bool
    ) -> tuple[Tuning, list[State]]:
        stage, sampler = run.stage + 1, self.sampler
        last = cut or stage == len(self._lengths)
        tuning = replace(run.tuning, temperature=1.0 if last else self._temperature(stage))
        tuning, states = sampler.retune(tuning, run, rng, spread, last), []
        for chain in run.chains:
            visited = np.concatenate([chain.state.visited, chain.trace.rows["visited"]])
            states.append(replace(chain.state, visited=visited, age=0 if sampler.pools else chain.state.age))
        n_visited = min(len(state.visited) for state in states)
        traces = [state.visited[n_visited * 2 // 5 : n_visited] for state in states]
        if sampler.pools and stage >= _POOLED_STAGE and len(self.unknowns):
            factor, centres, factors = pooled_shapes(traces, [state.factor for state in states])
            leaps = np.concatenate([chain.trace.rows["leaps"] for chain in run.chains])
            share = _leap_share(leaps) if last else 0.3 * (stage > _POOLED_STAGE)
            tuning = replace(tuning, patch_centres=centres, patch_factors=factors, leap_share=share)
            if not last or not len(run.tuning.patch_centres):
                states = [replace(state, factor=factor) for state in states]
        if last and self.plan.thin is None and stage >= _POOLED_STAGE:
            tuning = replace(tuning, thin=_thinning([trace[len(trace) * 2 // 3 :] for trace in traces]))
        return tuning, [replace(state, visited=state.visited[:0]) if last else state for state in states]

    def _described(self, run: Run) -> tuple[dict[str, Any], list[str]]:
        """The settings that warm-up left, and notes on them."""
        tuning, notes = run.tuning, [*self.notes, *run.notes]
        settings: dict[str, Any] = {"warmup": run.warmed, "thin": tuning.thin}
        if isinstance(self.sampler, Marginal):
            settings |= {"filter": tuning.method, "n_particles": tuning.n_particles}
            if run.warmed:
                settings["log_likelihood_variance"] = tuning.noise
            if tuning.reason != AS_ASKED:
                notes.append(f"The {tuning.method} filter was chosen: {tuning.reason}.")
            if tuning.noise > 4:
                notes.append(
                    f"The log-likelihood's variance is about {tuning.noise:.2g} with {tuning.n_particles:,} "
                    "particles, so the chains will stick; give more particles, or a better filter."
                )
        return settings, notes

    def result(self, run: Run, interrupted: bool = False) -> Draws:
        n_draws = None if self.plan.until else self.plan.draws  # a checkpoint may hold more
        kept = {name: run.rows(name)[:, :n_draws] for name in run.chains[0].trace.rows}
        problem, (settings, notes) = self.problem, self._described(run)
        final = mean = sd = None
        if self.states and isinstance(problem, SimulatorProblem):
            arrays = (kept[f"final{index}"] for index in range(len(kept)))
            final = each(lambda _: next(arrays), problem.example)
        elif self.states:
            final = problem.occupancy(kept["final0"])
            mean, squares = run.totals("sums").sum(axis=0) / sum(chain.n_draws for chain in run.chains)
            sd = np.sqrt(np.maximum(squares - mean**2, 0))
        return Draws(
            {name: kept["parameters"][:, :, index] for index, name in enumerate(self.unknowns.names)},
            kept["log_likelihood"],
            kept["log_prior"],
            kept["acceptance_rate"],
            final,
            kept.get("population"),
            mean,
            sd,
            self.sampler.name,
            self.sampler.exact,
            settings,
            run.cpu_seconds,
            tuple(notes),
            interrupted,
            dict(self.unknowns.fixed),
            problem,
            self.plan.targets,
            run.pooled("entries"),
        )

    def verdict(self, result: Draws) -> Verdict:
        return judged(result)

    def _migrated_chain(self, index: int, header: Header, arrays: Arrays, done: int | None) -> Chain:
        """`done` counts the draws of the stages before this one, or is `None` after warm-up."""
        saved, own, rows = (
            header["chains"][index],
            under(f"chain{index}.", arrays),
            under(f"rows{index}.", arrays),
        )
        path, visited = (
            [own[f"path.{part}"] for part in range(saved["path"])],
            np.zeros((0, len(own["free"]))),
        )
        state = State(
            own["free"], own["factor"], 1, saved["log_prior"], saved["log_likelihood"], path, visited
        )
        if done is None:
            totals = {"sums": own["sums"]} if own["sums"].size else {}
            trace = Trace(len(rows.get("log_prior", ())), rows, totals, saved["cpu_seconds"])
        else:
            visited, leaps = rows.get("trace", visited), rows.get("leaps", np.zeros(0))
            state.visited = visited[:done]
            trace = Trace(len(leaps[done:]), {"visited": visited[done:], "leaps": leaps[done:]})
        rng = np.random.default_rng([*header["entropy"], index, saved["iteration"]])
        return Chain(state, rng, [trace] * bool(trace.n_draws))

    def migrated(self, header: Header, arrays: Arrays, entropy: list[int]) -> Run:
        saved = header["tuning"] | under("tuning.", arrays)
        stage = saved.pop("stage")
        warming = stage < len(self._lengths) and "rows0.parameters" not in arrays
        warmed = sum(self._lengths[:stage]) if warming else self.warmup
        chains = [
            self._migrated_chain(index, header, arrays, warmed if warming else None)
            for index in range(len(header["chains"]))
        ]
        run = Run(header["entropy"], Tuning(**saved), chains, warming, stage, warmed)
        Mismatch.check(
            {
                "chains": len(chains) == self.plan.chains,
                "thin": self.plan.thin in (None, run.tuning.thin),
                "states": all(bool(state.path) == self.states for state in run.states),
                "priors": all(map(self._has_prior, run.states)),
            }
        )
        Mismatch.check({"model or observations": all(map(self.sampler.is_possible, run.states))})
        return run

    def _has_prior(self, state: State) -> bool:
        same_length = len(state.free) == len(self.unknowns)
        return same_length and math.isclose(
            self.unknowns.log_prior(state.free), state.log_prior, abs_tol=1e-6
        )
