"""Models that were written for something else: any function or program, and Mesa's."""

from abm_models.external.adapter import from_mesa
from abm_models.external.command import from_command
from abm_models.external.runs import from_runs

__all__ = ["from_command", "from_mesa", "from_runs"]
