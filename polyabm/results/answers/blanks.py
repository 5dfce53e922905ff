"""How many surveys must find nothing before a species can be called gone.

By Bayes' rule, blank surveys weigh each draw by its chance of giving them. The probability that the species
is gone is then the weighted share of the draws in which it is.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import xlog1py

from abm_models.support import pages
from polyabm.results import reading
from polyabm.results.answers.standing import mean_and_error
from polyabm.results.record import PREFIX

MOST_REPEATS = 1000
_FEW_DRAWS = 30  # effective ones, below which an answer is only rough
_MOST_ROWS = 20  # of a table that never reaches the level
# For each number of surveys from 0: each draw's log-probability of so many blanks, and whether it is gone.
Course = Iterable[tuple[np.ndarray, np.ndarray]]


def _percent(probability: float) -> str:
    """Draws can never show certainty."""
    return (
        "over 99.9%" if probability > 0.999 else "under 0.1%" if probability < 0.001 else f"{probability:.1%}"
    )


@dataclass(frozen=True, eq=False, repr=False)
class BlankSurveys:
    """`needed` is the least number of blank surveys in a row that makes absence as probable as `level`.

    It is `None` if none of the numbers tried does. `table` has a row for each number: the `probability` that
    the agents are gone, its Monte Carlo `error`, and the `chance` that so many surveys would all be blank.
    """

    needed: int | None
    level: float
    table: pd.DataFrame
    subject: str
    notes: tuple[str, ...]

    @property
    def _headline(self) -> str:
        now, level = self.table["probability"].iloc[0], f"{100 * self.level:g}%"
        start = f"The probability that there are no {self.subject} left is {_percent(now)}"
        if self.needed is None:
            tried, best = self.table.index[-1], self.table["probability"].max()
            return f"{start}. Up to {tried:,} blank surveys would not make it {level}, but {_percent(best)}."
        if not self.needed:
            return f"{start}, so no further survey is needed for {level}."
        return f"{start}. {self.needed:,} blank survey{'s' * (self.needed > 1)} would make it {level}."

    def _blocks(self) -> Iterator[str]:
        yield pages.subheading(f"Are the {self.subject} gone?")
        yield pages.paragraph(self._headline)
        yield pages.bullets(self.notes)
        if len(self.table) > 1:
            rows = np.unique(np.linspace(0, len(self.table) - 1, min(len(self.table), 8)).round().astype(int))
            titles = {
                "probability": "probability gone",
                "error": "± Monte Carlo",
                "chance": "chance of all blank",
            }
            yield pages.table(
                self.table.iloc[rows].round({"error": 4}).rename(columns=titles).rename_axis("blank surveys")
            )

    def __repr__(self) -> str:
        return "\n".join([self._headline, *(f"- {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        return pages.fragment(self._blocks())


def repeated(logs: np.ndarray, gone: np.ndarray, most: int, before: np.ndarray | None = None) -> Course:
    """One survey again and again, with no change in the agents. They may differ `before` the first."""
    yield np.zeros(logs.shape), gone if before is None else before
    for number in range(1, most + 1):
        yield number * logs, gone


def missed(counts: np.ndarray, detection: Any) -> np.ndarray:
    """The log of the chance that a survey finds none of so many agents."""
    return np.asarray(xlog1py(counts, -detection))


def usual_detection(tree: xr.DataTree) -> float:
    """The median chance that an observation had of finding one agent, as far as the file shows; or a half."""
    table = tree["observed_data"].variables if "observed_data" in tree.children else {}
    named = {str(key).removeprefix(PREFIX): v for key, v in tree.attrs.items() if str(key).startswith(PREFIX)}
    named |= {n: np.median(v) for n, v in reading.Parameters(reading.with_role(tree, "parameter")).items()}
    if not {"noise", "detection", "action"} <= set(table):
        return 0.5
    given = [pd.Series(table[name].to_numpy() if name in table else 1.0) for name in ("detection", "effort")]
    rate, effort = (
        pd.to_numeric(e.map(lambda v: named.get(v, v)), errors="coerce").to_numpy() for e in given
    )
    family = table["noise"].to_numpy()
    by_chance, by_rate = (
        np.isin(family, ["binomial", "presence"]),
        np.isin(family, ["poisson", "negative_binomial"]),
    )
    unseen = np.where(by_chance, (1 - np.minimum(rate, 1)) ** effort, np.exp(-rate * effort))
    unseen = unseen[(by_chance | by_rate) & (unseen < 1) & (table["action"].to_numpy() == "")]
    return float(f"{1 - np.median(unseen):.2g}") if len(unseen) else 0.5


def _row(logs: np.ndarray, gone: np.ndarray) -> dict[str, float]:
    weights = np.exp(logs - logs.max())
    probability = np.average(gone, weights=weights)
    error = mean_and_error(weights * (gone - probability) / weights.mean())[1]  # that of a ratio of means
    return {"probability": probability, "error": error, "chance": np.exp(logs).mean()}


def blanks_needed(course: Course, level: float, subject: str, notes: Sequence[str]) -> BlankSurveys:
    """Follow a course of surveys until the level is reached."""
    rows, needed, notes = {}, None, list(notes)
    for number, (logs, gone) in enumerate(course):
        if logs.max() == -np.inf:
            notes.append(f"In none of the draws could {number:,} surveys all be blank.")
            break
        last, weights = (number, logs, gone), np.exp(logs - logs.max())
        if number <= _MOST_ROWS:
            rows[number] = _row(logs, gone)
        if np.average(gone, weights=weights) >= level:
            needed = number
            break
    number, logs, gone = last
    rows[number], weights = _row(logs, gone), np.exp(logs - logs.max())[gone]
    if not weights.any():
        notes.append(
            "They are gone in none of the draws, so that is impossible or too rare for the draws to show."
        )
    elif (effective := weights.sum() ** 2 / (weights**2).sum()) < _FEW_DRAWS:
        notes.append(
            f"This rests on about {effective:.0f} draws in which they are gone, so it is rough; draw more."
        )
    elif needed is None:
        notes.append("Some agents would be missed however long this went on; survey more places, or harder.")
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("surveys")
    return BlankSurveys(needed, level, table, subject, tuple(notes))
