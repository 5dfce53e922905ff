"""The constraints that touch a window of cells, as a CP-SAT model.

To repair a trajectory, the counts outside the window are held at their values. To prove a conflict they are
set free, the sampler's own caps are lifted, and each observation can be switched off. That relaxes the whole
problem, so if it has no solution, neither has the whole.
"""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from abm_models.support.interrupts import call_native, check_stop
from abm_models.support.solvers import cp_sat
from polyabm.sampler.compiler import continuity, quotas
from polyabm.sampler.target import Problem
from polyabm.sampler.target.tallies import NO_TABLE

cp_model = cp_sat()


class _OutOfTime(Exception):
    pass


class Window:
    """With `counts`, a repair of them; with `None`, the relaxation."""

    def __init__(
        self, problem: Problem, cells: np.ndarray, counts: np.ndarray | None, deadline: float
    ) -> None:
        self._problem, self._counts, self._deadline = problem, counts, deadline
        self._free = cells[problem.layout.cell_of(np.arange(problem.layout.size))]
        self._model = cp_model.CpModel()
        self._variables: dict[int, Any] = {}
        self._switches: dict[int, Any] = {}
        self._huge = int(max(1e6, 100 * problem.support[0].max(initial=0)))
        self._lower, self._upper = problem.lower, problem.upper
        if counts is None:
            self._lower = np.zeros_like(problem.lower)
            self._upper = np.minimum(problem.model_upper, self._huge).astype(np.int64)
        try:
            self._add_equalities(continuity(problem), None)
            self._add_equalities(*quotas(problem))
            self._add_rule(cells)
            self._add_observations() if counts is None else self._add_tallies()
        except _OutOfTime:
            self._deadline = -np.inf

    def _count(self, position: int) -> Any:
        if self._counts is not None and not self._free[position]:
            return int(self._counts[position])
        if position not in self._variables:
            lower, upper = int(self._lower[position]), int(self._upper[position])
            if lower == upper == 0 and self._counts is None:
                return 0
            variable = self._variables[position] = self._model.new_int_var(lower, upper, "")
            if self._counts is not None:
                self._model.add_hint(variable, min(max(int(self._counts[position]), lower), upper))
        return self._variables[position]

    def _form(self, matrix: sparse.csr_array, row: int, shift: int = 0) -> Any:
        check_stop()
        if time.monotonic() > self._deadline:
            raise _OutOfTime
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        terms = [self._count(position + shift) for position in matrix.indices[span].tolist()]
        return cp_model.LinearExpr.weighted_sum(terms, matrix.data[span].tolist())

    def _touched(self, matrix: sparse.csr_array) -> list[int]:
        return np.flatnonzero(abs(matrix) @ self._free).tolist()

    def _add_equalities(self, matrix: sparse.csr_array, constants: np.ndarray | None) -> None:
        for row in self._touched(matrix):
            value = 0 if constants is None else int(constants[row])
            self._model.add_linear_constraint(self._form(matrix, row), value, value)

    def _domain(self, lower: int, upper: int, possible: np.ndarray | None) -> Any:
        """The values from `lower` to `upper`, less those that a mask, which starts at `lower`, rules out."""
        if possible is None or possible.all():
            return cp_model.Domain(lower, upper)
        values = cp_model.Domain.from_values((lower + np.flatnonzero(possible)).tolist())
        return values.union_with(cp_model.Domain(lower + len(possible), upper))

    def _add_tallies(self) -> None:
        tallies = self._problem.tallies
        for row in self._touched(tallies.forms):
            lower, upper, offset = (int(part[row]) for part in (tallies.lower, tallies.upper, tallies.offset))
            table = self._problem.weights.likelihood[offset + lower : offset + upper + 1]
            domain = self._domain(lower, upper, None if offset == NO_TABLE else np.isfinite(table))
            self._model.add_linear_expression_in_domain(self._form(tallies.forms, row), domain)

    def _add_observations(self) -> None:
        problem = self._problem
        empty = np.flatnonzero(np.diff(problem.counted.indptr) == 0).tolist()
        for row in self._touched(problem.counted) + empty:
            noise, (lower, upper) = problem.observations[row].noise, problem.support[:, row]
            lower, upper, possible = int(lower), int(min(upper, 2**50)), None
            if noise.function is not None:
                reach = problem.counted[[row]] @ problem.upper.astype(float)
                possible = np.isfinite(noise.log_likelihood(np.arange(min(int(reach[0]), 1000) + 1)))
            elif noise.never_reports and (noise.count or noise.lower):
                upper = -1
            switch = self._switches[row] = self._model.new_bool_var("")
            form, domain = self._form(problem.counted, row), self._domain(lower, upper, possible)
            self._model.add_linear_expression_in_domain(form, domain).only_enforce_if(switch)

    def _reading(self, form: int, first_cell: int, known: dict[tuple[int, int], Any]) -> Any:
        if (form, first_cell) not in known:
            top = int(self._problem.table.top[form])
            known[form, first_cell] = self._model.new_int_var(0, top, "")
            count = self._form(self._problem.structure.forms, form, first_cell)
            self._model.add_min_equality(known[form, first_cell], [count, top])
        return known[form, first_cell]

    def _add_rule(self, cells: np.ndarray) -> None:
        """An action that is taken needs a row of the rule in which it is possible."""
        problem, layout, table = self._problem, self._problem.layout, self._problem.table
        allowed = problem.allowed if self._counts is None else problem.weights.rule > 0
        starts, block_of = table.blocks()
        ends, form_of = np.append(starts[1:], len(allowed)), problem.structure.form_of
        limited = np.logical_or.reduceat(~allowed, starts)[block_of] & (layout.split(self._upper)[1] > 0)
        inside = cells[: layout.n_acting].reshape(layout.steps, layout.n_states, 1)
        if self._counts is None:
            open_ended = (np.append(problem.open_ended, False)[form_of] & (table.stride > 0)).any(axis=1)
            limited &= inside & ~open_ended[:, None]
        else:
            limited &= inside | (layout.split(self._counts)[1] > 0)
        known: dict[tuple[int, int], Any] = {}
        for t, state, action in np.argwhere(limited).tolist():
            check_stop()
            sensors = np.flatnonzero(table.stride[state])
            readings = [self._reading(int(form_of[state, k]), t * layout.n_states, known) for k in sensors]
            row = cp_model.LinearExpr.weighted_sum(readings, table.stride[state, sensors].tolist())
            first = table.first_rows(state, t)
            end = first + table.pace[state] if table.pace[state] else ends[block_of[state]]
            rows = cp_model.Domain.from_values(np.flatnonzero(allowed[first:end, action]).tolist())
            taken = self._model.new_bool_var("")
            event = self._count(layout.n_cells + (t * layout.n_states + state) * layout.n_actions + action)
            self._model.add(event == 0).only_enforce_if(~taken)
            self._model.add_linear_expression_in_domain(row, rows).only_enforce_if(taken)

    def _solve(self, model: Any, effort: float, seed: int) -> tuple[Any, Any]:
        solver = cp_model.CpSolver()
        if (seconds := self._deadline - time.monotonic()) <= 0:
            return cp_model.UNKNOWN, solver
        # One worker, and a budget in the solver's own units, make the outcome repeatable.
        solver.parameters.num_workers, solver.parameters.random_seed = 1, seed
        solver.parameters.max_time_in_seconds, solver.parameters.max_deterministic_time = seconds, effort
        solver.parameters.catch_sigint_signal = False
        status = call_native(lambda: solver.solve(model), solver.stop_search)
        if status == cp_model.MODEL_INVALID:
            raise RuntimeError(f"CP-SAT refused its model: {model.validate()}")
        return status, solver

    def repair(self, effort: float, seed: int) -> np.ndarray | bool:
        """Feasible counts; or else True if this window provably has none, and False if the effort ran out."""
        status, solver = self._solve(self._model, effort, seed)
        if self._counts is None or status not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
            return bool(status == cp_model.INFEASIBLE)
        repaired = self._counts.copy()
        repaired[list(self._variables)] = [solver.value(variable) for variable in self._variables.values()]
        return repaired

    def _status(self, rows: Sequence[int], effort: float) -> Any:
        """Solve with just these observations. Fixing their switches lets presolve do most of the work."""
        model, wanted = self._model.clone(), set(rows)
        for row, switch in self._switches.items():
            model.add(model.get_bool_var_from_proto_index(switch.index) == int(row in wanted))
        return self._solve(model, effort, 0)[0]

    def _core(self, effort: float) -> list[int]:
        """The observations that the solver's proof of a conflict used, or all if it cannot say in time."""
        model = self._model.clone()
        model.add_assumptions([model.get_bool_var_from_proto_index(s.index) for s in self._switches.values()])
        status, solver = self._solve(model, effort, 0)
        if status != cp_model.INFEASIBLE:
            return list(self._switches)
        needed = set(solver.sufficient_assumptions_for_infeasibility())
        return [row for row, switch in self._switches.items() if switch.index in needed]

    def conflict(self, effort: float) -> list[int] | bool:
        """A small set of observations that cannot all hold; else True if all can, and False if undecided."""
        if (status := self._status(list(self._switches), effort)) != cp_model.INFEASIBLE:
            return bool(status != cp_model.UNKNOWN)
        core = self._core(effort)
        waiting = [core]
        while waiting and time.monotonic() < self._deadline:  # drop a stretch, or else try each half of it
            stretch = waiting.pop()
            rest = sorted(set(core) - set(stretch))
            if self._status(rest, effort) == cp_model.INFEASIBLE:
                core = rest
            elif len(stretch) > 1:
                waiting += [stretch[: len(stretch) // 2], stretch[len(stretch) // 2 :]]
        return sorted(core)
