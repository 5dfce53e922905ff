"""What one map shows, with all that is needed to label it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from abm_models.language.landscape import Landscape
from abm_models.support.pages import plot_label
from polyabm.results.answers.standing import cell_maps
from polyabm.results.places import arrange, landscape_of, place_coordinates
from polyabm.results.reading import AgentView
from polyabm.results.report.figures import MOST_KINDS

_TITLES = {"mean": "mean count", "sd": "sd of the count", "presence": "probability of presence"}


@dataclass(frozen=True)
class Scene:
    """The `values` of one measure and the true counts, each (time, kind, *places).

    A grid's numbered labels are put in rising order, so that north is up and east is to the right.
    """

    agents: AgentView
    show: str
    places: tuple[str, ...]
    labels: list[np.ndarray]
    times: np.ndarray
    values: np.ndarray
    truth: np.ndarray  # NaN where unknown

    @classmethod
    def of(cls, agents: AgentView, truth: np.ndarray, show: str = "mean") -> "Scene":
        """At every time for which the measure is known. These always run on to the last."""
        places, values = place_coordinates(agents.space), cell_maps(agents, show)
        known = np.isfinite(values).reshape(len(values), -1).all(axis=1)
        labels = [agents.space.labels[name] for name in places]
        both = np.stack([values, arrange(truth, agents.space, places)])[:, known, :MOST_KINDS]
        for axis, own in enumerate(labels if len(places) == 2 else ()):
            if own.dtype.kind != "U":
                labels[axis], both = np.sort(own), both.take(np.argsort(own), 3 + axis)
        return cls(agents, show, places, labels, agents.times[known], both[0], both[1])

    @property
    def kinds(self) -> list[str]:
        return [plot_label(kind) for kind in self.agents.kinds[:MOST_KINDS]]

    @property
    def title(self) -> str:
        return _TITLES[self.show]

    @property
    def land(self) -> Landscape | None:
        return landscape_of(self.agents.space)

    @property
    def is_flat(self) -> bool:
        """Whether the places are the cells of a landscape or a grid."""
        return bool(self.land) or len(self.places) == 2

    @property
    def sites(self) -> pd.DataFrame | None:
        return self.agents.draws.sites

    def label_axis(self, axis: Any, place: int) -> None:
        """Name one of Matplotlib's x or y axes after a coordinate, and tick it with that one's labels."""
        labels = self.labels[place]
        worded = labels.dtype.kind == "U"
        step = math.ceil(len(labels) / (24 if worded else 8 if np.abs(labels).max() < 1000 else 4))
        shown = [plot_label(label, 18) for label in labels[::step]]
        upright = worded and axis.axis_name == "x" and sum(map(len, shown)) > 60
        axis.set_ticks(range(0, len(labels), step), shown, rotation=90 if upright else 0)
        axis.set_label_text(plot_label(self.places[place]), fontsize=9)
