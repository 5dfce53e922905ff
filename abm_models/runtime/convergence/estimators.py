"""Convergence statistics, for many quantities at once.

Two families. The Gelman-Rubin statistic, variogram autocorrelation and its effective sample size (ESS) are
those of Tang and Malleson (2022, appendix A), except that the sum of autocorrelations starts at lag 1. The
rank-normalised R-hat, bulk and tail ESS and Monte Carlo errors are those of Vehtari, Gelman, Simpson,
Carpenter and Bürkner (2021), and equal ArviZ's. All split each chain in two, and every ESS is a total over
the chains. They depart from ArviZ on a constant quantity, which gets NaN and not the number of draws.

Working arrays are (quantity, sequence, draw), with each sequence contiguous in memory.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.special import ndtri

from abm_models.support.errors import InputError

ESTIMATES = ("mean", "sd", "q5", "median", "q95")
STATISTICS = ("mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "r_hat", "gelman_rubin", "ess_variogram")
MIN_DRAWS = 4  # for each chain: two halves, each with a variance
_BLOCK = 1 << 17  # values handled at once, so that the working arrays stay in cache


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


def scale_reduction(moments: Moments) -> np.ndarray:
    """√(var⁺ / W): infinite where every sequence is constant but they differ."""
    with np.errstate(divide="ignore"):
        return np.sqrt(moments.pooled / moments.within)


def variogram_autocorrelation(moments: Moments) -> np.ndarray:
    """(quantity, lag): 1 − V / (2 var⁺), where V is the mean squared difference of draws a lag apart."""
    squares = (moments.centred**2).mean(axis=-2)
    heads = np.cumsum(squares, axis=-1)[:, ::-1]
    tails = np.cumsum(squares[:, ::-1], axis=-1)[:, ::-1]
    variogram = (heads + tails - 2 * moments.lagged) / np.arange(moments.length, 0, -1)
    return 1 - variogram / (2 * moments.pooled[:, None])


def variogram_ess(moments: Moments) -> np.ndarray:
    """The paper's ESS, which sums autocorrelations up to the first that is not positive."""
    correlation = variogram_autocorrelation(moments)[:, 1:]
    leading = np.logical_and.accumulate(correlation > 0, axis=-1)
    return moments.size / (1 + 2 * (correlation * leading).sum(axis=-1))


def geyer_ess(moments: Moments) -> np.ndarray:
    """The ESS of a mean, by Geyer's initial monotone sequence of sums of autocorrelations in pairs."""
    correlation = 1 - (moments.within[:, None] - moments.lagged / moments.length) / moments.pooled[:, None]
    correlation[:, 0] = 1
    n_pairs = max((moments.length - 1) // 2, 1)
    even = correlation[:, : 2 * n_pairs : 2]
    pairs = even + correlation[:, 1 : 2 * n_pairs : 2]
    leading = np.logical_and.accumulate(pairs > 0, axis=-1)
    leading[:, -1] = False
    time = 2 * (np.minimum.accumulate(pairs, axis=-1) * leading).sum(axis=-1) - 1
    # The even term of the pair that ends the sum steadies the estimate for antithetic chains.
    end = np.arange(len(pairs)), leading.sum(axis=-1)
    time += np.where((even[end] > 0) | (pairs[end] >= 0), even[end], 0)
    ess = moments.size / np.maximum(time, 1 / np.log10(moments.size))
    return np.where(np.isnan(moments.pooled), np.nan, ess)


def _derived_ess(sequences: np.ndarray) -> np.ndarray:
    """The ESS of a function of a quantity. A constant function carries no error, so all draws count."""
    moments = Moments(sequences)
    return np.nan_to_num(geyer_ess(moments), nan=moments.size)


def _statistics(chains: np.ndarray, estimates: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    halves = split(chains)
    raw = Moments(halves)
    plain, folded = map(Moments, normal_scores(halves))
    lower, upper = (_derived_ess(halves <= estimates[name][:, None, None]) for name in ("q5", "q95"))
    squares = (chains - estimates["mean"][:, None, None]) ** 2
    variance_error = squares.var(axis=(1, 2)) / _derived_ess(split(squares))
    return {
        "mcse_mean": estimates["sd"] / np.sqrt(geyer_ess(raw)),
        "mcse_sd": np.sqrt(variance_error / (4 * squares.mean(axis=(1, 2)))),
        "ess_bulk": geyer_ess(plain),
        "ess_tail": np.minimum(lower, upper),
        "r_hat": np.fmax(scale_reduction(plain), scale_reduction(folded)),
        "gelman_rubin": scale_reduction(raw),
        "ess_variogram": variogram_ess(raw),
    }


def _estimates(chains: np.ndarray) -> dict[str, np.ndarray]:
    pooled = np.sort(chains.reshape(len(chains), -1), axis=-1)
    last = pooled.shape[1] - 1
    shifted = pooled - pooled[:, :1]
    estimates = {
        "mean": pooled[:, 0] + shifted.mean(axis=-1),
        "sd": shifted.std(axis=-1, ddof=1) if last else np.full(len(chains), np.nan),
    }
    for name, share in (("q5", 0.05), ("median", 0.5), ("q95", 0.95)):
        below, weight = divmod(share * last, 1)
        low, high = pooled[:, int(below)], pooled[:, min(int(below) + 1, last)]
        estimates[name] = low + weight * (high - low)
    return estimates


def by_quantity(draws: np.ndarray) -> np.ndarray:
    """(chain, draw, ...) as (quantity, chain, draw), without copying."""
    draws = np.asarray(draws)
    if draws.ndim < 2 or 0 in draws.shape[:2] or draws.dtype.kind not in "biuf":
        raise InputError(
            f"draws must be numbers with shape (chain, draw, ...), not {draws.dtype} with shape {draws.shape}"
        )
    return np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)


def measure(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Every estimate and convergence statistic of (chain, draw, ...) draws, each shaped like one draw.

    The statistics are NaN for a quantity that is constant or not finite, and with under four draws a chain.
    """
    quantities = by_quantity(draws)
    n_quantities, n_chains, n_draws = quantities.shape
    result = {name: np.full(n_quantities, np.nan) for name in ESTIMATES + STATISTICS}
    step = max(_BLOCK // (n_chains * n_draws), 1)
    for start in range(0, n_quantities, step):
        chains = np.ascontiguousarray(quantities[start : start + step], dtype=float)
        finite = np.isfinite(chains).all(axis=(1, 2))
        chains, rows = chains[finite], start + np.flatnonzero(finite)
        if not len(rows):
            continue
        estimates = _estimates(chains)
        for name, values in estimates.items():
            result[name][rows] = values
        varied = estimates["sd"] > 0
        if n_draws >= MIN_DRAWS and varied.any():
            estimates = {name: values[varied] for name, values in estimates.items()}
            for name, values in _statistics(chains[varied], estimates).items():
                result[name][rows[varied]] = values
    return {name: values.reshape(np.shape(draws)[2:])[()] for name, values in result.items()}


def autocorrelation(draws: np.ndarray) -> np.ndarray:
    """The paper's autocorrelation of (chain, draw, ...) draws, as (lag, ...), up to half a chain's length."""
    quantities = by_quantity(draws)
    if quantities.shape[-1] < MIN_DRAWS:
        raise InputError(f"autocorrelation needs {MIN_DRAWS} draws in each chain, not {quantities.shape[-1]}")
    correlation = variogram_autocorrelation(Moments(split(quantities)))
    return correlation.T.reshape(-1, *np.shape(draws)[2:])
