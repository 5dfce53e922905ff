"""Lineage moves: jumps between feasible trajectories that change whole family trees at once.

The counts are read as a forest, by matching the agents that arrive in a cell at random to the actions taken
there. The multinomial coefficients then cancel, and a forest has the weight

    ∏ over agents π(action | state, sensed) × ∏ over roots odds × the likelihood.

Negative binomial and zero-inflated roots have a further factor, which `target/sources.py` gives.

Each move is a Metropolis-Hastings step on that weight, so it is exact whatever its guides are.
"""
