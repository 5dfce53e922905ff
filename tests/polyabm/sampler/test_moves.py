"""Each move leaves the posterior invariant: chains that begin at exact draws are still exact afterwards."""

import numpy as np
import pytest

from tests.polyabm.sampler.access import MOVES, exact_counts, flips_of, forester_of, sampler_of
from tests.polyabm.sampler.enumeration import discrepancies
from tests.polyabm.sampler.problems import CASES, each_case, truth

N_CHAINS, N_SWEEPS = 1500, 10
HARD = ["predator-prey", "crowded, Fermionic", "binomial", "actions", "arrivals", "twins", "cliff"]
HARD += ["one root, two siblings", "two sites", "two sensors"]


def after_sweeps(case, moves, n_chains=N_CHAINS, n_sweeps=N_SWEEPS):
    rng, forester = np.random.default_rng(1), forester_of(case, moves)
    before = exact_counts(case, n_chains, rng)
    after = before.copy()
    for counts in after:
        forester.load(counts, rng)
        forester.sweep(rng, n_sweeps)
        forester.store(counts)
    return before[:, : case.exact.size], after[:, : case.exact.size]


def after_flips(case, n_chains=N_CHAINS, **options):
    rng, compiled, chain = (
        np.random.default_rng(2),
        sampler_of(case).flips.laid_out[0],
        flips_of(case, **options),
    )
    before = exact_counts(case, n_chains, rng)
    after = before[:, : case.exact.size].copy()
    for counts, result in zip(before, after, strict=True):
        chain.load(compiled.point(counts))
        for _ in range(4):
            chain.run(rng, 30)
        result[:] = chain.point[: case.exact.size]
    return before[:, : case.exact.size], after


@pytest.mark.parametrize("move", MOVES)
def test_each_lineage_move_alone(move):
    moved = []
    for name in HARD:
        case = CASES[name]
        before, after = after_sweeps(case, [move])
        assert not discrepancies(case.exact, after[:, None], independent_chains=True), name
        moved.append((before != after).any(axis=1).mean())
    assert np.sum(np.array(moved) > 0.1) >= 3, "the move is hardly ever accepted, so this shows nothing"


@each_case()
def test_all_lineage_moves_together(case):
    after = after_sweeps(case, MOVES, n_sweeps=5)[1]
    assert not discrepancies(case.exact, after[:, None], independent_chains=True)


def test_moves_for_another_posterior_are_noticed():
    before, after = after_sweeps(CASES["no observations"], MOVES)
    assert discrepancies(truth("function with holes"), after[:, None], independent_chains=True)
    assert not discrepancies(truth("no observations"), before[:, None], independent_chains=True)


@each_case("binomial", "two sensors", "exact totals", "contagion")
@pytest.mark.parametrize("options", [{"block_size": 9}, {"longest_excursion": 4}], ids=["block", "cut"])
def test_flips_in_small_blocks_or_with_excursions_cut_short(case, options):
    before, after = after_flips(case, **options)
    assert not discrepancies(case.exact, after[:, None], independent_chains=True)
    assert (before != after).any(axis=1).mean() > 0.2
