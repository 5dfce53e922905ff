"""Which sites to survey next: those whose reports would tell the most.

What a site would tell is the mutual information between its report and the question, over the posterior's
draws. Sites are chosen one at a time, each for what it adds to those before it, so that two which would say
the same are not both taken. The earlier sites' joint reports are enumerated while they are few, and then
sampled.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import entr

from abm_models.support import pages
from abm_models.support.errors import InputError, suggest
from abm_models.support.interrupts import check_stop
from polyabm.results.answers.blanks import missed
from polyabm.results.answers.standing import final_cells
from polyabm.results.places import place_coordinates, place_table
from polyabm.results.reading import AgentView

MOST_ENTRIES = 1 << 24  # draws × sites × reports
_QUESTIONS = ("presence", "total", "map")
_MOST_BRANCHES, _FEWEST_DRAWS = 64, 20  # joint reports that are followed, and the effective draws behind each
_CLASSES = 6  # into which a total or a parameter is cut
_IN_DOUBT = 0.02
_SHOWN, _FEW_FINDS = 10, 50


@dataclass(frozen=True, eq=False, repr=False)
class SiteRanking:
    """`table` has a row for each site, the best first, under its position among the candidates.

    `added` is the information in bits that its report adds to those of the sites above it, of which the first
    `chosen` count. `alone` is what it would give by itself, and `chance` that of its finding anything.
    """

    table: pd.DataFrame
    chosen: int
    about: str
    notes: tuple[str, ...]

    @property
    def _headline(self) -> str:
        return f"The sites that would tell most about {self.about}, with the information in bits."

    def _top(self, most: int) -> pd.DataFrame:
        top = self.table.head(most).round({"chance": 4, "alone": 4, "added": 4})
        return top.set_axis(pd.RangeIndex(1, len(top) + 1, name="rank"))

    def _blocks(self, most: int = _SHOWN) -> Iterator[str]:
        yield pages.subheading("Where should the next survey go?")
        yield pages.paragraph(self._headline)
        yield pages.bullets(self.notes)
        top = self._top(most)
        places = {name: top[name].map(_in_full) for name in top.columns[:-3]}
        yield pages.table(top.assign(**places).rename(columns={"chance": "chance of a find"}))

    def __repr__(self) -> str:
        return "\n".join([self._headline, self._top(_SHOWN).to_string(), *(f"- {n}" for n in self.notes)])

    def _repr_html_(self) -> str:
        return pages.fragment(self._blocks())


def _in_full(label: Any) -> str:
    """A coordinate must not be rounded or grouped as an estimate is."""
    return f"{label:.10g}" if isinstance(label, float) else str(label)


def question(about: Any, totals: np.ndarray, named: dict[str, np.ndarray], subject: str) -> tuple[Any, str]:
    """Each draw's answer as a class, or `None` for the whole state; and the question in words."""
    gone = totals == 0
    if about is None:
        about = "presence" if _IN_DOUBT <= gone.mean() <= 1 - _IN_DOUBT else "map"
    if about == "map":
        return None, "where the agents are" if subject == "agents" else f"the map of {subject}"
    if about in ("presence", "total"):
        values = gone if about == "presence" else totals
        words = f"whether there are any {subject}" if about == "presence" else f"the number of {subject}"
    else:
        try:
            values, words = named[about], about
        except (KeyError, TypeError):
            raise InputError(
                f"sites cannot be ranked about {about!r}; {suggest(about, [*_QUESTIONS, *named])}"
            ) from None
    distinct, classes = np.unique(values.ravel(), return_inverse=True)
    if len(distinct) == 1:
        raise InputError(f"all the draws agree on {words}, so no survey would tell more; rank about 'map'")
    if len(distinct) > _CLASSES:
        edges = np.quantile(classes, np.arange(1, _CLASSES) / _CLASSES, method="inverted_cdf")
        classes = np.searchsorted(np.unique(np.minimum(edges, len(distinct) - 2)), classes)
    return classes, words


def _gains(branches: np.ndarray, chances: np.ndarray, owner: np.ndarray, classes: Any) -> np.ndarray:
    """Each site's information, given the joint report (branch, draw) of the sites chosen so far."""

    def entropy(weights: np.ndarray, table: np.ndarray) -> np.ndarray:
        return np.bincount(owner, entr(weights @ table).sum(axis=0)) - entr(weights.sum(axis=1)).sum()

    left: Any
    if classes is None:
        left = np.bincount(owner, branches.sum(axis=0) @ entr(chances))
    else:
        left = sum(entropy(branches[:, classes == k], chances[classes == k]) for k in np.unique(classes))
    return np.maximum(entropy(branches, chances) - left, 0) / np.log(2)


def _split(branches: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """The joint reports after one more site. Too many are thinned by systematic sampling."""
    branches = (branches[:, None] * chances.T).reshape(-1, branches.shape[1])
    branches = branches[(mass := branches.sum(axis=1)) > 0]
    if len(mass := mass[mass > 0]) <= _MOST_BRANCHES:
        return branches
    marks = (np.arange(_MOST_BRANCHES) + 0.5) / _MOST_BRANCHES * mass.sum()
    kept, copies = np.unique(np.searchsorted(np.cumsum(mass), marks), return_counts=True)
    return branches[kept] * (copies / _MOST_BRANCHES / mass[kept])[:, None]


def ranked(
    sites: pd.DataFrame,
    chances: np.ndarray,
    owner: np.ndarray,
    asked: tuple[Any, str],
    together: int,
    notes: Sequence[str],
) -> SiteRanking:
    """`chances` (draw, report) has each site's possible reports, a blank first. `owner` says whose."""
    branches, order = np.full((1, len(chances)), 1 / len(chances)), list[int]()
    alone = _gains(branches, chances, owner, asked[0])
    added, waiting = alone.copy(), np.ones(len(sites), dtype=bool)
    while len(order) < min(together, len(sites)):
        check_stop()
        order.append(best := int(np.argmax(np.where(waiting, added.round(12), -1))))
        waiting[best], branches = False, _split(branches, chances[:, owner == best])
        added[waiting] = _gains(branches, chances, owner, asked[0])[waiting]
        mass = branches.sum(axis=1)
        if mass @ (1 / ((branches / mass[:, None]) ** 2).sum(axis=1)) < _FEWEST_DRAWS:
            break
    chosen = len(order)
    if chosen < min(together, len(sites)):
        notes = [*notes, f"The draws suffice to choose only the first {chosen} sites together; draw more."]
    order += sorted(
        np.flatnonzero(waiting).tolist(), key=lambda site: (-round(added[site], 12), -alone[site])
    )
    blank = chances[:, np.searchsorted(owner, np.arange(len(sites)))].mean(axis=0)
    if 0 < (behind := np.count_nonzero(chances[:, np.argmax(owner == order[0])] < 1)) < _FEW_FINDS:
        notes = [
            *notes,
            f"Only {behind} draws have anything to find at the first site, so the order is rough.",
        ]
    scores = pd.DataFrame({"chance": np.maximum(1 - blank, 0), "alone": alone, "added": added}, sites.index)
    table = sites.rename(columns={name: f"{name}_" for name in scores}).join(scores)
    return SiteRanking(table.iloc[order], chosen, asked[1], tuple(notes))


def every_cell(
    agents: AgentView, mask: np.ndarray, detection: np.ndarray, draws: Any
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The first arguments of `ranked`, for a search of each cell that finds each agent with this chance."""
    if not (places := place_coordinates(agents.space)):
        raise InputError("this model has no places to rank; give the candidates as observations")
    cells = np.unique(agents.space.groups(places)[0][mask])
    counts = final_cells(agents, mask)[:, draws][..., cells]
    blank = np.exp(missed(counts, detection[..., None])).reshape(-1, len(cells))
    chances = np.stack([blank, 1 - blank], axis=-1).reshape(len(blank), -1)
    return place_table(agents.space).iloc[cells], chances, np.repeat(np.arange(len(cells)), 2)
