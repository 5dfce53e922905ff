"""The logarithms of terms, each a constant times powers of factors; and derivatives back through them."""

import math
from dataclasses import dataclass

import numpy as np

from abm_models.support.bundle import Bundle
from abm_models.support.jit import kernel

# A factor is, of an input x: e^x; x; 1 − x; e^−x; or else a bound, which no path within the caps uses.
EXPONENTIAL, PLAIN, COMPLEMENT, DECAY, POISSON_TAIL, BINOMIAL_PEAK = range(6)


@dataclass(frozen=True, eq=False)
class Products(Bundle):
    """Factors beyond those that are listed here are filled in by the caller."""

    factor_kind: np.ndarray
    factor_input: np.ndarray
    factor_least: np.ndarray  # the count from which a bound holds
    factor_seen: np.ndarray  # for a binomial
    term_start: np.ndarray  # of its powers, with one more entry for the end
    term_log_constant: np.ndarray
    power_factor: np.ndarray
    power: np.ndarray


@kernel(inner=True)
def _log_poisson_tail(mean: float, least: int) -> float:
    """A bound on the chance of a count of `least` or more, by a geometric series."""
    if mean >= least:
        return 0.0
    return min(least * math.log(mean) - mean - math.lgamma(least + 1) - math.log1p(-mean / (least + 1)), 0.0)


@kernel(inner=True)
def _log_binomial_peak(chance: float, least: int, seen: int) -> float:
    """The greatest probability of seeing so many, out of `least` or more."""
    if not seen:
        return least * math.log1p(-chance) if least else 0.0
    if chance < 1e-9 * seen:
        return 0.0 if chance else -math.inf
    missed = max(least, seen, math.floor(seen / chance)) - seen
    ways = math.lgamma(seen + missed + 1) - math.lgamma(missed + 1) - math.lgamma(seen + 1)
    return ways + seen * math.log(chance) + (missed * math.log1p(-chance) if missed else 0.0)


@kernel(inline=True, inner=True)
def _log_factor(products: Products, factor: int, x: float) -> float:
    kind = products.factor_kind[factor]
    if kind == EXPONENTIAL:
        return -math.inf if math.isnan(x) else x
    if kind == PLAIN:
        return math.log(x)
    if kind == COMPLEMENT:
        return math.log1p(-x)
    if kind == DECAY:
        return -x
    if kind == POISSON_TAIL:
        return _log_poisson_tail(x, products.factor_least[factor])
    return _log_binomial_peak(x, products.factor_least[factor], products.factor_seen[factor])


@kernel(lean=True)
def log_terms(products: Products, inputs: np.ndarray, factors: np.ndarray, logs: np.ndarray) -> None:
    """Fill the logarithms of the listed `factors`, and then of the terms."""
    for factor in range(len(products.factor_kind)):
        factors[factor] = _log_factor(products, factor, inputs[products.factor_input[factor]])
    for term in range(len(logs)):
        total = products.term_log_constant[term]
        for i in range(products.term_start[term], products.term_start[term + 1]):
            total += products.power[i] * factors[np.uint32(products.power_factor[i])]
        logs[term] = total


@kernel(lean=True)
def pull_back(
    products: Products, inputs: np.ndarray, by_term: np.ndarray, by_factor: np.ndarray, by_input: np.ndarray
) -> None:
    """From a derivative by the terms' logarithms, add those by the factors' and by the inputs."""
    for term in range(len(by_term)):
        if by_term[term]:
            for i in range(products.term_start[term], products.term_start[term + 1]):
                by_factor[np.uint32(products.power_factor[i])] += products.power[i] * by_term[term]
    for factor in range(len(products.factor_kind)):
        kind, at = products.factor_kind[factor], products.factor_input[factor]
        if by_factor[factor] and kind <= DECAY:
            x = inputs[at]
            by_input[at] += by_factor[factor] / (1.0, x, x - 1, -1.0)[kind]
