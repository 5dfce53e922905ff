"""All the components, laid out in the lanes of their forms' graphs, over one list of distinct terms.

Components that are equal in everything share a lane.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import gammaln

from pf.filters.exact.components import Form
from pf.filters.exact.counting import distinct
from pf.filters.exact.factors import FactorList, Factors
from pf.filters.exact.graph import NOISE, ROOTS, RULE
from pf.filters.exact.reports import Reports
from pf.filters.exact.roots import Roots
from pf.filters.exact.rows import Rows, Rule
from pf.filters.exact.slopes import Colours
from pf.filters.exact.template import Template
from pf.kernels.forward import Trellis
from pf.kernels.lanes import WIDTH
from pf.kernels.products import EXPONENTIAL

LEFT_OUT = -1  # in place of a component's level


class Family:
    """A form's components, with what each has as the subject of each term. Equal ones make a unit."""

    def __init__(self, form: Form, roots: Roots, reports: Reports, rule: Rule) -> None:
        self.form, acts = form, len(form.quotas) > 1
        self.of_roots = roots.classes[:, form.states].transpose(1, 0, 2).reshape(len(form.states), -1)
        self.of_slots = np.array([list(map(reports.number, slots)) for slots in form.seen], dtype=np.int64)
        of_rule = rule.compiled.classes[form.states] * acts
        self.units, self.unit_of = distinct(np.hstack([self.of_roots, self.of_slots, of_rule]))

    def batches(self, levels: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """A level, and the units that run at it. Blocks are filled from the highest level down."""
        needed = np.full(len(self.units), LEFT_OUT)
        np.maximum.at(needed, self.unit_of, levels[self.form.components])
        order = np.argsort(-needed, kind="stable")[: np.count_nonzero(needed != LEFT_OUT)]
        given = needed[order[np.arange(len(order)) // WIDTH * WIDTH]]
        return [(level, order[given == level]) for level in np.unique(given).tolist()]


@dataclass(frozen=True, eq=False)
class Batch:
    trellis: Trellis
    offset: int  # of its nodes
    lanes: slice


@dataclass(frozen=True, eq=False)
class Assembly:
    """The inputs of its `factors` are the table, and then the logarithm of each action in each of `rows`."""

    batches: list[Batch]
    factors: Factors
    rows: Rows
    guards: np.ndarray  # terms that must weigh nothing
    copies: np.ndarray  # (lane,)
    lane_of: np.ndarray  # (component,), or -1
    levels: np.ndarray  # (component,): those at which they run
    n_inputs: int
    n_nodes: int
    room: int  # for the kernels to work in
    work: float  # roughly, the nanoseconds of a pass
    colours: list[Colours] = field(default_factory=list)  # one, once it has been needed
    spare: list[Any] = field(default_factory=list)  # working memory

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"spare": []}


class _RowList:
    """The distinct rows of the rule, over all graphs."""

    def __init__(self, rule: Rule) -> None:
        self._rule, self._numbers, self.parts = rule, dict[bytes, int](), list[Rows]()

    def numbers(self, template: Template, states: np.ndarray) -> np.ndarray:
        """(lane, row), given each lane's `states`."""
        rows, states = template.rows, states[:, template.row_states]
        row, flat = np.tile(np.arange(states.shape[1]), len(states)), states.ravel()
        sensed = (
            np.column_stack([0 * row + len(self.parts), row]) if rows.sensed is None else rows.sensed[row]
        )
        own = self._rule.compiled.classes[flat], rows.times[row] * self._rule.timed[flat]
        keys, known = np.column_stack([*own, sensed]).astype(float), len(self._numbers)
        first, which = distinct(keys)
        numbers = np.array(
            [self._numbers.setdefault(k.tobytes(), len(self._numbers)) for k in keys[first]], int
        )
        self.parts.append(rows.taken(row[first[numbers >= known]], flat[first[numbers >= known]]))
        return np.asarray(numbers[which].reshape(states.shape))


class _Laid:
    """Some units of a family on one graph. `keys` has each lane's own terms, and then the shared ones."""

    def __init__(self, family: Family, template: Template, units: np.ndarray, rows: _RowList) -> None:
        self._family, self._template = family, template
        self.width = WIDTH if len(units) > 1 else 1
        self.n_lanes = len(units) + -len(units) % self.width
        lanes = family.units[np.pad(units, (0, self.n_lanes - len(units)), "edge")]
        of_rows = rows.numbers(template, family.form.states[lanes])
        tables = [
            np.zeros((len(lanes), 1), dtype=int),
            family.of_roots[lanes],
            of_rows,
            family.of_slots[lanes],
        ]
        subjects, terms = np.hstack(tables), template.terms
        column = np.cumsum([0, *(table.shape[1] for table in tables)])[terms[:, 0]] + terms[:, 1]
        shared = (subjects == subjects[0]).all(axis=0)[column]
        self._order, self._n_own = np.argsort(shared, kind="stable"), int(np.count_nonzero(~shared))
        self.keys = np.vstack([np.tile(terms[~shared], (len(lanes), 1)), terms[shared]])
        self.keys[:, 1] = np.append(subjects[:, column[~shared]], subjects[0, column[shared]])
        lane_of = np.full(len(family.units), -1)
        lane_of[units] = np.arange(len(units))
        self._members = np.flatnonzero(lane_of[family.unit_of] >= 0)
        self.components, self.lane_of = (
            family.form.components[self._members],
            lane_of[family.unit_of][self._members],
        )

    def finished(self, places: np.ndarray) -> tuple[Trellis, np.ndarray]:
        """The trellis and its guards, given where each of the keys is among all terms."""
        template, states, numbers = self._template, self._family.form.states, np.argsort(self._order)
        own, shared = np.split(places.astype(np.int32), [self.n_lanes * self._n_own])
        guards = numbers[template.guards]
        of_own = own.reshape(self.n_lanes, -1)[:, guards[guards < self._n_own]]
        trellis = Trellis(
            self.width,
            self.n_lanes,
            template.layer_start,
            template.layer_time,
            template.node_start,
            template.edge_source,
            numbers[template.edge_term].astype(np.int32),
            self._n_own,
            own,
            shared,
            numbers[template.certain],
            *template.records(self._order, states.shape[1]),
            self.lane_of,
            states[self._members].ravel(),
        )
        return trellis, np.append(of_own, shared[guards[guards >= self._n_own] - self._n_own])


def _factors(
    keys: np.ndarray, roots: Roots, reports: Reports, table: np.ndarray, varying: np.ndarray
) -> Factors:
    factors, (kind, subject, number) = FactorList(len(keys), table, varying), keys[:, :3].T
    for source, own in ((roots, np.flatnonzero(kind == ROOTS)), (reports, np.flatnonzero(kind == NOISE))):
        source.add(factors, own, subject[own], number[own])
    counts, n_actions = keys[own := np.flatnonzero(kind == RULE), 2:], keys.shape[1] - 2
    factors.multiply(own, gammaln(counts.sum(axis=1) + 1) - gammaln(counts + 1).sum(axis=1))
    for action in range(n_actions):
        factors.add(own, EXPONENTIAL, len(table) + subject[own] * n_actions + action, counts[:, action])
    return factors.finished()


def assemble(
    families: Sequence[Family],
    levels: np.ndarray,
    template: Callable[[Form, int], Template],
    parts: tuple[Rule, Roots, Reports],
    inputs: tuple[np.ndarray, np.ndarray],
) -> Assembly:
    """At a level for each component. `inputs` are any table, and which of its entries vary."""
    rows, laid, given, lane_of = _RowList(parts[0]), list[_Laid](), levels.copy(), np.full(len(levels), -1)
    for family in families:
        for level, units in family.batches(levels):
            laid.append(_Laid(family, template(family.form, level), units, rows))
            given[laid[-1].components] = level
    keys = np.vstack([each.keys for each in laid])
    first, places = distinct(keys)
    factors = _factors(keys[first], *parts[1:], *inputs)
    batches, guards, offset, lane, room = [], [], 0, 0, 0
    work = 4.0 * len(first) + len(factors.products.power) + 25 * factors.size
    for each, own in zip(laid, np.split(places, np.cumsum([len(e.keys) for e in laid])), strict=False):
        trellis, guarded = each.finished(own)
        batches.append(Batch(trellis, offset, slice(lane, lane + each.n_lanes)))
        guards.append(guarded[factors.products.term_log_constant[guarded] > -np.inf])
        lane_of[each.components], lane = lane + each.lane_of, lane + each.n_lanes
        n_nodes, n_edges = len(trellis.node_start) - 1, len(trellis.edge_term)
        offset += -(-n_nodes * each.n_lanes // WIDTH) * WIDTH
        room = max(room, each.width * (2 * len(trellis.term_start) + n_nodes), n_edges + n_nodes)
        work += 2000 + len(own) + (1.5 * n_edges + 3 * n_nodes) * each.n_lanes / each.width
    copies, joined = np.bincount(lane_of[lane_of >= 0], minlength=lane).astype(float), Rows.joined(rows.parts)
    work += 20 * len(joined.states) * keys.shape[1]
    sizes = len(inputs[0]) + len(joined.states) * (keys.shape[1] - 2), offset, room, work
    return Assembly(
        batches, factors, joined, np.unique(np.concatenate(guards)), copies, lane_of, given, *sizes
    )
