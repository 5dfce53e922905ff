"""The two ways in which the search for a start can fail."""

from collections.abc import Sequence

from abm_models import InputError


class ImpossibleObservations(InputError):
    """Provably, no trajectory fits. `conflict` holds the positions of observations that clash."""

    def __init__(self, message: str, conflict: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.conflict = tuple(conflict)


class StartTimeout(InputError):
    """No trajectory that fits was found in time. There may still be one."""
