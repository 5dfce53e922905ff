"""The arrays that the roots' kernels work on, and the formulas by which they follow the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from abm_models.language.compiled.formulas import Formulas, formulas_of
from abm_models.language.families import BERNOULLI
from abm_models.language.starts import source_arguments
from abm_models.language.structure import source_of
from abm_models.language.symbols import Symbol, in_order, symbol, with_symbols
from abm_models.support.records import range_starts, record_type
from polyabm.sampler.target import Target
from polyabm.sampler.target.ears import Ears
from polyabm.sampler.target.hearing import Hearing, parameters_in

# States whose starts have the same formula are of one kind. A mass is minus the log-chance of no agent.
KIND = record_type(f8="log_odds trial_log_odds trial_mass", i8="coin n_states n_agents")
# A birth is proposed in a state with `chance`. A shift keeps the measure `chance` × `linked`.
PLACE = record_type(f8="chance cumulative linked", i4="kind count")
LINK = record_type(f8="cumulative", i8="to")
# One that only multiplies every mean of the start does so by its value to a `power`, or by exp(`slope` × it).
PARAMETER = record_type(
    f8="free trial refused carried by_number by_heard power slope", i8="in_weights in_start"
)
# `lift` is the log of what those have multiplied the means by, since the kinds and `mass` were computed.
NOW = record_type(
    f8="prior spreads lift mass heard least rate scale wide_scale stride",
    i8="n_agents side version direction refused",
)
_SMOOTH = {"constant", "value", "positive", "negative", "add", "subtract", "multiply", "divide", "power"}
_SMOOTH |= {"exp", "expm1", "log", "log1p"}


@dataclass(frozen=True, eq=False)
class Flock(Ears):
    """One chain's agents. Without `parameters`, the weights and the odds stay as they are given."""

    weight_address: int
    weight_width: int
    start_address: int
    start_width: int
    named_address: int
    named_width: int
    n_named: int
    weight_constants: Any
    start_constants: Any  # a row for each kind
    named_constants: Any  # a row for each name
    entry_of: Any  # for each of the `beam_weights`, its formula
    known: Any  # (2 × formulas): the weights at the present parameters and at the trial's, once needed
    stamps: Any  # the same shape: the version for which each is known
    versions: Any  # of the two sides
    kinds: Any
    places: Any
    agents: Any
    link_starts: Any  # for each state and then each beam, a range in `links`
    links: Any  # from a state to a beam, or from a beam to a state
    parameters: Any
    forms: Any  # of the priors
    knots: Any
    values: Any  # the trial's
    kept_arguments: Any
    factor: Any  # (n × n): the shape of the parameters' steps
    slopes: Any  # (n × n): how each follows those that are in the weights
    moments: Any  # in warm-up, the sum of the outer products of (1, log number, log heard, parameters)
    scratch: Any
    stream: Any
    now: Any


def _links(owner: np.ndarray, to: np.ndarray, weights: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the links of n owners, each of which has its own running sum of weights."""
    order, starts = np.argsort(owner, kind="stable"), range_starts(owner, n)
    links = np.zeros(len(order), LINK)
    links["to"], running = to[order], np.cumsum((weights / np.bincount(owner, weights, n)[owner])[order])
    links["cumulative"] = running - np.append(0, running)[starts[owner[order]]]
    return starts, links


def guides(mean: np.ndarray, matrix: Any) -> dict[str, np.ndarray]:
    """Where births are proposed, and shifts: to a beam that hears the agent, and a state that it hears.

    `mean` is each state's typical number of agents, and `matrix` has typical beams.
    """
    places = np.zeros(len(mean), PLACE)
    chance = np.where(mean > 0, np.maximum(mean, 1e-4 * mean.mean()), 0)
    places["chance"] = chance = chance / chance.sum()
    places["cumulative"] = np.cumsum(chance)
    places["cumulative"][np.flatnonzero(chance)[-1] :] = 1
    entries = sparse.coo_array(matrix)
    strength = (entries.data / entries.data.max(initial=1e-300)) ** 2
    kept = (strength > 1e-4) & (chance[entries.col] > 0)
    beam, state, strength = entries.row[kept], entries.col[kept], strength[kept]
    places["linked"] = np.bincount(state, strength, len(mean))
    owner, to = np.append(state, len(mean) + beam), np.append(beam, state)
    weights = np.append(strength, strength * chance[state])
    starts, links = _links(owner, to, weights, len(mean) + matrix.shape[0])
    return {"places": places, "link_starts": starts, "links": links}


def _entries(block: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """The beams, states and weights of the entries that can be positive."""
    if not isinstance(block, Symbol):
        found = sparse.coo_array(block)
        return found.row, found.col, found.data
    beam, state = np.nonzero(block.support())
    return beam, state, block[beam, state]


def _is_analytic(value: Symbol) -> bool:
    """Whether it has no corner, so that an identity which holds at arbitrary points holds everywhere."""
    return all(
        node.op in _SMOOTH or (node.op == "where" and node.args[0].op == "constant")
        for node in in_order([value])
    )


def _scaling(start: Formulas, probes: Sequence[np.ndarray], index: int) -> tuple[float, float]:
    """The power and the slope by which one parameter multiplies all the means; or zeros, if it does not."""
    holds, rng = np.ones(2, dtype=bool), np.random.default_rng(0)
    for values in (probes[0], *probes[-4:]):
        values = values * rng.uniform(0.9, 1, len(values))
        other = values.copy()
        other[index] *= (factor := rng.uniform(0.5, 0.9))
        before, after = start.table(values), start.table(other)
        if before is None or after is None:
            return 0.0, 0.0
        for form, ratio in enumerate((factor, np.exp(other[index] - values[index]))):
            holds[form] &= np.allclose(after, before * ratio, rtol=1e-10, atol=0)
    return (0.0, 0.0) if holds.all() else (float(holds[0]), float(holds[1]))


@dataclass(frozen=True, eq=False)
class Traces:
    """Formulas for the beams, the start and the named values, and where each of those is among them."""

    weights: Formulas
    beam_starts: np.ndarray
    beam_of: np.ndarray
    entry_of: np.ndarray
    start: Formulas
    of_states: np.ndarray
    named: Formulas
    of_names: np.ndarray
    in_weights: np.ndarray
    in_start: np.ndarray  # but for those that only multiply it
    scaling: np.ndarray  # (2, n): the power and the slope of each of those

    @classmethod
    def of(cls, target: Target, hearing: Hearing) -> "Traces | None":
        """`None` unless all can be traced, and agrees with NumPy at the trial values."""
        try:
            traces = cls._traced(target, hearing)
            pairs = zip(target.probes, target.settings, strict=True)
            return traces if all(traces._agree(target, hearing, *pair) for pair in pairs) else None
        except Exception:  # the model's code may raise anything when it meets a symbol
            return None

    @classmethod
    def _traced(cls, target: Target, hearing: Hearing) -> "Traces":
        (blocks, named), space, n = hearing.symbols(), target.structure.space, len(target.unknowns)
        model = target.settings[0][0]
        declared, source = (
            with_symbols(model, target.unknowns.names).start(space.agents()),
            _start(target, model),
        )
        value = symbol(source_arguments(declared, space, source)["value"])
        start, (of_states,) = formulas_of([value], [space.size])
        beams, states, arrays = zip(*map(_entries, blocks), strict=True)
        weights, entries = formulas_of(arrays, list(map(len, beams)))
        firsts = np.cumsum([0, *(block.shape[0] for block in blocks)])
        beam, state = np.concatenate(list(map(np.add, beams, firsts))), np.concatenate(states)
        order = np.argsort(state, kind="stable")
        names, which = formulas_of([values for _, values in named], [len(at) for at, _ in named])
        of_names = np.zeros(len(hearing.observations.arguments.names), dtype=int)
        for (positions, _), own in zip(named, which, strict=True):
            of_names[positions] = own
        layout = range_starts(state, space.size), beam[order], np.concatenate(entries)[order]
        in_start, scaling = parameters_in([value], n), np.zeros((2, n))
        if not np.any(source.family == BERNOULLI) and _is_analytic(value):
            for index in np.flatnonzero(in_start).tolist():
                scaling[:, index] = _scaling(start, target.probes, index)
        starts, beam_of, entry_of = (part.astype(np.int32) for part in layout)
        in_weights, in_start = parameters_in(blocks, n), in_start & ~scaling.any(axis=0)
        return cls(
            weights,
            starts,
            beam_of,
            entry_of,
            start,
            of_states,
            names,
            of_names,
            in_weights,
            in_start,
            scaling,
        )

    def _agree(self, target: Target, hearing: Hearing, values: np.ndarray, setting: Any) -> bool:
        tables: Any = [formulas.table(values) for formulas in (self.weights, self.start, self.named)]
        expected = hearing.matrix(setting[0])
        found = sparse.csc_array((tables[0][self.entry_of], self.beam_of, self.beam_starts), expected.shape)
        probe = np.random.default_rng(0).random(expected.shape[1])
        pairs = (
            (found @ probe, expected @ probe),
            (tables[1][self.of_states], _start(target, setting[0]).value),
            (tables[2][self.of_names], hearing.named(setting)),
        )
        return all(np.allclose(ours, theirs, rtol=2e-8, atol=1e-300) for ours, theirs in pairs)


def _start(target: Target, model: Any) -> Any:
    return source_of(model, target.structure.space, 0)


def kinds_of(target: Target, model: Any, formula: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kinds at a model's parameters, each state's kind, and each kind's formula among the states'."""
    source = _start(target, model)
    coin = source.family == BERNOULLI
    keys, first, kind = np.unique(2 * formula + coin, return_index=True, return_inverse=True)
    kinds, value = np.zeros(len(keys), KIND), source.value[first]
    kinds["coin"], kinds["n_states"] = coin[first], np.bincount(kind)
    with np.errstate(divide="ignore"):
        kinds["log_odds"] = np.log(value) - np.log1p(-value * coin[first])
    return kinds, kind, keys // 2
