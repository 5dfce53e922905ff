"""A map of square cells for agents to live on. Only the cells that are not masked are states."""

import math
from collections.abc import Callable
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from abm_models.language.geography import ROUNDING, Geography
from abm_models.language.movement import Moves, Offset
from abm_models.language.sensors import Sensor
from abm_models.language.states import Agents, Cells
from abm_models.support.errors import ModelError
from abm_models.support.limits import check_limit


class Site(NamedTuple):
    """Where something was observed, in a landscape's coordinates. The name may be empty."""

    name: str
    x: float
    y: float


@lru_cache(64)
def _within(cells: float) -> tuple[Offset, ...]:
    """The offsets of the other cells whose centres are this near, nearest first."""
    reach = range(-int(cells), int(cells) + 1)
    found = [(east, north) for north in reach for east in reach if 0 < math.hypot(east, north) <= cells]
    return tuple(sorted(found, key=lambda offset: math.hypot(*offset)))


class Landscape(Geography):
    """A map with north at the top, whose open cells are the labels 0 to n - 1 of one coordinate, row by row.

    `mask` is True where agents can be, and its first row is the northmost. `origin` is the (easting,
    northing) of the map's northwest corner; by default the southwest corner is at (0, 0). `crs` is a
    projected coordinate system such as "EPSG:27700", and needs the extra `gis` unless `units` is given too.
    Each of `layers` is shaped like the mask, or has one number for each open cell.

    `rows`, `columns`, `x`, `y` (of the centres) and each of `layers` have one entry for each open cell, so
    `landscape.layers["forest"][agents.cell]` is the forest where each agent is.
    """

    @property
    def coordinates(self) -> dict[str, Cells]:
        """To unpack into a model's `states()`."""
        return {self.coordinate: Cells(self)}

    def _offsets(self, diagonal: bool, radius: float | None) -> tuple[Offset, ...]:
        if radius is None:
            return _within(1.5 if diagonal else 1)
        if not isinstance(radius, Real):
            raise ModelError("a radius must be a fixed number; to sample a distance, give a kernel its scale")
        cells = float(radius) / self.cell_size + ROUNDING
        if not cells >= 1 or diagonal:
            raise ModelError(
                f"a radius is in the map's units, so it must be at least the cell size, {self.cell_size:g}, "
                f"and goes without diagonal; it is {radius!r}"
            )
        size = 40 * math.pi * cells**2 * self.n_cells
        check_limit("memory_bytes", size, f"a radius of {cells:.0f} cells", "shorten it, or coarsen the map")
        return _within(cells)

    def _shifted(self, agents: Agents, east: int, north: int) -> tuple[Agents, np.ndarray]:
        """The agents after a move, or where they were if it is barred; and which of them arrived."""
        if len(agents.space.labels.get(self.coordinate, ())) != self.n_cells:
            raise ModelError(
                f"{self.coordinate} must list the landscape's cells; use **landscape.coordinates"
            )
        cells = agents.codes[self.coordinate]
        reached = self._cell(self.rows[cells] - north, self.columns[cells] + east)
        arrived = (reached >= 0) & (cells >= 0)
        codes = agents.codes | {self.coordinate: np.where(arrived, reached, cells)}
        return Agents(agents.space, codes, agents._present), arrived

    def move(self, agents: Agents, dx: int = 0, dy: int = 0) -> Agents:
        """The agents `dx` cells east and `dy` north. One whose destination is masked stays where it is."""
        if np.any(np.mod(dx, 1)) or np.any(np.mod(dy, 1)):
            raise ModelError("dx and dy count cells, so they must be whole numbers")
        return self._shifted(agents, dx, dy)[0]

    def neighbours(self, agents: Agents, diagonal: bool = False, radius: float | None = None) -> list[Agents]:
        """The four (or eight) adjacent states, or all others within `radius`, for `Sensor.at`."""
        shifts = (self._shifted(agents, *offset) for offset in self._offsets(diagonal, radius))
        return [moved.where(arrived) for moved, arrived in shifts]

    def moves(
        self,
        name: str = "move",
        *,
        diagonal: bool = False,
        radius: float | None = None,
        stay: bool = False,
        edge: str = "avoid",
    ) -> Moves:
        """Actions that lead to the four (or eight) adjacent cells, or to all within `radius`.

        With `stay`, the agent's own cell is one of the destinations. Agents "avoid" masked cells and the
        map's edge; with `edge="stay"` one that heads there stays put, and with "lose" it is gone.
        """
        return Moves(self, name, self._offsets(diagonal, radius), stay, edge)

    def count_nearby(
        self,
        marked: Any,
        radius: float,
        kernel: Callable[[np.ndarray], Any] | None = None,
        cap: int | None = None,
    ) -> Sensor:
        """A sensor of the `marked` agents within `radius`, own cell included, times `kernel(distance)`."""
        east, north = np.transpose([(0, 0), *self._offsets(False, radius)])
        reached = self._cell(self.rows[:, None] - north, self.columns[:, None] + east)
        rows, slots = np.nonzero(reached >= 0)
        slots = slots[np.lexsort((reached[rows, slots], rows))]
        weights = 1 if kernel is None else kernel(self.cell_size * np.hypot(east, north)[slots])
        return Sensor.weighted(marked, (weights, (rows, reached[rows, slots])), self.coordinate, cap)
