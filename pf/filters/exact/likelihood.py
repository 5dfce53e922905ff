"""The likelihood at any parameter values, to within a bound on what the caps on counts leave out.

Each component has a level, which sets its cap. Levels come from the data, and rise only where a pass shows
that they must: never from a prior.

A graph also leaves out what has no chance at any of some trial values. Each pass checks that this still
holds. Where it does not, the pass runs on looser graphs, which leave out only what no value can allow.
"""

import math
import threading
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from abm_models import Model, Observations
from abm_models.language.compiled.rule import compiled_rule
from abm_models.language.compiled.sensing import sensing_of
from abm_models.language.structure import structure_of
from abm_models.observations.quotas import with_quotas
from pf.filters.exact.assembly import LEFT_OUT, Assembly, Family, assemble
from pf.filters.exact.components import Components, Form, check_structure
from pf.filters.exact.counting import Outgrown, TooLarge
from pf.filters.exact.inputs import Inputs, model_at
from pf.filters.exact.passes import Pass
from pf.filters.exact.reports import Reports
from pf.filters.exact.roots import Roots
from pf.filters.exact.rows import Rule, Valued
from pf.filters.exact.slopes import Colours
from pf.filters.exact.template import Template, template_of

TOLERANCE = 1e-8  # of the log-likelihood
_FIRST_CAP, _GROWTH, _HIGHEST = 6, 1.4, 40  # of the caps, from level to level
_MOST_WORK = 3e7  # for one pass
_SPARE_WORK, _SPARE_RATIO = 4e6, 30  # what a pass may take, at values that need higher caps than it was given
_MOST_FAILURES, _KEPT = 4, 12
_lock = threading.RLock()


def cap_at(level: int) -> int:
    return math.ceil(_FIRST_CAP * _GROWTH**level)


class _Graphs:
    """The forms, tight or loose, and the graphs that have been built for them."""

    def __init__(self, owner: "Likelihood", loose: bool) -> None:
        self._owner, self._loose, self._reports = owner, loose, Reports(owner.inputs.entry)
        forms, self.reason = owner.components.forms([] if loose else owner.named_at_trials())
        self.families = [Family(form, owner.roots, self._reports, owner.rule) for form in forms]
        self._templates: dict[tuple[Form, int], Template | str] = {}
        self._assemblies: dict[bytes, Assembly] = {}

    def template(self, form: Form, level: int) -> Template:
        key, owner = (form, level * form.has_caps), self._owner
        if key not in self._templates:
            cap = cap_at(level) if form.has_caps else math.inf
            try:
                self._templates[key] = template_of(
                    form, cap, owner.rule, owner.valued, self._loose, owner.fermionic
                )
            except TooLarge as error:
                self._templates[key] = str(error)
        if isinstance(found := self._templates[key], str):
            raise TooLarge(found)
        return found

    def assembly(self, levels: np.ndarray) -> Assembly:
        if (found := self._assemblies.get(key := levels.tobytes())) is not None:
            return found
        owner = self._owner
        with _lock:
            if key not in self._assemblies:
                parts, inputs = (owner.rule, owner.roots, self._reports), (owner.first, owner.inputs.varying)
                kept = dict(list(self._assemblies.items())[1 - _KEPT :])
                self._assemblies = kept | {key: assemble(self.families, levels, self.template, parts, inputs)}
            return self._assemblies[key]


class Likelihood:
    """Of the observations, as a function of the values of the parameters `names`.

    `trials` (trial, name) are legal values, of which the model has the first. `levels` are the least that the
    data allow. A component that is too large has the level `LEFT_OUT`, and then `reason` says why. Making one
    raises `TooLarge` if all are.
    """

    def __init__(
        self,
        model: Model,
        observations: Observations,
        steps: int,
        names: Sequence[str] = (),
        trials: Any = None,
        fermionic: bool = False,
        rule: Callable[[], Rule] | None = None,
    ) -> None:
        if observations.detectors:
            raise TooLarge("a detector with real weights has no graph of counts")
        check_structure(structure_of(model), steps)
        self.model, self.names, self.fermionic = model, list(names), fermionic
        self._trials = np.array([[]] if trials is None else trials, dtype=float)
        self.observations = with_quotas(observations, [model])
        self.rule = (
            rule() if rule else Rule(compiled_rule(model, names, steps), sensing_of(model, names, steps))
        )
        self.inputs = Inputs(model, self.observations, steps, names, self._trials)
        self.is_compiled = self.inputs.formulas is not None and (self.rule.is_compiled or not steps)
        self.inputs.fill(first := np.empty(self.inputs.size), self._trials[0], model)
        self.first, self.roots = first, Roots(self.inputs.sources, self.inputs.of_sources)
        self.components = Components(self.rule, self.inputs.sources, self.observations, steps)
        self.valued = [self._valued(values) for values in self._trials]
        self._log_constant = -self.inputs.sources[0].log_chance_of_totals()
        self._tight = _Graphs(self, loose=False)
        self.reason, self.levels = self._tight.reason, self._least_levels()
        self.levels = self._affordable(self.levels)

    def named_at_trials(self) -> list[dict[str, float]]:
        """The parameters that the observations name, at the first trial and the last."""
        return [
            self.observations.parameters(self.model_at(values), dict(zip(self.names, values, strict=True)))
            for values in self._trials[:: max(len(self._trials) - 1, 1)]
        ]

    @cached_property
    def observed(self) -> np.ndarray:
        """The components that have observations."""
        return np.unique(self.components.of_observation)

    def model_at(self, values: np.ndarray) -> Model:
        return model_at(self.model, self.names, values)

    def _least_levels(self) -> np.ndarray:
        levels = np.full(len(self.components), LEFT_OUT)
        for form in (family.form for family in self._tight.families):
            seen = (form.supports[..., 0] / form.weights.max(axis=1).clip(min=1)).max(axis=1, initial=0)
            needed = np.maximum(1.2 * (seen - form.n_bounded) + 3, _FIRST_CAP) / _FIRST_CAP
            levels[form.components] = np.ceil(np.log(needed) / math.log(_GROWTH)) * form.has_caps
        return levels

    def _affordable(self, levels: np.ndarray) -> np.ndarray:
        """The levels, less the components whose graphs are too large. After a few, no more are tried."""
        levels, failures = levels.copy(), 0
        for family in self._tight.families:
            own = family.form.components
            for level in np.unique(levels[own][levels[own] != LEFT_OUT]).tolist():
                try:
                    if failures >= _MOST_FAILURES:
                        raise TooLarge(self.reason)
                    found = self._tight.template(family.form, level)
                except TooLarge as error:
                    self.reason, failures = self.reason or str(error), failures + 1
                    levels[own[levels[own] >= level]] = LEFT_OUT
                    break
                if found.barred_row is not None:
                    found.rows.refuse(self.model, found.barred_row)
        if (levels == LEFT_OUT).all():
            raise TooLarge(self.reason or "no agent is ever present")
        if self._tight.assembly(levels).work > _MOST_WORK:
            raise TooLarge("the components together have too many joint states")
        return levels

    @cached_property
    def _loose(self) -> _Graphs:
        return _Graphs(self, loose=True)

    def _valued(self, values: np.ndarray) -> Valued:
        sensing, model = self.rule.sensing, None if self.is_compiled else self.model_at(values)
        weights = sensing.formulas.table(values) if sensing.formulas else None
        if weights is None:
            weights = sensing.weights(model or self.model_at(values) if sensing.varies else self.model)
        return Valued(values, weights, model)

    def _fill(self, assembly: Assembly, values: np.ndarray, inputs: np.ndarray) -> None:
        size, at = self.inputs.size, self._valued(values)
        self.inputs.fill(inputs, values, at.model)
        if size < len(inputs):
            inputs[size:] = assembly.rows.logs(at).ravel()

    def _inputs(self, assembly: Assembly, values: np.ndarray) -> np.ndarray:
        self._fill(assembly, values, inputs := np.empty(assembly.n_inputs))
        return inputs

    def _pass(self, assembly: Assembly, values: np.ndarray) -> Pass:
        found = Pass(assembly, values, partial(self._fill, assembly, values), self._log_constant)
        if math.isnan(found.inputs[first := found.inputs.argmin()]):
            row = (int(first) - self.inputs.size) // self.rule.possible.shape[1]
            found.barred = partial(self._refuse, assembly, values, row)
        return found

    def _refuse(self, assembly: Assembly, values: np.ndarray, row: int) -> None:
        assembly.rows.refuse(self.model_at(values), row)

    def work(self, levels: np.ndarray) -> float:
        """Roughly, the nanoseconds of a pass."""
        return self._tight.assembly(levels).work + 20 * self.inputs.size + (4e4 if self.is_compiled else 4e5)

    def slope_work(self, levels: np.ndarray) -> float:
        """The same for a pass with its `changes`."""
        owners = self._colours(assembly := self._tight.assembly(levels)).owners
        nudging = 25 * np.count_nonzero(owners >= 0) + (0 if self.is_compiled else 4e5) * len(owners)
        return float(self.work(levels) + assembly.work + nudging + 2e4)

    def within(self, values: np.ndarray, levels: np.ndarray) -> Pass:
        """The pass within the caps of some levels.

        A model's refusal raises `ValueError`, and values that no graph can be made to hold `Outgrown`.
        """
        try:
            return self._pass(self._tight.assembly(levels), values)
        except Outgrown as outgrown:
            try:
                with _lock:
                    loose = self._loose
                return self._pass(loose.assembly(levels), values)
            except TooLarge:
                raise outgrown from None

    def settled(self, found: Pass, levels: np.ndarray, needed: float = -math.inf, scale: float = 1.0) -> Pass:
        """From a pass at these levels, one with no doubt, or one that is surely below what is `needed`.

        All caps rise together, so that few graphs serve all values. They stop where a pass would cost far
        more than the first, times `scale`, and then the doubt remains.
        """
        most = scale * max(_SPARE_WORK, _SPARE_RATIO * found.assembly.work)
        for rise in (1, *range(2, _HIGHEST - levels.max(), 2)):
            if found.doubt <= TOLERANCE or found.upper < needed or 2 * found.assembly.work > most:
                break
            try:
                found = self.within(
                    found.values, np.where(self._capped & (levels >= 0), levels + rise, levels)
                )
            except TooLarge:
                break
        return found

    @cached_property
    def _capped(self) -> np.ndarray:
        forms = [family.form for family in self._tight.families if family.form.has_caps]
        return np.isin(np.arange(len(self.components)), [c for form in forms for c in form.components])

    def raised(self, found: Pass, drop: bool = False) -> np.ndarray | None:
        """The next levels for the components that a pass leaves in doubt; `None` if it leaves none.

        This raises `TooLarge` if one would be, unless it may `drop` it.
        """
        (within, beyond), levels = found.by_component(), found.assembly.levels
        doubted = beyond > within + math.log(TOLERANCE / len(levels))
        if not doubted.any() or found.upper == -math.inf:
            return None
        levels = levels + doubted + (beyond > within)
        if levels.max() > _HIGHEST:
            raise TooLarge("the counts may run to millions")
        if drop:
            return self._affordable(levels)
        if self._tight.assembly(levels).work > _MOST_WORK:
            raise TooLarge("the components together have too many joint states")
        return levels

    def at(self, values: Any = (), levels: np.ndarray | None = None) -> Pass:
        """A pass with no doubt, at whatever caps that takes. This raises `TooLarge` if there are none."""
        found = self.within(
            values := np.array(values, dtype=float), self.levels if levels is None else levels
        )
        while (higher := self.raised(found)) is not None:
            found = self.within(values, higher)
        return found

    def _colours(self, assembly: Assembly) -> Colours:
        if not assembly.colours:
            assembly.colours[:] = [Colours.of(partial(self._inputs, assembly), self._trials[[0, -1]])]
        return assembly.colours[0]

    def changes(self, found: Pass, nudged: np.ndarray) -> np.ndarray:
        """To first order, the change in the log-likelihood as each parameter alone goes to a value nearby."""
        colours, rows = self._colours(found.assembly), found.assembly.rows
        given = np.where(colours.members, nudged, found.values), found.by_input(), found.inputs
        if self.is_compiled and self.inputs.formulas and rows.sensed is not None:
            return colours.compiled_changes(self.inputs.formulas, rows, *given)
        return colours.changes(partial(self._inputs, found.assembly), *given)
