"""Tables as people save them.

Data flows from `text` and `workbooks` through `sheets` (rows of cells) and `table` (named columns) to the
readers: `numeric`, `edges`, `histories` and `observations`. The last gives the table one row for each count
(`visits`, `timing`, `joining`, `sites`), takes its `entries` from `counts` (with `layout`, `spare` and
`tallies`) or from `cases`, and then raises its `doubts`. `cells`, `reports` and `times` (with `dates`,
`packed` and `calendars`) give single cells their meaning.
"""

from abm_models.reading.captures import Captures
from abm_models.reading.edges import read_edges
from abm_models.reading.histories import read_captures
from abm_models.reading.numeric import read_covariates, read_numbers, read_series
from abm_models.reading.observations import read_observations
from abm_models.reading.writing import write_observations, write_table

__all__ = [
    "Captures",
    "read_captures",
    "read_covariates",
    "read_edges",
    "read_numbers",
    "read_observations",
    "read_series",
    "write_observations",
    "write_table",
]
