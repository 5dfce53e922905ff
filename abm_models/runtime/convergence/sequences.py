"""Operations on sequences of draws that the diagnostics share.

Arrays here are (quantity, sequence, draw), with each sequence contiguous in memory.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.special import ndtri

MIN_DRAWS = 4  # for each chain: two halves, each with a variance


def split(chains: np.ndarray) -> np.ndarray:
    """Each chain as two sequences, first halves then second halves. An odd middle draw is left out."""
    half = chains.shape[-1] // 2
    return np.concatenate([chains[..., :half], chains[..., -half:]], axis=-2)


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ascending levels, and each value's place among them. Counts, the usual case, need no sorting."""
    low, high = values.min(), values.max()
    if high - low < values.size and np.array_equal(values, np.rint(values)):
        return np.arange(int(high - low) + 1) + low, (values - low).astype(np.intp)
    return np.unique(values, return_inverse=True)


def _scores(counts: np.ndarray) -> np.ndarray:
    """Blom's normal score for each level, given how often each occurs. Ties share their mean rank."""
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (counts.sum() + 1 / 4))


def normal_scores(sequences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each quantity's pooled ranks on a normal scale: of its values, and of distances from the median."""
    plain, folded = np.empty(sequences.shape), np.empty(sequences.shape)
    for index, quantity in enumerate(sequences):
        levels, places = _distinct(quantity.ravel())
        counts = np.bincount(places, minlength=len(levels))
        middle = np.searchsorted(np.cumsum(counts), [(places.size - 1) // 2, places.size // 2], side="right")
        _, fold = np.unique(np.abs(levels - levels[middle].mean()), return_inverse=True)
        plain[index].flat = _scores(counts)[places]
        folded[index].flat = _scores(np.bincount(fold, weights=counts))[fold][places]
    return plain, folded


@dataclass(frozen=True)
class Moments:
    """The variances and lagged products of some sequences, each computed once."""

    values: np.ndarray

    @property
    def length(self) -> int:
        return self.values.shape[-1]

    @property
    def size(self) -> int:
        """The number of draws of each quantity."""
        return self.values.shape[-2] * self.length

    @cached_property
    def _centring(self) -> tuple[np.ndarray, np.ndarray]:
        # Measured from its first draw, a constant sequence is exactly zero, however its mean would round.
        first = self.values[..., :1].astype(float)
        shifted = self.values - first
        offsets = shifted.mean(axis=-1, keepdims=True)
        shifted -= offsets
        return shifted, (first - first[:, :1] + offsets)[..., 0]

    @property
    def centred(self) -> np.ndarray:
        """The draws less their own sequence's mean."""
        return self._centring[0]

    @cached_property
    def within(self) -> np.ndarray:
        """W: the mean of the sequences' variances."""
        squares = np.einsum("qsd,qsd->q", self.centred, self.centred)
        return squares / (self.size - self.values.shape[-2])

    @cached_property
    def pooled(self) -> np.ndarray:
        """var⁺ = (n − 1) W / n + B / n, or NaN for a quantity that is constant."""
        pooled = self.within * (self.length - 1) / self.length + self._centring[1].var(axis=-1, ddof=1)
        return np.where(pooled > 0, pooled, np.nan)

    @cached_property
    def lagged(self) -> np.ndarray:
        """(quantity, lag): the sum of centred products at each lag, averaged over sequences."""
        padded = fft.next_fast_len(2 * self.length, real=True)
        spectrum = fft.rfft(self.centred, padded)
        power = (spectrum.real**2 + spectrum.imag**2).mean(axis=-2)
        return fft.irfft(power, padded)[:, : self.length]
