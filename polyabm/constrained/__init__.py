"""The sampler without agents: the basis and the flip chain on any mixed-integer polyhedron.

`forms` and `model` take the declaration, `system` solves it, `starts` finds points in it, `curves` and
`steps` fit the flip chain to it, `chain` takes its draws, and `kernel` tunes it for the runner.
"""

from polyabm.constrained.model import ConstrainedModel

__all__ = ["ConstrainedModel"]
