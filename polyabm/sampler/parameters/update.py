"""The update of the parameters: what all chains share."""

import contextlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from abm_models.observations.noise import Noise
from abm_models.runtime.priors.forms import EFFECT
from abm_models.runtime.priors.weaving import Weave
from abm_models.runtime.proposals import Walk
from abm_models.support.parameters import split_name
from polyabm.sampler.moves.protocol import Move, Settings
from polyabm.sampler.parameters.blocks import Blocks
from polyabm.sampler.parameters.compiled import learnt
from polyabm.sampler.parameters.curves import Curves
from polyabm.sampler.parameters.interpreted import InterpretedBlock, Sufficient
from polyabm.sampler.parameters.shifts import shifts
from polyabm.sampler.target import Target
from polyabm.sampler.target.situations import Situations
from polyabm.sampler.target.unknowns import changes_shape, same_structure

_DISPERSAL = 50.0  # how far, in log-density, a chain's first parameters may fall below the reference
_FARTHEST = 50.0  # on the unconstrained scale, for a value that rounds onto a bound of its prior
_REFLECTS_BY_A_CLIFF = 0.5
_FEWEST_DRAWS = 30  # from which a spread is learnt


class ParameterUpdate:
    """It is `needed` unless there are no parameters, or a move sees to them. Its parts are built on use."""

    def __init__(self, target: Target, moves: Sequence[Move]) -> None:
        self.target, self.tabled = target, any(move.tabled for move in moves)
        self.needed = len(target.unknowns) > 0 and not any(
            m.draws_exactly or m.moves_parameters for m in moves
        )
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
        """The blocks if no parameter is held."""
        return Blocks(self.target, self.noises, np.ones(len(self.target.unknowns), dtype=bool))

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        return self.blocks.arrays(self.curves)

    @cached_property
    def _masks(self) -> list[np.ndarray]:
        """The parameters that move in each turn: the ordinary ones, and then each vector of effects."""
        unknowns = self.target.unknowns
        ordinary = ~np.isin(unknowns.names, list(unknowns.hyperparameters))
        fields = np.array([split_name(name)[0] for name in unknowns.names])
        varying = ordinary & (unknowns.forms["family"] == EFFECT) & (fields != np.array(unknowns.names))
        return [ordinary & ~varying, *(varying & (fields == field) for field in np.unique(fields[varying]))]

    @cached_property
    def turns(self) -> list[tuple[Blocks, dict[str, np.ndarray]]]:
        """The blocks of each turn, and their arrays."""
        if not self.target.unknowns.effects:
            return [(self.blocks, self.arrays)]
        found = [Blocks(self.target, self.noises, mask) for mask in self._masks]
        return [(blocks, blocks.arrays(self.curves)) for blocks in found if blocks.n_blocks]

    @cached_property
    def interpreted(self) -> InterpretedBlock | None:
        members = np.flatnonzero(self.blocks.interpreted & self._masks[0])
        return InterpretedBlock(self.target, members) if len(members) else None

    @cached_property
    def weave(self) -> Weave | None:
        """The moves of hierarchical priors. They also see to the effects that kernels cannot move."""
        unknowns, vectors = self.target.unknowns, [np.flatnonzero(mask) for mask in self._masks[1:]]
        if not unknowns.effects:
            return None
        singles = [
            index for entries in vectors for index in entries.tolist() if self.blocks.interpreted[index]
        ]
        return Weave(unknowns, unknowns.unread, singles, shifts(self.target, vectors))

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
        of_parameter = np.full(draws.shape[1], -1)
        for blocks, _ in self.turns:
            own = blocks.of_parameter >= 0
            of_parameter[own] = blocks.of_parameter[own] + of_parameter.max() + 1
        settings = learnt(of_parameter, draws, [walk.factor for walk in walks])
        if "reflects" in settings and any(getattr(walk, "refusals", None) for walk in walks):
            # A reflection fails beside values that the model refuses, where only the other steps move.
            settings["reflects"] = np.minimum(settings["reflects"], _REFLECTS_BY_A_CLIFF)
        if self.weave and len(draws) >= _FEWEST_DRAWS:
            settings["spread"] = np.where(
                np.ptp(draws, axis=0) > 0, draws.std(axis=0), self.weave.first_spread
            )
        return settings

    def dispersed(self, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Go towards a draw from the priors, as far as the trajectory allows, so that chains start apart."""
        target, unknowns, first = self.target, self.target.unknowns, self.target.first_free
        (situations := self.situations()).gather(counts)
        sufficient = Sufficient(target, situations, self.noises, counts)
        floor = sufficient.log_density(target.settings[0]) - _DISPERSAL
        with np.errstate(all="ignore"):
            offset = unknowns.free(unknowns.at(rng.uniform(0.1, 0.9, len(unknowns)))) - first
        offset = np.nan_to_num(offset, posinf=_FARTHEST, neginf=-_FARTHEST)
        for free in first + np.outer(0.5 ** np.arange(12), offset):
            with (
                contextlib.suppress(ValueError),
                np.errstate(all="ignore"),
            ):  # the model may refuse these values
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
