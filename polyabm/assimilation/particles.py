"""Particles: trajectories over one window, each a sparse row that follows the sampler's `Layout`.

They are kept in chains of equal size that never exchange particles, so that the chains can be compared.
Within a chain, relatives are neighbours, so that what they share shows as autocorrelation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from abm_models import InputError, Model
from abm_models.language.simulation import advance
from abm_models.language.starts import Source
from abm_models.language.structure import source_of, structure_of
from pf.kernels.stream import new_stream
from pf.kernels.weights import SYSTEMATIC, resample
from polyabm.sampler.target import Layout

Row = tuple[np.ndarray, np.ndarray]  # the positions and values of the counts that are not 0


def row_of(counts: np.ndarray) -> Row:
    positions = np.flatnonzero(counts != 0)
    return positions, counts[positions]


def stacked(rows: Sequence[Row], size: int) -> sparse.csr_array:
    positions, values = map(np.concatenate, zip(*rows, strict=True))
    ends = np.cumsum([0, *(len(row[0]) for row in rows)])
    return sparse.csr_array((values, positions, ends), shape=(len(rows), size))


def each_into(counts: np.ndarray, rows: sparse.csr_array) -> Iterator[int]:
    """Write each row in turn into the dense vector `counts`, and yield its number."""
    for number in range(rows.shape[0]):
        span = slice(rows.indptr[number], rows.indptr[number + 1])
        counts[:] = 0
        counts[rows.indices[span]] = rows.data[span]
        yield number


@dataclass(frozen=True, eq=False)
class Particles:
    """`counts` has a row for each particle, chain after chain. The layout's time 0 is the time `first`."""

    counts: sparse.csr_array
    layout: Layout
    first: int
    n_chains: int

    @classmethod
    def start(cls, model: Model, n_chains: int, n_particles: int, rng: np.random.Generator) -> "Particles":
        """Draws from the model's start."""
        structure = structure_of(model)
        size = structure.space.size
        source = source_of(model, structure.space, 0) or Source.empty(size)
        drawn = sparse.vstack([sparse.csr_array(source.draw(n_particles, rng)) for _ in range(n_chains)])
        counts = sparse.hstack([drawn, drawn], format="csr", dtype=np.int32)
        return cls(counts, Layout(0, size, len(structure.actions)), 0, n_chains)

    def __len__(self) -> int:
        return int(self.counts.shape[0])

    def chains(self) -> list[sparse.csr_array]:
        size = len(self) // self.n_chains
        return [self.counts[row : row + size] for row in range(0, len(self), size)]

    def with_chains(self, chains: Sequence[sparse.csr_array]) -> "Particles":
        return replace(self, counts=sparse.vstack(chains, format="csr"))

    def taken(self, rows: np.ndarray) -> "Particles":
        return replace(self, counts=self.counts[rows])

    def slid(self, model: Model, first: int, last: int, rng: np.random.Generator) -> "Particles":
        """Forget the times before `first`, and run the model on to `last`."""
        structure, layout, n = structure_of(model), self.layout, len(self)
        size, n_actions = layout.n_states, layout.n_actions
        skipped = (first - self.first) * size
        cells = [self.counts[:, skipped : layout.n_cells]]
        events = [self.counts[:, layout.n_cells + skipped * n_actions : layout.first_root]]
        roots = [cells[0][:, :size], self.counts[:, layout.first_root + skipped + size :]]
        now = cells[0][:, -size:].toarray()
        for time in range(self.first + layout.steps, last):
            arrivals = source_of(model, structure.space, time + 1)
            now, (rows, states, counts) = advance(model, structure, now, arrivals, rng, time)
            actor, action = np.nonzero(counts)
            where = rows[actor], states[actor] * n_actions + action
            events.append(sparse.csr_array((counts[actor, action], where), shape=(n, size * n_actions)))
            cells.append(sparse.csr_array(now))
            roots.append(cells[-1] - events[-1] @ structure.outcomes)
        joined = sparse.hstack(cells + events + roots, format="csr", dtype=np.int32)
        return Particles(joined, replace(layout, steps=last - first), first, self.n_chains)


def resample_chains(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows drawn by (chain, particle) weights, within each chain. One with no weight draws on the others."""
    stream, size, rows = new_stream(rng), weights.shape[1], []
    for chain, own in enumerate(weights):
        offset, pool = (chain * size, own) if own.any() else (0, weights.ravel())
        rows.append(offset + resample(pool / pool.sum(), size, SYSTEMATIC, stream))
    return np.concatenate(rows)


def borrowing(weights: np.ndarray) -> list[str]:
    """The warning that is due if `resample_chains` has to mix the chains."""
    if not (lost := int((~weights.any(axis=1)).sum())):
        return []
    return [
        f"In {lost} of {len(weights)} chains no particle fitted the observations, so they took copies from "
        "the others and are not independent. Use more particles or a longer lag."
    ]


def unexplained(last: int) -> InputError:
    """The error for observations that are possible, but out of every particle's reach."""
    return InputError(
        f"no particle could be made to fit the observations up to time {last}, though a trajectory may "
        "exist. Nothing was changed; check them, or start again with a longer lag, more particles or "
        "scheme='poisson'"
    )
