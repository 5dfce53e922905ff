"""The arrays that the lineage kernels work on. In a list of ranges, item i ends where i + 1 begins."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import gammaln

from abm_models.support.records import aligned_copy, pack, range_starts, record_type
from polyabm.sampler.moves.lineages.anchors import with_implied_bounds
from polyabm.sampler.moves.lineages.patterns import shared_patterns
from polyabm.sampler.moves.lineages.schedule import block_order
from polyabm.sampler.target import Problem, Weights
from polyabm.sampler.target.ears import Ears, deaf
from polyabm.sampler.target.tallies import NO_TABLE

NOBODY = ROOT = NO_ACTION = NO_SOURCE = -1
ORPHAN = -2
FREE_POOL = 0
SOFT_ANCHOR = -1  # as a cell's `lower`: it binds nobody, yet the cell is anchored
# A move that would visit more agents than this is rejected. So is its reverse, which visits as many.
MOVE_BUDGET = 20_000

# A `lenient` forest may prune what could not have been grown, which is inexact but helps to find a start.
NOW = record_type(
    f8="log_p log_q",  # of the move in hand: the change in log weight, and log(reverse / forward proposal)
    i8="lenient violation work n_living n_roots n_free first_free n_edits queue_end budget failed "
    "anchor_broken guarded wary",  # the cell being visited; whether changing it or an anchor fails the move
)
# `pins` counts the children that are, or lead to, an agent in an anchored cell: one whose `lower` is not 0.
NODE = record_type(i4="cell action parent child sibling next previous pins anchored root_at")
# A cell is kept in three parts: what an edit there reads, what one next to it reads (the row of the rule and
# the first agent), and what only proposals read. `effort` is the chance that a sweep visits the cell.
CELL = record_type(i4="occupancy lower upper state time pattern first_member end_member")
SPOT = record_type(i4="row first")
SITE = record_type(f4="guide effort", i4="source")
EDIT = record_type(i4="kind node value")
STEP = record_type(i4="entry node")


@dataclass(frozen=True, eq=False)
class Forest(Ears):
    """One chain's forest, with the tables that drive it."""

    steps: int
    n_states: int
    n_actions: int
    n_forms: int
    n_entries: int
    fermionic: int
    even: int  # whether every cell has full effort, so that sweeps need not fetch it
    last_arrival: int  # the last time at which there can be a root
    clumped: int  # whether any source is negative binomial or zero-inflated
    now: Any  # one record of scalars
    nodes: Any
    cells: Any
    spots: Any
    sites: Any
    readings: Any  # (T × forms): what is sensed
    tallies: Any  # the observations' running counts, then the quotas'
    blocks: Any  # of states, in the order of a sweep
    spent: Any  # the work of the visits to each cell; empty unless it is wanted
    roots: Any
    journal: Any  # edits since the last commit
    queue: Any  # scratch: nodes, in breadth-first order
    crowd: Any  # scratch: the agents of the cell being visited
    beta: Any  # scratch: a bridge's forward weight for each cell
    line: Any  # scratch: a line of ancestors
    options: Any  # scratch: weights to draw from
    patterns: Any  # ranges in `seen`
    seen: Any  # the forms that count a state: a shift to the reading, its cap, and a range in `watchers`
    watchers: Any  # the states that sense a form, as shifts from it
    litters: Any  # (patterns × A): ranges in `offspring`
    offspring: Any  # shifts from a cell to its children's
    states: Any  # ranges in `entries`
    acts: Any  # (S × A): a range in `children`, and a signature of them
    children: Any
    entries: Any  # the ways into a state: a parent's state and action, once for each such child
    members: Any  # the tallies that count a cell, or one action in it
    sources: Any
    pools: Any  # ranges in `sources` within which a root may be swapped; the first holds the free ones
    rule: Any  # (rows × A)
    likelihood: Any
    alpha: Any  # guide (cells): the weight of all pasts of a new agent
    reach: Any  # guide (T × S × A): the weight of all futures that begin with an action
    siblings: Any  # guide (T × entries): the same, leaving out the entry's own child


def _family(problem: Problem, typical_rule: np.ndarray) -> dict[str, np.ndarray]:
    children = problem.structure.children
    n_states, n_actions, _ = children.shape
    parent, action, slot = np.nonzero(children >= 0)
    child = children[parent, action, slot]
    order = np.argsort(child, kind="stable")
    # Actions with the same children have the same signature: the sum of a random key for each child.
    keys = np.append(np.random.default_rng(0).integers(2**56, size=n_states), 0)
    signature = np.where(typical_rule > 0, keys[children].sum(axis=2), -1)
    without = signature[parent] == (keys[children].sum(axis=2)[parent, action] - keys[child])[:, None]
    reduced = np.where(without.any(axis=1), np.argmax(without * typical_rule[parent], axis=1), -2)
    twins = problem.structure.outcomes.copy().astype(float)
    twins.data = gammaln(twins.data + 1)
    return {
        "keys": keys,
        "entry_starts": range_starts(child, n_states),
        "acts": pack(
            signature=np.append(signature, -1),
            log_twins=np.append(twins.sum(axis=1), 0),
            children=range_starts(parent * n_actions + action, n_states * n_actions),
            wide=("signature",),
        ),
        "children": pack(state=child, entry=np.argsort(order)),
        "entries": pack(parent=parent[order], action=action[order], reduced=reduced[order]),
    }


def _observing(problem: Problem) -> dict[str, np.ndarray]:
    layout, tallies, sources = problem.layout, problem.tallies, problem.sources
    entries = tallies.forms.T.tocsr().tocoo()
    cell = layout.cell_of(entries.row)
    action = np.where(
        entries.row < layout.n_cells, NO_ACTION, (entries.row - layout.n_cells) % layout.n_actions
    )
    order = np.argsort(cell, kind="stable")
    lower = np.concatenate([tallies.lower, sources.quota_lower])
    return {
        "member_starts": range_starts(cell, layout.n_cells),
        "members": pack(tally=entries.col[order], weight=entries.data[order], action=action[order]),
        "tallies": pack(
            value=np.zeros_like(lower),
            lower=lower,
            upper=np.concatenate([tallies.upper, np.minimum(sources.quota_upper, 2**30).astype(int)]),
            offset=np.concatenate([tallies.offset, np.full(len(sources.quota_lower), NO_TABLE)]),
        ),
    }


def source_order(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The problem's sources sorted by pool, and the pool of each in that order."""
    sources = problem.sources
    pool = np.zeros(len(sources.cells), dtype=int)
    pool[~sources.free] = 1 + np.unique(sources.quota[~sources.free], return_inverse=True)[1]
    order = np.argsort(pool, kind="stable")
    return order, pool[order]


def empty_forest(problem: Problem, typical_rule: np.ndarray) -> Forest:
    """A forest with no agents, no room for any, and blank guides."""
    problem = with_implied_bounds(problem)
    layout, table = problem.layout, problem.table
    (pattern, patterns), family, observing = (
        shared_patterns(problem),
        _family(problem, typical_rule),
        _observing(problem),
    )
    order, pool = source_order(problem)
    cells, spots, sites = (np.zeros(layout.n_cells, part) for part in (CELL, SPOT, SITE))
    cells["time"], cells["state"] = np.divmod(np.arange(layout.n_cells), layout.n_states)
    cells["lower"], cells["upper"] = problem.lower[: layout.n_cells], problem.upper[: layout.n_cells]
    cells["first_member"], cells["end_member"] = (
        observing["member_starts"][:-1],
        observing["member_starts"][1:],
    )
    cells["pattern"] = pattern[cells["state"]]
    spots["row"], spots["first"] = (
        table.first_rows(cells["state"], cells["time"] % max(layout.steps, 1)),
        NOBODY,
    )
    sites["effort"], sites["source"] = 1, NO_SOURCE
    sites["source"][problem.sources.cells[order]] = np.arange(len(order))
    now = np.zeros(1, NOW)
    tallies = observing["tallies"]
    tabled = tallies[tallies["offset"] != NO_TABLE]
    holes = np.isinf(problem.weights.likelihood[tabled["offset"] + tabled["lower"]]).sum()
    now["violation"] = cells["lower"].sum() + tallies["lower"].sum() + holes
    blank = np.zeros(len(order))
    integers = np.zeros(0, dtype=np.int32)
    forest = Forest(
        steps=layout.steps,
        n_states=layout.n_states,
        n_actions=layout.n_actions,
        n_forms=len(table.top),
        n_entries=len(family["entries"]),
        fermionic=problem.fermionic,
        even=True,
        last_arrival=problem.sources.cells.max(initial=0) // layout.n_states,
        clumped=int(problem.sources.clumped.any()),
        now=now,
        nodes=np.zeros(0, NODE),
        cells=cells,
        spots=spots,
        sites=sites,
        readings=np.zeros(layout.steps * len(table.top), dtype=np.int32),
        tallies=tallies,
        blocks=block_order(problem),
        spent=np.zeros(0, dtype=np.float32),
        roots=integers,
        journal=np.zeros(0, EDIT),
        queue=integers,
        crowd=integers,
        beta=np.zeros(layout.n_cells, dtype=np.float32),
        line=np.zeros(layout.steps + 1, STEP),
        options=np.zeros(2 * int(np.diff(family["entry_starts"]).max()) + layout.n_actions + 1),
        **patterns,  # type: ignore[arg-type]
        **deaf(),
        states=pack(key=family["keys"], entries=family["entry_starts"], wide=("key",)),
        acts=family["acts"],
        children=family["children"],
        entries=family["entries"],
        members=observing["members"],
        sources=pack(
            odds=blank,
            log_odds=blank,
            crowding=blank,
            first=blank,
            worth=blank,
            chance=blank,
            cumulative=blank,
            cell=problem.sources.cells[order],
            quota=len(problem.tallies.lower) + problem.sources.quota[order],
            pool=pool,
            position=order,
            clumped=problem.sources.clumped[order],
        ),
        pools=range_starts(pool, 1).astype(np.int32),
        rule=pack(p=np.zeros(table.probabilities.size), log_p=np.zeros(table.probabilities.size)),
        likelihood=problem.weights.likelihood.copy(),
        alpha=np.zeros(0, dtype=np.float32),
        reach=np.zeros(0, dtype=np.float32),
        siblings=np.zeros(0, dtype=np.float32),
    )
    set_weights(forest, problem.weights)
    return forest


def set_weights(forest: Forest, weights: Weights) -> None:
    """Change the parameters of a forest that is empty, or feasible both before and after."""
    rule = weights.rule.ravel()
    forest.rule["p"], forest.rule["log_p"] = rule, np.log(np.where(rule > 0, rule, 1))
    odds = weights.odds[forest.sources["position"]]
    forest.sources["odds"], forest.sources["log_odds"] = odds, np.log(odds)
    if forest.clumped:
        forest.sources["crowding"], forest.sources["first"] = weights.clumps[:, forest.sources["position"]]
    forest.likelihood[:] = weights.likelihood


def with_effort(forest: Forest, effort: np.ndarray) -> Forest:
    """The forest with a chance for each cell that a sweep visits it."""
    sites = aligned_copy(forest.sites)
    sites["effort"] = effort.ravel()
    return replace(forest, sites=sites, even=int(effort.min() >= 1))


def held_forest(forest: Forest) -> Forest:
    """Guides under which no move adds or removes a root at time 0: neither it nor its reverse is proposed."""
    alpha, sources = forest.alpha.copy(), forest.sources.copy()
    alpha[: forest.n_states] = 0
    held = sources["cell"] < forest.n_states
    sources["chance"][held] = sources["worth"][held] = 0
    running = np.cumsum(sources["chance"])
    sources["cumulative"] = running - np.append(0, running)[forest.pools[sources["pool"]]]
    return replace(forest, alpha=alpha, sources=sources)


def working_copy(template: Forest) -> Forest:
    """A forest that one chain may change. It shares the arrays that never do."""
    changing: tuple[str, ...] = (
        "now",
        "cells",
        "spots",
        "readings",
        "tallies",
        "beta",
        "line",
        "options",
        "sources",
        "rule",
    )
    changing += ("slots", "touched", "hearing")
    copies: dict[str, Any] = {name: aligned_copy(getattr(template, name)) for name in changing}
    journal = np.empty(8 * (MOVE_BUDGET + len(template.line)), EDIT)
    return replace(template, **copies, likelihood=template.likelihood.copy(), journal=journal)


def with_room(forest: Forest, n_agents: int) -> Forest:
    """The forest with nodes for `n_agents`, and for any move on top of those."""
    old, needed = len(forest.nodes), 2 * n_agents + 4 * (MOVE_BUDGET + len(forest.line))
    if old >= needed:
        return forest
    size = needed + n_agents + MOVE_BUDGET
    nodes, roots = aligned_copy(forest.nodes, size), aligned_copy(forest.roots, size)
    nodes["next"][old:] = np.arange(old + 1, size + 1)
    nodes["next"][-1] = forest.now["first_free"][0]
    forest.now["first_free"], forest.now["n_free"] = old, forest.now["n_free"] + size - old
    queue, crowd = np.empty((2, size), dtype=np.int32)
    return replace(forest, nodes=nodes, roots=roots, queue=queue, crowd=crowd)
