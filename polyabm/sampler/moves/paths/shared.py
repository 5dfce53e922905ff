"""What all chains read, and none changes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from abm_models.language.compiled.programs import Program
from abm_models.language.compiled.rule import CompiledRule
from abm_models.language.compiled.sensing import Sensing
from abm_models.support.records import pack
from polyabm.sampler.moves.paths.arrays import Evidence, Roster, Wiring
from polyabm.sampler.moves.paths.evidence import Tables, lay_out_evidence
from polyabm.sampler.moves.paths.programs import possible_actions
from polyabm.sampler.moves.paths.roster import lay_out_roster, slots_by_quota
from polyabm.sampler.moves.paths.wiring import lay_out_wiring
from polyabm.sampler.target import Target


@dataclass(frozen=True, eq=False)
class Shared:
    """A target, laid out for what `rule` says of its states."""

    rule: CompiledRule
    roster: Roster
    wiring: Wiring
    evidence: Evidence
    tables: Tables
    own_caps: np.ndarray  # records: the position of a Poisson root and its slots, unless the tables cap it

    def fits(self, rule: CompiledRule) -> bool:
        """Whether a rule at other parameters has the same code for each state, and keeps each class alike."""
        classes, constants = self.rule.classes, rule.constants
        leaders = np.unique(classes, return_index=True)[1][classes]
        same_code = rule.code == self.rule.code and np.array_equal(constants[:, 0], self.rule.constants[:, 0])
        return bool(same_code and np.array_equal(constants, constants[leaders]))


def presumed_rule(target: Target) -> CompiledRule:
    """The rule with the classes that it has at every trial value, if its parameters cannot be traced.

    That proves nothing of other values, so a mover checks each.
    """
    rule = target.rule
    if rule.symbolic or not isinstance(rule.code, Program):
        return rule
    tried = (rule.at(model) for model, _ in target.settings[1:])
    constants = [rule.constants, *(each.constants for each in tried if each.code == rule.code)]
    return replace(rule, constants=np.hstack(constants), symbolic=True)


def _sensing(target: Target, capped: bool) -> Sensing:
    """The rule's table reads a count that passes its end as its last."""
    if not capped or not target.problem.open_ended.any():
        return target.sensing
    problem = target.problem
    return replace(target.sensing, caps=np.where(problem.open_ended, problem.table.top, target.sensing.caps))


def lay_out(target: Target, rule: CompiledRule, capped: bool) -> Shared:
    """With `capped`, paths keep within the caps of the dense tables, which other moves read."""
    sources, most = target.sources, slots_by_quota(target, capped)
    roster = lay_out_roster(target, possible_actions(rule), most)
    evidence, tables = lay_out_evidence(target, roster, capped)
    wiring = lay_out_wiring(roster, rule, _sensing(target, capped), evidence.tallied)
    unbounded = np.flatnonzero(np.isinf(sources.quota_upper[sources.quota]) & (not capped))
    caps = pack(position=roster.first_root + sources.cells[unbounded], slots=most[sources.quota[unbounded]])
    return Shared(rule, roster, wiring, evidence, tables, caps)


class Layouts:
    """The `usual` layout, and one that presumes nothing, which is built if some parameters need it."""

    def __init__(self, target: Target, capped: bool) -> None:
        self.target, self._capped = target, capped
        self.usual = lay_out(target, presumed_rule(target), capped)

    @cached_property
    def _cautious(self) -> Shared:
        return lay_out(self.target, self.target.rule, self._capped)

    def fitting(self, rule: CompiledRule) -> Shared:
        """For the rule at some parameters."""
        return self.usual if self.usual.rule is self.target.rule or self.usual.fits(rule) else self._cautious
