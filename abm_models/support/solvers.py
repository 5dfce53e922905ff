"""OR-Tools, which is slow to load and cannot share a process with some releases of highspy."""

import sys
from typing import Any

from abm_models.support.errors import InputError


def cp_sat() -> Any:
    """The module `cp_model`, or an error that says why it cannot be loaded."""
    try:
        from ortools.sat.python import cp_model
    except ImportError as error:
        need = "OR-Tools is needed to find a start or to explain a conflict, but cannot be loaded"
        if "highspy" in sys.modules or "highs" in str(error).lower():
            raise InputError(
                f"{need} after highspy, as each brings its own HiGHS library; run polyabm in a process that "
                "does not import highspy (CVXPY and PuLP do), or install a highspy that matches ortools"
            ) from error
        raise InputError(
            f"{need} ({error}); install it again with pip install --force-reinstall ortools"
        ) from error
    return cp_model
