"""The update of the parameters: what all chains share, and one chain's `Updater`."""

import contextlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from abm_models import ModelError
from abm_models.language.structure import action_probabilities
from abm_models.observations.noise import Noise
from abm_models.runtime.proposals import Walk
from polyabm.sampler.moves.protocol import Move, Position, Settings
from polyabm.sampler.parameters.blocks import Blocks
from polyabm.sampler.parameters.compiled import CompiledBlocks, learnt
from polyabm.sampler.parameters.curves import Curves
from polyabm.sampler.parameters.interpreted import InterpretedBlock, Sufficient
from polyabm.sampler.refusals import CHECKED, count
from polyabm.sampler.target import Target
from polyabm.sampler.target.situations import Panels, Situations
from polyabm.sampler.target.unknowns import ChangesShape, changes_shape, same_structure

_DISPERSAL = 50.0  # how far, in log-density, a chain's first parameters may fall below the reference
_CALL_WORK = 1000


class ParameterUpdate:
    """It is `needed` unless there are no parameters, or a move sees to them. Its parts are built on use."""

    def __init__(self, target: Target, moves: Sequence[Move]) -> None:
        self.target, self.tabled = target, any(move.tabled for move in moves)
        self.needed = len(target.unknowns) > 0 and not any(move.draws_exactly for move in moves)
        if self.needed and target.unknowns.effects:
            raise ModelError("hierarchical priors need an exact likelihood")
        # Whether the tables' weights are at hand in every draw, so that barred rows can be looked for.
        self.watches_table = moves[0].tabled and not target.problem.stand_in

    @cached_property
    def noises(self) -> dict[Noise, list[int]]:
        """The observations that have each noise with a parameter in it."""
        found: dict[Noise, list[int]] = {}
        for row, item in enumerate(self.target.observations):
            found.setdefault(item.noise, []).append(row)
        return {noise: rows for noise, rows in found.items() if noise.parameter_names}

    @cached_property
    def curves(self) -> Curves:
        return Curves(self.target.unknowns)

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.target, self.noises)

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        return self.blocks.arrays(self.curves)

    @cached_property
    def interpreted(self) -> InterpretedBlock | None:
        members = np.flatnonzero(self.blocks.interpreted)
        return InterpretedBlock(self.target, members, self.curves) if len(members) else None

    @cached_property
    def trusts_table(self) -> bool:
        """Whether only trial values, and no proof, say that the states which share a row behave alike."""
        if not self.tabled or self.target.problem.stand_in or not self.target.unknowns.of_model:
            return False
        rule, table = self.target.rule, self.target.problem.table
        readable = np.append(table.top, 0)[table.structure.form_of] > 0
        alike = np.array_equal(rule.constants, rule.constants[table.row_state[table.base]])
        return not (
            self.target.is_compiled and alike and np.all((table.stride > 0) >= (rule.reads & readable))
        )

    def situations(self, blocks: np.ndarray | None = None) -> Situations:
        """Empty statistics, at the first weights. Without compiled classes, the table's serve."""
        target = self.target
        if self.trusts_table and not target.is_compiled:
            classes, reads = target.problem.table.blocks()[1], target.problem.table.stride > 0
        else:
            classes, reads = target.rule.classes, target.rule.reads
        return target.situations(classes, reads, blocks)

    def learn(self, free: np.ndarray, walks: Sequence[Walk]) -> Settings:
        """From the draws (chain, draw, parameter) of a stage of warm-up."""
        draws = free[:, free.shape[1] // 5 :].reshape(-1, free.shape[2])
        return learnt(self.blocks.of_parameter, draws, [walk.factor for walk in walks])

    def dispersed(self, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Go towards a draw from the priors, as far as the trajectory allows, so that chains start apart."""
        target, unknowns, first = self.target, self.target.unknowns, self.target.first_free
        (situations := self.situations()).gather(counts)
        sufficient = Sufficient(target, situations, self.noises, counts)
        floor = sufficient.log_density(target.settings[0]) - _DISPERSAL
        offset = unknowns.free(unknowns.at(rng.uniform(0.1, 0.9, len(unknowns)))) - first
        for free in first + np.outer(0.5 ** np.arange(12), offset):
            with contextlib.suppress(ValueError):  # the model refuses these values
                setting = target.setting(free)
                if unknowns.log_prior(free) > -np.inf and sufficient.log_density(setting) > floor:
                    _ = self.tabled and target.weights_at(setting)
                    return free
        return first

    def check_structure(self, free: np.ndarray) -> None:
        """Refuse the run if these values have changed the model's outcomes or sensors."""
        target = self.target
        if not (target.unknowns.keep_shape or same_structure(target.settings[0][0], target.setting(free)[0])):
            raise changes_shape(target.unknowns.names, "states, outcomes or sensors")


class Updater:
    """One chain's working memory. It counts its `work`."""

    def __init__(self, update: ParameterUpdate, settings: Settings) -> None:
        self._update, self._target, blocks = update, update.target, update.blocks
        self._situations, self._work = update.situations(blocks.of_state + 1), 0.0
        self._compiled = CompiledBlocks(update.target, update.arrays, update.curves, settings)
        self._reweighs = self._target.sensing.varies and not self._target.is_compiled
        self._takes_panels = self._target.is_compiled

    @property
    def work(self) -> float:
        """All that it has done."""
        return self._work + float(self._compiled.terms.now["work"][0])

    def _sufficient(self, position: Position) -> Sufficient:
        return Sufficient(self._target, self._situations, self._update.noises, position.counts)

    def _tell(self, position: Position, n_refused: int) -> None:
        """The model itself says why the first was refused."""
        if CHECKED not in position.refusals:
            free, weights = self._compiled.terms.refused, self._situations.books.weights.copy()
            try:
                self._sufficient(position).log_density(self._target.setting(free))
                raise ModelError("the model's numbers overflow")
            except ValueError as error:
                position.refuse(error, free)
            self._situations.weigh(weights)
            n_refused -= 1
        if CHECKED in position.refusals:
            count(position.refusals, CHECKED, n=n_refused)

    def _check_table(self, position: Position) -> None:
        """Whether the states that share a row of the table still behave alike, wherever there is an agent."""
        table, occupancy = self._target.problem.table, self._target.layout.split(position.counts)[0]
        times, states = np.nonzero(occupancy[:-1])
        sensed = table.clipped(states, table.structure.sense(occupancy, times, states))
        actual = action_probabilities(
            position.setting[0], table.structure, states, sensed, times, lenient=True
        )
        if not np.allclose(
            actual, position.weights.rule[table.rows_of(states, sensed, times)], rtol=1e-7, atol=1e-12
        ):
            what = "which states behave alike, in a way that trial values did not show"
            raise changes_shape(self._target.unknowns.names, what)
        self._work += 8 * _CALL_WORK + 4 * len(states)

    def _interpret(self, walk: Walk, position: Position, rng: np.random.Generator, adapt: bool) -> None:
        assert self._update.interpreted
        sufficient, before = self._sufficient(position), walk.free
        self._update.interpreted.move(walk, position, sufficient, rng, adapt)
        self._work += sufficient.work
        if self._update.tabled and walk.free is not before and not self._target.is_compiled:
            try:  # the table has readings that the trajectory lacks, and the model may fail at those
                weights = self._target.weights_at(self._target.setting(walk.free))
            except ChangesShape:
                raise
            except ValueError as error:
                position.refuse(error, walk.free)
                walk.free = before
            else:
                position.free, position.weights = walk.free, weights
        position.free = walk.free

    def __call__(
        self, walk: Walk, position: Position, rng: np.random.Generator, adapt: bool, panels: Panels | None
    ) -> None:
        """Move the parameters, in both the walk and the position."""
        update, situations, compiled, before = self._update, self._situations, self._compiled, walk.free
        compiled.load(walk, situations.books)
        if self._reweighs:
            situations.weigh(self._target.sensing.weights(position.setting[0]))
        panels = panels if self._takes_panels else None
        situations.gather(position.counts, panels)
        if update.blocks.n_blocks:
            n_refused = compiled.move(walk, situations.books, position.counts, rng.random(), adapt)
            position.free = walk.free
            if n_refused:
                self._tell(position, n_refused)
        if update.interpreted:
            self._interpret(walk, position, rng, adapt)
            compiled.forget()
        if update.trusts_table and walk.free is not before:
            self._check_table(position)
        scanned = len(position.counts) // 6 if panels is None else len(panels.taken) // 4
        self._work += _CALL_WORK + scanned / 5 + int(situations.books.now["links"][0]) / 25
