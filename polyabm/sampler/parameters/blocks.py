"""Which parameters kernels can move, and in which blocks: no factor of the density joins two blocks.

Holding some parameters still may split the others into many small blocks, such as one for each site's effect.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from abm_models.language.compiled.programs import Program
from abm_models.language.families import BERNOULLI, CLUMPED, INFLATED, ONE_OF, POISSON, SIZED
from abm_models.observations.noise import Limits, Noise
from polyabm.sampler.parameters import density
from polyabm.sampler.parameters.curves import Curves
from polyabm.sampler.target import Target
from polyabm.sampler.target.ears import FAMILIES
from polyabm.sampler.target.traced import dependence

_ROLES = ("detection", "dispersion", "background", "false_positive")


def _family(noise: Any, sampled: list[str]) -> int | None:
    """Its compiled form, if it has one."""
    if hasattr(noise, "original"):  # softened, within bounds that must not change with the parameters
        return _family(noise.original, sampled) if set(noise.parameter_names) <= set(sampled) else None
    if noise.count is None:
        return None
    if noise.family == "poisson":
        return density.POISSON if noise.background == 0 else density.POISSON_MEAN
    if noise.family == "false_positive":
        return density.ONE_TEST if noise.tested == 1 else None
    return FAMILIES.get(noise.family)


def _starts(blocks: np.ndarray, n_blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """The items that are in a block, in order of it, and where those of each block begin."""
    order = np.argsort(blocks, kind="stable")[np.count_nonzero(blocks < 0) :]
    return order, np.searchsorted(blocks[order], np.arange(n_blocks + 1))


def _joined(factors: np.ndarray) -> np.ndarray:
    """A label for each parameter, which those that share a factor have in common."""
    entries = sparse.csr_array(factors, dtype=np.int32)
    return np.asarray(connected_components(entries.T @ entries, directed=False)[1])


class Blocks:
    """`of_parameter` and `of_state` give each one's block, or -1 if it is held or no kernel moves it."""

    def __init__(self, target: Target, noises: Mapping[Noise, list[int]], moving: np.ndarray) -> None:
        self._target, self._noises, traced, n = target, noises, target.traced, len(target.unknowns)
        formulas, sensing, rule = traced.formulas, target.sensing, target.rule
        self._entries = np.zeros(len(formulas.constants), density.ENTRY)
        self._entries["most"] = np.inf
        of_entries = dependence(formulas.program, formulas.constants, n)
        of_states, of_weights = np.zeros((target.layout.n_states, n), dtype=bool), np.zeros(n, dtype=bool)
        if target.is_compiled:
            assert isinstance(rule.code, Program)
            of_states = dependence(rule.code, rule.constants, n)
            if sensing.formulas is not None:
                of_weights |= dependence(sensing.formulas.program, sensing.formulas.constants, n).any(axis=0)
                of_states[(rule.reads & (sensing.form_of >= 0)).any(axis=1)] |= of_weights
        self._roots, self._groups, self._clumps = self._read_sources()
        of_clumps = of_entries[np.array(list(self._clumps), dtype=int).reshape(-1, 5)[:, :3]].any(axis=1)
        of_groups = np.array([of_entries[list(group)].any(axis=0) for group in self._groups], bool).reshape(
            -1, n
        )
        of_noises, interpreted = self._read_noises(of_entries)
        parts = of_states, of_entries, of_groups, of_clumps, of_noises, of_weights[None]
        labels = _joined(factors := np.vstack(parts))
        self.of_parameter, self.interpreted = np.full(n, -1), np.isin(labels, labels[interpreted])
        factors &= (moved := moving & ~self.interpreted)
        self.of_parameter[moved] = np.unique(_joined(factors)[moved], return_inverse=True)[1]
        self.n_blocks = int(self.of_parameter.max()) + 1
        blocks = np.where(factors.any(axis=1), self.of_parameter[factors.argmax(axis=1)], -1)
        self.of_state, self._of_entry, self._of_group, self._of_clump, self._of_noise, self._of_weights = (
            np.split(blocks, np.cumsum(list(map(len, parts[:-1]))))
        )
        self._stale = np.flatnonzero((self._of_entry < 0) & of_entries[:, ~self.interpreted].any(axis=1))

    def _read_sources(self) -> tuple[np.ndarray, list[tuple[int, ...]], dict[tuple[int, ...], list[int]]]:
        """The roots whose odds vary, and the distinct sets of entries that must sum to 1.

        Then the positions of the clumped roots, under the first five fields of their `CLUMP`.
        """
        target, layout, entries = self._target, self._target.layout, self._entries
        roots, groups, clumps = [np.zeros(0, density.ROOT)], set[tuple[int, ...]](), defaultdict(list)
        for time, arguments in target.traced.of_sources.items():
            source, which = target.sources.by_time[time], arguments[0]
            family, group, first = source.family, source.group, layout.first_root + time * layout.n_states
            coin, states = family == BERNOULLI, np.flatnonzero(np.isin(family, (BERNOULLI, POISSON, ONE_OF)))
            np.add.at(entries["fixed_b"], which[coin], 1)
            np.add.at(entries["fixed_c"], which[family == POISSON], 1)
            entries["most"][which[coin]] = 1
            roots.append(np.zeros(len(states), density.ROOT))
            roots[-1]["position"] = first + states
            roots[-1]["entry"], roots[-1]["coin"] = which[states], coin[states]
            order, starts = _starts(group, group.max() + 1)
            groups |= {tuple(each.tolist()) for each in np.split(which[order], starts[1:-1]) if len(each)}
            for state in np.flatnonzero(np.isin(family, CLUMPED) & (source.value > 0)).tolist():
                kind = int(family[state] in SIZED), int(family[state] in INFLATED)
                clumps[(*arguments[:, state].tolist(), *kind)].append(first + state)
        return np.concatenate(roots), sorted(groups), clumps

    def _read_noises(self, of_entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters in each noise; and those that are in the model or a noise that is not compiled."""
        target, unknowns, of_names = self._target, self._target.unknowns, self._target.traced.of_names
        untraced = np.isin(unknowns.names, list(unknowns.of_model)) & (not target.is_compiled)
        of_noises, interpreted = np.zeros((len(self._noises), len(unknowns)), dtype=bool), untraced.copy()
        own = np.isin(unknowns.names, target.observations.arguments.plain)
        for row, noise in zip(of_noises, self._noises, strict=True):
            names = noise.parameter_names
            row[:] = of_entries[[of_names[name] for name in names if name in of_names]].any(axis=0)
            if _family(noise, unknowns.names) is None or any(name not in of_names for name in names):
                interpreted |= row
            if any(name not in of_names for name in names):  # such as an untraced rate times an effort
                interpreted |= own
        return of_noises, interpreted | (target.hearing.parameters[1] if target.hearing else False)

    def _noise_records(self, order: np.ndarray) -> tuple[np.ndarray, list[int], list[float]]:
        """The noises in this order, their observations, and the numbers that they use as further entries."""
        target, items = self._target, list(self._noises.items())
        records, rows, numbers = np.zeros(len(order), density.NOISE), list[int](), dict[float, int]()
        for record, (noise, own) in zip(records, (items[index] for index in order), strict=True):
            plain: Any = getattr(noise, "original", noise)
            least, most = plain.support(target.settings[0][1]) if plain is not noise else (0, np.inf)
            record["family"], record["count"] = _family(noise, target.unknowns.names) or 0, plain.count
            record["least"], record["most"], record["power"] = (
                least,
                min(most, 2**62),
                getattr(noise, "power", 1),
            )
            record["first"], record["end"] = len(rows), len(rows) + len(own)
            rows += own
            for role in _ROLES:
                if not isinstance(value := getattr(plain, role, 0.0), str):
                    record[role] = len(self._entries) + numbers.setdefault(value, len(numbers))
                    continue
                record[role] = target.traced.of_names[value]
                if Limits.top(plain.kind(role)) == 1:
                    self._entries["most"][record[role]] = 1
        return records, rows, list(numbers)

    def arrays(self, curves: Curves) -> dict[str, np.ndarray]:
        """The fields of `Terms` that all chains begin with."""
        target, blocks = self._target, np.zeros(self.n_blocks + 1, density.BLOCK)
        members, blocks["members"] = _starts(self.of_parameter, self.n_blocks)
        listed, blocks["entries"] = _starts(self._of_entry, self.n_blocks)
        group_order, blocks["groups"] = _starts(self._of_group, self.n_blocks)
        noise_order, blocks["noises"] = _starts(self._of_noise, self.n_blocks)
        clump_order, blocks["clumps"] = _starts(self._of_clump, self.n_blocks)
        clumps, kinds, positions = np.zeros(len(clump_order), density.CLUMP), list(self._clumps), list[int]()
        for place, kind in enumerate(kinds[index] for index in clump_order):
            clumps[place] = (*kind, len(positions), len(positions) + len(self._clumps[kind]), 0, 0)
            positions += self._clumps[kind]
        blocks["weighs"] = np.arange(len(blocks)) == self._of_weights
        groups = [self._groups[index] for index in group_order]
        noises, rows, numbers = self._noise_records(noise_order)
        entries = np.concatenate([self._entries, np.zeros(len(numbers), density.ENTRY)])
        entries["value"] = [*target.traced.first, *numbers]
        counted = target.counted[np.array(rows, int)]
        return {
            "blocks": blocks,
            "members": members,
            "parameters": curves.forms,
            "entries": entries,
            "listed": listed,
            "group_starts": np.cumsum([0, *map(len, groups)]),
            "grouped": np.array([entry for group in groups for entry in group], dtype=np.int64),
            "roots": self._roots,
            "stale": self._stale,
            "clumps": clumps,
            "clump_positions": np.array(positions, dtype=np.int64),
            "clump_counts": np.zeros(len(positions), dtype=np.int32),
            "noises": noises,
            "count_starts": counted.indptr.astype(np.int32),
            "count_positions": counted.indices.astype(np.int64),
            "count_weights": counted.data.astype(np.int32),
            "true": np.zeros(len(rows), dtype=np.int32),
        }
