"""The exact likelihood, by the forward algorithm over each independent component.

`components` finds them, and gathers those of one form. `graph` lists a form's joint states, within `bounds`
from later observations and within caps. `assembly` lays the components out on those graphs, whose terms
(`roots`, `rows` and `reports`) are `factors` of the `inputs` that the parameters give. `likelihood` sets the
caps, `passes` run the algorithm, and `filtering` offers it all as a filter.
"""

from pf.filters.exact.assembly import LEFT_OUT
from pf.filters.exact.counting import Outgrown, TooLarge
from pf.filters.exact.likelihood import Likelihood
from pf.filters.exact.passes import Pass
from pf.filters.exact.rows import Rule

__all__ = ["LEFT_OUT", "Likelihood", "Outgrown", "Pass", "Rule", "TooLarge"]
