"""A model file's [removals]: tables of animals taken, which change the model and are observed as well."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from abm_models import Observation
from abm_models.reading.removals import read_removals
from abm_models.support.errors import InputError
from polyabm.cli.model_file.parameters import sites_spec, table_options
from polyabm.cli.model_file.syntax import as_path, number

_OWN = (
    "table",
    "action",
    "start",
    "step",
    "day_first",
    "weeks",
    "sites",
    "site_crs",
    "snap",
    "labels",
    "where",
)
_SHARED = ("start", "step", "day_first", "weeks", "site_crs", "snap")  # with [observations], unless given


def with_removals(
    model: Any, sections: Any, folder: Path, shared: Mapping[str, Any], table: Any, steps: int | None
) -> tuple[Any, list[Observation]]:
    """The model with its removals, and the catches. `table` stands in for that of the one section."""
    sections = sections if isinstance(sections, list) else [sections] * (sections is not None)
    if table is not None and len(sections) > 1:
        raise InputError("there are several [[removals]], so --removals is unclear; name each table there")
    catches: list[Observation] = []
    for section in sections or [{}] * (table is not None):
        options = table_options(section, _OWN, "[removals]")
        if (own := options.pop("table", None)) is None and table is None:
            raise InputError('[removals] needs its table, as in table = "catches.csv", or give --removals')
        if "sites" in options:
            options["sites"] = sites_spec(options["sites"], folder)
        if "snap" in options:
            options["snap"] = number("snap", options["snap"])
        options = {name: shared[name] for name in _SHARED if name in shared} | options
        model, found = read_removals(table or as_path("table", own, folder), model, steps=steps, **options)
        catches += found
    return model, catches
