"""What a sampler returns: the record that it fills in, and the labelled `Posterior` with its file."""

from polyabm.posterior.record import AgentDraws as AgentDraws
from polyabm.posterior.record import Record as Record
from polyabm.posterior.record import SparseTrajectories as SparseTrajectories
from polyabm.posterior.result import Posterior, load

# The records are for the samplers, and are not part of the public interface.
__all__ = ["Posterior", "load"]
