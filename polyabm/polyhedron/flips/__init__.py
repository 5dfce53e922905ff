"""The flip chain (Tang and Malleson 2022, sections 4.1 to 4.3). Nothing here knows agents.

A flip adds or subtracts one column of the basis. It is proposed in proportion to min(1, P̃(after) /
P̃(before)), where P̃ is the linearly factorised approximation, and accepted by the exact density. The chain
may leave the polyhedron at a cost of exp(-distance / temperature); watched only at its feasible states, it
is exact.

A real column is weighed at one whole step and taken for a random length, so that the chain fills the space.

P̃ is held in fixed point and the proposal weights are whole numbers, so the cached sums never drift.
"""

from polyabm.polyhedron.flips.chain import BLOCK_SIZE, LONGEST_EXCURSION, FlipChain, FlipSpace, first_penalty

__all__ = ["BLOCK_SIZE", "LONGEST_EXCURSION", "FlipChain", "FlipSpace", "first_penalty"]
