"""What a sampler returns: the record that it fills in, and the labelled `Posterior` with its file."""

from polyabm.results.posterior import Posterior, load
from polyabm.results.record import AgentDraws as AgentDraws
from polyabm.results.record import Record as Record
from polyabm.results.record import SparseTrajectories as SparseTrajectories

# The records are for the samplers, and are not part of the public interface.
__all__ = ["Posterior", "load"]
