"""From layers to the flat arrays of a `Trellis`, in which edges of equal weight share one term."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from scipy.special import gammaln

from pf.filters.exact.counting import distinct
from pf.filters.exact.graph import NOISE, ROOTS, RULE, Layer
from pf.kernels.forward import ROOT, UNRECORDED, Trellis


def _starts(sizes: Sequence[int] | np.ndarray, first: int = 0) -> np.ndarray:
    return np.asarray(first + np.append(0, np.cumsum(sizes, dtype=np.int64)))


def noise_labels(layers: Sequence[Layer]) -> np.ndarray:
    """The distinct labels of noise that the edges have."""
    return np.unique(np.concatenate([np.zeros(0, int), *(x.terms[:, 0] for x in layers if x.kind == NOISE)]))


def _log_constants(kind: int, powers: np.ndarray) -> np.ndarray:
    """A multinomial coefficient for the rule, and 1 / k! for roots. Their other powers are 0 or 1."""
    ways = gammaln(powers.sum(axis=1) + 1) if kind == RULE else 0
    return np.asarray(ways - gammaln(powers + 1).sum(axis=1))


def trellis_of(
    layers: Sequence[Layer], root_states: np.ndarray, row_states: np.ndarray, n_actions: int
) -> Trellis:
    """The factors are the roots', then each action in each row of the rule, then the `noise_labels`."""
    labels, n_rule = noise_labels(layers), len(row_states) * n_actions
    offsets = {ROOTS: 0, RULE: len(root_states), NOISE: len(root_states) + n_rule}
    sizes = [len(layer.source) for layer in layers]
    shapes = [(layer.kind, layer.terms.shape[1]) for layer in layers]
    edge_term, parts, n_terms = np.zeros(sum(sizes), dtype=np.int32), [], 0
    for shape in sorted(set(shapes)):
        kind, alike = shape[0], np.array([each == shape for each in shapes])
        terms = np.vstack([layer.terms for layer in compress(layers, alike)])
        first, which = distinct(terms)
        edge_term[np.repeat(alike, sizes)], n_terms = n_terms + which, n_terms + len(first)
        factors, powers = terms[first, 0], terms[first, 1:]
        factors = offsets[kind] + (np.searchsorted(labels, factors) if kind == NOISE else factors)
        term, slot = np.nonzero(powers)
        n_powers = np.count_nonzero(powers, axis=1)
        parts.append((n_powers, _log_constants(kind, powers), factors[term] + slot, powers[term, slot]))
    n_powers, log_constants, factors, powers = map(np.concatenate, zip(*parts, strict=True))

    layer_start = _starts([layer.target.max() + 1 for layer in layers], first=1)
    target = np.concatenate([x.target for x in layers]) + np.repeat(layer_start[:-1], sizes)
    source = np.concatenate([x.source for x in layers]) + np.repeat([0, *layer_start[:-2]], sizes)
    order, unrecorded = np.argsort(target, kind="stable"), np.full(len(labels), UNRECORDED)
    return Trellis(
        layer_start,
        np.array([layer.time for layer in layers]),
        _starts(np.bincount(target)),
        source[order].astype(np.int32),
        edge_term[order],
        _starts(n_powers),
        log_constants,
        factors,
        powers,
        np.concatenate([root_states, np.repeat(row_states, n_actions), unrecorded]),
        np.concatenate(
            [np.where(root_states < 0, UNRECORDED, ROOT), np.arange(n_rule) % n_actions, unrecorded]
        ),
    )
