"""All that a fit needs in order to go on, as plain numbers and arrays.

There is no generator in it: each iteration's random numbers come from the seed, the chain and the iteration.
"""

from dataclasses import dataclass, field

import numpy as np


@dataclass
class Chain:
    index: int
    free: np.ndarray
    log_prior: float
    log_likelihood: float
    path: list[np.ndarray]  # a model's history (time, ...), or the arrays of a simulator's last state
    factor: np.ndarray  # a random-walk step is this matrix times standard normal draws
    iteration: int = 0
    accepted: float = 0.0  # since the last kept draw
    rejections: int = 0  # in a row
    noise: float = float("nan")  # the variance of the log-likelihood, as last measured
    cpu_seconds: float = 0.0  # after warm-up
    sums: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of kept occupancies, and their squares


@dataclass
class Tuning:
    """What the chains share. Warm-up changes it between stages; after that it is fixed."""

    method: str
    reason: str
    n_particles: int
    stage: int = 0
    noise: float = 0.0
    temperature: float = 1.0  # the log-likelihood is divided by it; it is 1 from the middle of warm-up on
    thin: int = 1
    leap_share: float = 0.0  # of proposals that are drawn independently, from the mixture of patches
    patch_centres: np.ndarray = field(default_factory=lambda: np.zeros(0))
    patch_factors: np.ndarray = field(default_factory=lambda: np.zeros(0))


Rows = dict[str, list[np.ndarray]]  # by name, blocks of rows to be joined


def extend(rows: Rows, more: Rows) -> Rows:
    return {name: rows.get(name, []) + more.get(name, []) for name in rows | more}


def joined(rows: Rows) -> dict[str, np.ndarray]:
    return {name: np.concatenate(blocks) for name, blocks in rows.items()}


@dataclass
class Fit:
    """`members` pairs each chain with what it has recorded, so that one assignment updates both."""

    entropy: list[int]
    tuning: Tuning
    members: list[tuple[Chain, Rows]]

    @property
    def chains(self) -> list[Chain]:
        return [chain for chain, _ in self.members]


def generator(entropy: list[int], *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key))
