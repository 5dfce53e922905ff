"""The update of the parameters, as one chain runs it."""

import numpy as np

from abm_models import ModelError
from abm_models.language.structure import action_probabilities
from abm_models.runtime.priors.weaving import Climb, Weave
from abm_models.runtime.proposals import Walk
from polyabm.sampler.moves.protocol import Position, Settings
from polyabm.sampler.parameters import steps
from polyabm.sampler.parameters.blocks import Blocks
from polyabm.sampler.parameters.compiled import CompiledBlocks
from polyabm.sampler.parameters.interpreted import Sufficient
from polyabm.sampler.parameters.update import ParameterUpdate
from polyabm.sampler.refusals import CHECKED, count
from polyabm.sampler.target.situations import Panels, Situations
from polyabm.sampler.target.unknowns import ChangesShape, changes_shape

_CALL_WORK, _TRY_WORK = 1000, 600  # in Python: of a turn, and of each point that a weave tries


class Updater:
    """One chain's working memory. It counts its `work`."""

    def __init__(self, update: ParameterUpdate, settings: Settings) -> None:
        self._update, self._target, self._work = update, update.target, 0.0
        self._turns, first = list[tuple[CompiledBlocks, Situations]](), 0
        for blocks, arrays in update.turns:
            self._turns.append(self._made(blocks, arrays, settings, first))
            first += blocks.n_blocks
        # This one has the statistics for whatever is moved in Python.
        self._whole = self._made(update.blocks, update.arrays, {}, 0) if update.weave else self._turns[0]
        self._spread = settings.get("spread", update.weave.first_spread if update.weave else np.zeros(0))
        self._reweighs = self._target.sensing.varies and not self._target.is_compiled
        self._takes_panels = self._target.is_compiled

    def _made(
        self, blocks: Blocks, arrays: dict[str, np.ndarray], settings: Settings, first: int
    ) -> tuple[CompiledBlocks, Situations]:
        compiled = CompiledBlocks(self._target, arrays, self._update.curves, settings, first)
        return compiled, self._update.situations(blocks.of_state + 1)

    @property
    def work(self) -> float:
        """All that it has done."""
        parts = self._turns + [self._whole] * bool(self._update.weave)
        return self._work + sum(float(compiled.terms.now["work"][0]) for compiled, _ in parts)

    def _sufficient(self, situations: Situations, position: Position) -> Sufficient:
        return Sufficient(self._target, situations, self._update.noises, position.counts)

    def _tell(self, compiled: CompiledBlocks, situations: Situations, position: Position) -> None:
        """Count the kernels' refusals. The model itself says why the first was refused."""
        if not (n_refused := int(compiled.terms.now["refused"][0])):
            return
        if CHECKED not in position.refusals:
            free, weights = compiled.terms.refused, situations.books.weights.copy()
            try:
                self._sufficient(situations, position).log_density(self._target.setting(free))
                raise ModelError("the model's numbers overflow")
            except ValueError as error:
                position.refuse(error, free)
            situations.weigh(weights)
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

    def _gather(
        self, turn: tuple[CompiledBlocks, Situations], walk: Walk, position: Position, panels: Panels | None
    ) -> None:
        compiled, situations = turn
        compiled.load(walk, situations.books)
        if self._reweighs:
            situations.weigh(self._target.sensing.weights(position.setting[0]))
        situations.gather(position.counts, panels)
        scanned = len(position.counts) // 6 if panels is None else len(panels.taken) // 4
        self._work += _CALL_WORK + scanned / 5 + int(situations.books.now["links"][0]) / 25

    def _settle(self, walk: Walk, position: Position) -> None:
        """Take the position to where Python has moved the walk, if the tables can follow."""
        if self._update.tabled and walk.free is not position.free and not self._target.is_compiled:
            try:  # the table has readings that the trajectory lacks, and the model may fail at those
                weights = self._target.weights_at(self._target.setting(walk.free))
            except ChangesShape:
                raise
            except ValueError as error:
                position.refuse(error, walk.free)
                walk.free = position.free
            else:
                position.free, position.weights = walk.free, weights
        position.free = walk.free
        self._whole[0].forget()

    def _weave(self, weave: Weave, walk: Walk, position: Position, rng: np.random.Generator) -> None:
        (compiled, situations), log_prior = self._whole, self._target.unknowns.log_prior
        sufficient = self._sufficient(situations, position) if self._update.blocks.interpreted.any() else None
        steps.read_counts(compiled.terms, position.counts)

        def log_density(free: np.ndarray) -> float:
            self._work += _TRY_WORK
            if (prior := log_prior(free)) == -np.inf:
                return prior
            if sufficient:
                return prior + sufficient.at(free, position)
            return prior + float(steps.log_likelihood(compiled.terms, situations.books, free))

        position.free = free = weave.recentred(walk.free, self._spread, rng)
        walk.free = weave.swept(free, Climb(log_density, free), self._spread, rng)
        self._work += sufficient.work if sufficient else 0
        self._tell(compiled, situations, position)
        self._settle(walk, position)

    def __call__(
        self, walk: Walk, position: Position, rng: np.random.Generator, adapt: bool, panels: Panels | None
    ) -> None:
        """Move the parameters, in both the walk and the position."""
        update, before, panels = self._update, walk.free, panels if self._takes_panels else None
        for compiled, situations in self._turns:
            self._gather((compiled, situations), walk, position, panels)
            if len(compiled.terms.members):
                refused = compiled.move(walk, situations.books, position.counts, rng.random(), adapt)
                position.free = walk.free
                if refused:
                    self._tell(compiled, situations, position)
        if update.weave:
            self._gather(self._whole, walk, position, panels)
        if update.interpreted:
            sufficient = self._sufficient(self._whole[1], position)
            update.interpreted.move(walk, position, sufficient, rng, adapt)
            self._work += sufficient.work
            self._settle(walk, position)
        if update.weave:
            self._weave(update.weave, walk, position, rng)
        if update.trusts_table and walk.free is not before:
            self._check_table(position)
