"""A fit, as a kernel for the runner: its stages of warm-up, and what it keeps of each draw."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from abm_models.runtime.archive import Arrays, Header, under
from abm_models.runtime.checkpoint import Mismatch
from abm_models.runtime.convergence import Verdict
from abm_models.runtime.kernel import Chain, Kernel, Path, Plan, Run, Spread, Step, Trace, walk
from abm_models.runtime.proposals import pooled_shapes
from abm_models.runtime.search import most_different, plausible
from abm_models.support.limits import check_limit
from pf.filters.flows.simulated import SimulatorProblem
from pf.filters.flows.survey import SurveyedProblem
from pf.filters.particles import each
from pf.filters.pilots import AS_ASKED
from pf.mcmc.draws import Draws, judged
from pf.mcmc.samplers import Marginal, Sampler, State, Tuning
from pf.mcmc.walker import FitWalker

_STAGE_ENDS = (0.1, 0.25, 0.5, 0.8, 1.0)  # shares of warm-up
_HEAT = (1, 1, 0.5)  # the power of the hottest temperature in the first stages
_POOLED_STAGE = 2  # from this stage on, the chains share the shape of their proposals
_STRAGGLING = 30.0  # in log-density, behind the best chain
_MOST_TRIED, _SCOUTS, _CLIMB = 300, 8, 20  # draws from the priors; those followed; steps for each parameter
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


def _without_stragglers(run: Run) -> Run:
    """A chain that began where the fit is hopeless takes after the best one. The search looks there again."""
    heights = [state.log_likelihood + state.log_prior for state in run.states]
    best, lowest = run.chains[int(np.argmax(heights))], max(heights) - _STRAGGLING * run.tuning.temperature
    chains = [
        c if height > lowest else copy.deepcopy(best) for c, height in zip(run.chains, heights, strict=True)
    ]
    return replace(run, chains=chains)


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
        if self.states and isinstance(problem, SimulatorProblem):
            each_draw += 24 * problem.n_times * len(problem.names)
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
        return tuning, spread(
            partial(self.sampler.start, tuning), list(enumerate(rng.spawn(self.plan.chains)))
        )

    def stage_length(self, run: Run) -> int:
        return self._lengths[run.stage] if run.stage < len(self._lengths) else 0

    def stepper(self, run: Run) -> Step:
        return partial(FitWalker, self.sampler, run.tuning, run.warming, self.states)

    def retune(
        self, run: Run, rng: np.random.Generator, spread: Spread, cut: bool
    ) -> tuple[Tuning, list[State]]:
        stage = run.stage + 1
        last = cut or stage == len(self._lengths)
        tuning = replace(run.tuning, temperature=1.0 if last else self._temperature(stage))
        if stage == _POOLED_STAGE and self.sampler.pools:
            run = _without_stragglers(run)
        tuning, states = self.reshaped(run, self.sampler.retune(tuning, run, rng, spread, last), last)
        if last and self.plan.thin is None and stage >= _POOLED_STAGE:
            n_visited = min(len(state.visited) for state in states)
            traces = [state.visited[n_visited * 4 // 5 : n_visited] for state in states]
            tuning = replace(tuning, thin=_thinning(traces))
        return tuning, [replace(state, visited=state.visited[:0]) if last else state for state in states]

    def reshaped(self, run: Run, tuning: Tuning, last: bool) -> tuple[Tuning, list[State]]:
        """Fit the proposals to where the chains have been."""
        stage, sampler, states = run.stage + 1, self.sampler, []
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
        return tuning, states

    def features(self, rows: Arrays) -> np.ndarray | None:
        if "parameters" not in rows:
            return None
        found = [self.unknowns.free(rows["parameters"].T).T.reshape(len(rows["parameters"]), -1)]
        if "population" in rows and not self.sampler.pools:  # a filter sums over the histories' modes
            found.append(rows["population"].reshape(len(found[0]), -1))
        return np.hstack(found)

    def log_likelihood(self, state: State) -> float:
        return float(self.sampler.log_weights(state, np.ones(1))[0])

    def _climbed(self, tuning: Tuning, task: tuple[State, np.random.Generator]) -> State:
        """Up to the nearest peak, without the leaps that would take a scout straight to the chains."""
        sampler = copy.copy(self.sampler)
        sampler.lenient, alone = True, Tuning(tuning.method, tuning.reason, tuning.n_particles, tuning.noise)
        walk(partial(FitWalker, sampler, alone, True, False), *task, _CLIMB * (1 + len(self.unknowns)))
        return task[0]

    def scouts(self, run: Run, rng: np.random.Generator, spread: Spread) -> list[State] | None:
        if not len(self.unknowns) and self.sampler.pools:
            return None
        n_tried = min(max(run.n_draws * run.tuning.thin // 10, 20), _MOST_TRIED)
        if not (
            drawn := [
                s for s in spread(partial(self.sampler.from_prior, run.tuning), rng.spawn(n_tried)) if s
            ]
        ):
            return []
        likely = [
            drawn[i] for i in np.unique(plausible(np.array([s.log_likelihood for s in drawn]), 100, rng))
        ]
        likely.sort(key=lambda state: -state.log_likelihood)
        places = [state.free if len(state.free) else state.path[0].ravel() for state in likely]
        chosen = [likely[index] for index in most_different(np.array(places, dtype=float), _SCOUTS)]
        return spread(
            partial(self._climbed, run.tuning), list(zip(chosen, rng.spawn(len(chosen)), strict=True))
        )

    def explorer(self, run: Run) -> Step:
        sampler = copy.copy(self.sampler)
        sampler.lenient = True
        return partial(FitWalker, sampler, run.tuning, False, self.states)

    def path(self, tuning: Tuning) -> Path:
        return _PriorPath(self, tuning)

    def step_seconds(self, tuning: Tuning) -> float:
        particles = tuning.n_particles if self.sampler.pools else 20
        size = self.problem.particle_bytes + self.problem.model_bytes
        return self.problem.n_times * (6e-5 + 2e-9 * particles * size) * (self.plan.thin or 1)

    def _described(self, run: Run) -> tuple[dict[str, Any], list[str]]:
        """The settings that warm-up left, and notes on them."""
        tuning, notes = run.tuning, [*self.notes, *run.notes]
        settings: dict[str, Any] = {"warmup": run.warmed, "thin": tuning.thin, **run.figures}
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
        series: dict[str, np.ndarray] = {}
        if self.states and isinstance(problem, SimulatorProblem):
            arrays = (kept[f"final{index}"] for index in range(len(kept)))
            final = each(lambda _: next(arrays), problem.example) if problem.plain else None
            named = zip(problem.names, np.moveaxis(kept["series"], -1, 0), strict=True)
            series = {name: values for name, values in named if np.isfinite(values).all()}
            if lost := [name for name in problem.names if name not in series]:
                notes.append(f"These series are not kept, as some draws lack them: {', '.join(lost)}.")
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
            run.warnings,
            series,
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
        problem = self.problem
        if self.states and isinstance(problem, SimulatorProblem) and (path or not problem.plain):
            path.append(np.full((problem.n_times, len(problem.names)), np.nan))  # it kept no series
            if "parameters" in rows:
                rows["series"] = np.repeat(path[-1][None], len(rows["parameters"]), axis=0)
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


class _Rung(Fitting):
    """One rung of a ladder. All rungs must keep one filter, since its estimates are part of their target."""

    def retune(
        self, run: Run, rng: np.random.Generator, spread: Spread, cut: bool
    ) -> tuple[Tuning, list[State]]:
        return self.reshaped(run, run.tuning, cut)


class _PriorPath(Path):
    def __init__(self, fitting: Fitting, tuning: Tuning) -> None:
        self._fitting, self._sampler = fitting, fitting.sampler
        self._tuning = Tuning(
            tuning.method, tuning.reason, tuning.n_particles, tuning.noise, thin=fitting.plan.thin or 1
        )

    def rung(self, power: float) -> Kernel:
        sampler = copy.copy(self._sampler)
        sampler.lenient, sampler.power = power < 1, power
        return _Rung(sampler, self._fitting.plan, 1, self._fitting.states and power == 1)

    def first_tuning(self, rung: Kernel, states: Sequence[State]) -> Tuning:
        return self._tuning

    def draw(self, rng: np.random.Generator, n: int) -> list[State | None]:
        return [self._sampler.heated_draw(self._tuning, rng) for _ in range(n)]

    def log_weights(self, place: State, powers: np.ndarray) -> np.ndarray:
        return self._sampler.log_weights(place, powers)
