"""Gibbs draws of one agent's whole path, given all the others (Touloupou, Finkenstädt and Spencer 2020).

`shared` lays a target out as `arrays`, from its `roster`, `wiring` and `evidence`. In the kernels, `sensing`
and `scores` weigh an agent's ways, `draws` filters and samples, `pairs` moves two agents at once, and `books`
keeps the sums. `mover` runs a `sweep` of them for one chain, and `move` joins the protocol.
"""
