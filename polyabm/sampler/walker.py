"""One chain of the sampler, and what it keeps of each draw."""

import numpy as np

from abm_models.runtime.kernel import Trace, Walker
from polyabm.sampler.mixture import Makers, Mixture, State, Tuning
from polyabm.sampler.parameters import ParameterUpdate
from polyabm.sampler.quantities import TOTALS, Quantities
from polyabm.sampler.scouts import Place
from polyabm.sampler.target import Target


class SampleWalker(Walker):
    def __init__(
        self,
        target: Target,
        update: ParameterUpdate,
        quantities: Quantities,
        tuning: Tuning,
        makers: Makers,
        warming: bool,
        state: State,
        n_draws: int,
    ) -> None:
        self._mixture = Mixture(target, update, tuning, makers, state, warming)
        self._position, self._quantities, self._warming = self._mixture.position, quantities, warming
        self._rows, self._free, self._kept = quantities.blank(n_draws), list[np.ndarray](), list[np.ndarray]()
        self._extras = quantities.extras(state, warming)

    @property
    def place(self) -> Place:
        return self._position.counts.copy(), self._position.free

    @place.setter
    def place(self, place: Place) -> None:
        self._mixture.go(*place)

    def advance(self, rng: np.random.Generator, draw: int) -> None:
        self._mixture.advance(rng, draw)

    def record(self) -> None:
        self._quantities.record(self._position.counts, self._rows, len(self._free))
        self._extras.record(self._position, self._mixture.log_likelihoods)
        self._free.append(self._position.free)
        if self._quantities.keep_trajectories and not self._warming:
            self._kept.append(self._position.rows)

    def close(self) -> Trace:
        rows, n_draws, unknowns = self._rows, len(self._free), self._position.target.unknowns
        free, totals = (
            np.reshape(self._free, (n_draws, len(unknowns))),
            {name: rows.pop(name) for name in TOTALS},
        )
        rows["parameters"] = unknowns.values(free.T).T.reshape(free.shape)
        if self._kept:
            rows |= {
                "trajectory": np.vstack(self._kept),
                "trajectory_size": np.array(list(map(len, self._kept))),
            }
        if self._warming:
            rows |= {
                "batch_mean": totals["sums"][None, ..., 0] / np.float32(n_draws),
                "batch_size": np.array([n_draws]),
            }
        rows |= self._extras.rows()
        return Trace(n_draws, rows, self._mixture.close() | ({} if self._warming else totals))
