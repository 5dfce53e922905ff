"""Gibbs draws of one agent's whole path, given all the others (Touloupou, Finkenstädt and Spencer 2020).

`roster`, `wiring` and `evidence` lay a target out as the `arrays` that the kernels read. `sensing` weighs
what an agent does to those who sense it, `books` keeps the sums, `draws` filters and samples, and `pairs`
moves two agents at once. `mover` runs them for one chain, and `move` joins the protocol.
"""
