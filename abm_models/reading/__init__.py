"""Tables as people save them.

Data flows from `text` (bytes to text) through `sheets` (rows of cells) and `table` (named columns) to the
readers: `numeric`, and `observations`, which gets its `entries` from `counts` (with `layout`) or from
`cases`. `cells`, `reports` and `times` give single cells their meaning.
"""

from abm_models.reading.captures import Captures
from abm_models.reading.histories import read_captures
from abm_models.reading.numeric import read_covariates, read_edges, read_numbers, read_series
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
