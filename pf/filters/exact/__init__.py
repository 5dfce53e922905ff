"""The exact likelihood, by the forward algorithm, where few joint states are reachable.

`graph` finds those states, within `bounds` from later observations. `rows`, `roots` and `reports` give the
factors that weigh its edges at any parameters, and `likelihood` joins them.
"""

from pf.filters.exact.counting import TooLarge
from pf.filters.exact.likelihood import Likelihood, Pass
from pf.filters.exact.roots import Outgrown

__all__ = ["Likelihood", "Outgrown", "Pass", "TooLarge"]
