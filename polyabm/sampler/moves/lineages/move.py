"""Lineage moves as a member of the mixture. A unit is one sweep."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from abm_models.runtime.archive import Arrays
from polyabm.sampler.moves.lineages.arrays import Forest, empty_forest, held_forest, set_weights, with_effort
from polyabm.sampler.moves.lineages.counts import add_rule
from polyabm.sampler.moves.lineages.effort import refocused
from polyabm.sampler.moves.lineages.guides import guided, likelihood_factors
from polyabm.sampler.moves.lineages.heard import heard_factors, listen
from polyabm.sampler.moves.lineages.mover import Forester, make_mixture
from polyabm.sampler.moves.lineages.sweep import BRIDGE, MOVES, SWAP_ROOT
from polyabm.sampler.moves.protocol import Conditions, Move, Mover, Position, Settings, Stage
from polyabm.sampler.target import Problem

_RATES = {"regrow": 1.0, "regraft": 0.6, "bridge": 0.25, "cross": 0.1, "root": 1.2, "swap_root": 0.15}
_MINOR_RATES = {"regrow": 0.1, "regraft": 0.02, "bridge": 0.02, "cross": 0.01}


class Lineages(Move):
    """Its settings steer proposals.

    They are the typical `rule` and `tallies` for the guides, the `effort` for each cell, and the factor by
    which the `offers` of each move are scaled.
    """

    name, purpose = "lineages", "they change whole family trees at once"
    knows = frozenset(
        [
            "sensors",
            "births",
            "deaths",
            "arrivals",
            "counts of actions",
            "detectors",
            "the Fermionic restriction",
            "a held start",
            "negative binomial or zero-inflated counts",
            "time",
        ]
    )
    tabled, refocuses = True, True

    def declines(self) -> str | None:
        if reason := super().declines():
            return reason
        stand_in = self.target.problem.stand_in
        return f"they need a table of the rule, but {stand_in.reason}" if stand_in else None

    @cached_property
    def typical_rule(self) -> np.ndarray:
        """(S, A): the probability of each action in the pilot runs."""
        problem = self.target.problem
        return problem.pilot.typical_rule(problem.table)[0]

    @cached_property
    def forest(self) -> Forest:
        """With no agents, and blank guides."""
        return empty_forest(self.target.problem, self.typical_rule)

    def first_settings(self, counts: np.ndarray) -> Settings:
        heard = {"occupancy": self.target.layout.split(counts)[0]} if self.target.hearing else {}
        return heard | {
            "rule": self.typical_rule,
            "tallies": self.target.problem.tallies.forms @ counts,
            "effort": np.ones((self.target.steps + 1, self.target.layout.n_states), dtype=np.float32),
            "offers": np.ones(len(MOVES)),
        }

    def _mixture(self, settings: Settings) -> np.ndarray:
        problem, sources = self.target.problem, self.target.problem.sources
        mixture = make_mixture(problem, _RATES, _MINOR_RATES)
        if mixture["longest"][BRIDGE] > 4:  # where long bridges are cheap, they are the best way to reroute
            mixture["rate"][BRIDGE], mixture["minor_rate"][BRIDGE] = 0.5, 0.1
        if sources.free.all() and np.all(np.diff(problem.tallies.forms.indptr) <= 1):
            mixture["rate"][SWAP_ROOT] /= (
                10  # no total holds the number of roots, so adding and removing will do
            )
        if len(sources.cells):  # roots keep pace with the agents around them
            efforts = settings["effort"].ravel()[sources.cells]
            mixture["rate"][SWAP_ROOT] *= np.average(efforts, weights=sources.mean + 1e-9)
        if self.target.hearing:  # they hold every line somewhat, though they pin none
            mixture["minor_rate"] = mixture["rate"]
        mixture["rate"] *= settings["offers"]
        mixture["minor_rate"] *= settings["offers"]
        return mixture

    def prepare(self, settings: Settings, conditions: Conditions) -> Callable[..., Mover]:
        problem, weights = self.target.problem, self.target.weights(conditions.free)
        factors = likelihood_factors(problem, weights, settings["tallies"])
        if self.target.hearing:
            factors[: problem.layout.n_cells] *= heard_factors(
                self.target, conditions.free, settings["occupancy"]
            )
        forest = with_effort(
            guided(problem, self.forest, weights, factors, settings["rule"]), settings["effort"]
        )
        forest = held_forest(forest) if conditions.held else forest
        if hearing := self.target.hearing:
            ears: dict[str, Any] = hearing.ears() | hearing.ears_at(self.target.settings[0])
            forest = replace(forest, **ears)
        return partial(LineageMover, problem, forest, self._mixture(settings), conditions.rate > 0)

    def retune(self, settings: Settings, total: Arrays, stage: Stage) -> tuple[Settings, float]:
        """New guides from what agents sensed; and moves that are seldom accepted are offered less."""
        effort, work = settings["effort"], float(total["work"])
        # The signs of knots are noisy, so they are a last resort.
        if stage.costly and (stage.slow or effort.min() < 1):
            spent = total["spent"].reshape(effort.shape)
            effort = refocused(
                self.target.problem, self.typical_rule, effort, stage.occupancy, stage.stakes, spent
            )
            work += np.sum(spent * (effort / settings["effort"] - 1), dtype=float)
        seen = total["rule"].reshape(self.target.steps, *self.typical_rule.shape) / np.float32(stage.n_draws)
        heard = {"occupancy": stage.occupancy.mean(axis=0)} if self.target.hearing else {}
        return heard | {
            "rule": (0.8 * seen + 0.2 * self.typical_rule).astype(np.float32),
            "tallies": total["tallies"] / stage.n_draws,
            "effort": effort,
            "offers": np.clip((total["accepted"] + 1) / (total["proposed"] + 1) / 0.1, 0.1, 1),
        }, work / float(total["units"])


class LineageMover(Mover):
    """In warm-up it is `watching`: it totals what agents sense, and where its work goes."""

    def __init__(self, problem: Problem, forest: Forest, mixture: np.ndarray, watching: bool) -> None:
        layout = problem.layout
        spent = np.zeros(layout.n_cells * watching, dtype=np.float32)
        self._forester = Forester(problem, replace(forest, spent=spent), mixture)
        self._rule = np.zeros(layout.n_acting * layout.n_actions * watching, dtype=np.float32)
        self._tallies = np.zeros(len(problem.tallies.lower) * watching)

    def load(self, position: Position, rng: np.random.Generator) -> None:
        self._forester.load(position.counts, rng)

    def reweigh(self, position: Position) -> None:
        set_weights(self._forester.forest, position.weights)
        if hearing := position.target.hearing:
            ears: dict[str, Any] = hearing.ears_at(position.setting)
            self._forester.forest = replace(self._forester.forest, **ears)

    def step(self, position: Position, rng: np.random.Generator, n_units: int) -> None:
        if position.target.hearing:
            listen(self._forester.forest)
        self._forester.sweep(rng, n_units)
        self._forester.store(position.counts)

    def watch(self) -> None:
        add_rule(self._forester.forest, self._rule)
        self._tallies += self._forester.forest.tallies["value"][: len(self._tallies)]

    def experience(self) -> dict[str, Any]:
        forest, mixture = self._forester.forest, self._forester.mixture
        found = {
            "work": forest.now["work"][0],
            "spent": forest.spent,
            "rule": self._rule,
            "tallies": self._tallies,
        }
        return found | {name: mixture[name] for name in ("proposed", "accepted")}
