"""Surveys that are yet to be made: how many blank ones would do, and where they would tell the most.

A survey is given as observations, whose counts are ignored, or as a chance of finding each agent.
"""

import copy
import dataclasses
import math
from collections.abc import Iterable
from concurrent.futures import Executor
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from abm_models import Model, Observation, Observations
from abm_models.observations.families import REAL
from abm_models.observations.noise import Noise
from abm_models.support.errors import InputError, check_level, suggest, whole_number
from abm_models.support.limits import check_limit
from abm_models.support.parallel import Seed, seed_sequence
from polyabm.forecasting.caveats import caveats
from polyabm.forecasting.counts import TrueCounts, noises_of
from polyabm.forecasting.future import matching_agents, posterior_agents, spread
from polyabm.results import Posterior
from polyabm.results.answers import blanks, ranking
from polyabm.results.answers.blanks import BlankSurveys
from polyabm.results.answers.ranking import SiteRanking
from polyabm.results.answers.regions import states_in, subject
from polyabm.results.answers.standing import counts_in
from polyabm.results.places import observed_places

_FIRST_TRY, _MOST_IN_TURN = 6, 30  # surveys that have steps between them
_BINS = 8  # into which a site's possible counts are sorted


def _blank(item: Observation, steps: int) -> Observation:
    """The same survey so many steps later, with nothing found."""
    if item.stated.function is not None or item.stated.family in REAL:
        raise InputError(
            f"{item.source or item}: a planned survey must give a count or a record of presence, and not an "
            "index or a function; leave it out"
        )
    item = copy.copy(item.shifted(steps))
    for role in ("noise", "stated"):
        noise = getattr(item, role)
        noise = Noise("binomial") if noise.family == "bounds" else noise
        setattr(item, role, dataclasses.replace(noise, count=0, lower=0, upper=math.inf))
    return item


class _Draws:
    """The draws of a posterior that a question is put to, and the agents that it is about."""

    def __init__(
        self, posterior: Posterior, model: Any, survey: Any, detection: Any, kind: Any, region: Any
    ) -> None:
        if (survey is None) == (detection is None):
            raise InputError(
                "describe the survey in one way: as observations, with their model, or by detection, the "
                "chance that it finds each agent"
            )
        self.posterior, self.model = posterior, model
        if model is None and survey is not None:
            raise InputError("a survey that is given as observations needs the model that was fitted")
        self.agents = (
            posterior_agents(posterior, "a survey")
            if model is None
            else matching_agents(posterior, model, "a survey")
        )
        self.survey = None if survey is None else Observations.of(model, survey)
        if self.survey is not None and not len(self.survey):
            raise InputError("the survey has no observations; give one for each site, with any count")
        self.mask, self.subject = states_in(self.agents.space, region, kind), subject(kind, region)
        self.now, self.chosen = int(self.agents.times[-1]), np.arange(self.agents.population.shape[1])
        self.notes = (
            [] if posterior.converged else ["The posterior has not converged, so this is unreliable."]
        )
        self.notes += [] if model is None else caveats(posterior, model)

    def thin(self, draws: int | None, most: float = math.inf) -> None:
        """Use so many draws of each chain, or by default all, but no more than `most` in all."""
        n_chains, available = self.agents.population.shape[:2]
        self.chosen = spread(
            available, max(int(min(available, most / n_chains)), 1) if draws is None else draws
        )

    @property
    def values(self) -> dict[str, np.ndarray]:
        return {name: draws[:, self.chosen].ravel() for name, draws in self.posterior.parameters.items()}

    def at_last(self) -> np.ndarray:
        """(chain, draw): the number of the agents in question."""
        return counts_in(self.agents, self.mask, len(self.agents.times) - 1)[:, self.chosen]

    def chance(self, detection: Any) -> np.ndarray:
        """A number, or the (chain, draw) draws of the parameter or derived quantity that is named."""
        chance = detection
        if isinstance(detection, str):
            known = {**self.posterior.derived, **self.posterior.parameters}
            if detection not in known:
                raise InputError(f"the posterior has no parameter {detection!r}; {suggest(detection, known)}")
            chance = known[detection][:, self.chosen]
        usable = isinstance(chance, Real | np.ndarray) and not isinstance(chance, bool)
        if not (usable and np.all(np.greater(chance, 0) & np.less_equal(chance, 1))):
            raise InputError(f"detection must be a chance above 0 and at most 1, and {detection!r} is not")
        return np.asarray(chance, dtype=float)

    def counted(
        self, items: list[Observation], times: Iterable[int], seed: Any, where: dict[str, Any]
    ) -> tuple[list[Noise], list[np.ndarray], np.ndarray]:
        """Each item's noise and true counts, and the (time, chain, draw) number of agents in question."""
        totals = [Observation(time, 0, weights=self.mask) for time in times]
        planned, n_chains = Observations(self.model, items + totals), len(self.agents.population)
        chain, draw = np.repeat(np.arange(n_chains), len(self.chosen)), np.tile(self.chosen, n_chains)
        check_limit("memory_bytes", 32.0 * len(chain) * len(planned), "the surveys", "use fewer draws")
        noises = noises_of(planned, self.values, len(chain))[: len(items)]
        counts = TrueCounts(self.agents, planned).draw(chain, draw, values=self.values, seed=seed, **where).T
        true = [
            row if item.is_detector else row.astype(np.int64)
            for item, row in zip(items, counts, strict=False)
        ]
        return noises, true, counts[len(items) :].reshape(len(totals), n_chains, -1)


def _in_turn(draws: _Draws, survey: list[Observation], every: int, number: int, *options: Any) -> list[Any]:
    """The course of so many surveys, with the model's steps between them."""
    first, last = (
        end(item.time + bool(item.actions) * (end is max) for item in survey) for end in (min, max)
    )
    check_limit("memory_bytes", 1e3 * number * len(survey), f"{number:,} surveys", "lower most")
    shifts = max(draws.now + every - first, 0) + every * np.arange(number)
    items = [_blank(item, shift) for shift in shifts.tolist() for item in survey]
    noises, true, totals = draws.counted(items, (last + shifts).tolist(), *options)
    logs = np.array([noise.log_likelihood(counts) for noise, counts in zip(noises, true, strict=True)])
    logs = logs.reshape(number, len(survey), *totals.shape[1:]).sum(axis=1).cumsum(axis=0)
    return [(np.zeros(totals.shape[1:]), draws.at_last() == 0), *zip(logs, totals == 0, strict=True)]


def blank_surveys(
    posterior: Posterior,
    model: Model | None = None,
    survey: Iterable[Observation] | None = None,
    *,
    detection: float | str | None = None,
    kind: Any = None,
    region: Any = None,
    level: float = 0.95,
    every: int = 0,
    most: int | None = None,
    draws: int | None = None,
    seed: Seed = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> BlankSurveys:
    """How many surveys in a row must find nothing for the agents to be gone with probability `level`.

    `survey` holds the observations of one round, such as those of the last that was made. They are moved on
    to the posterior's last time, unless they are later. Or else `detection`, a number or a parameter's name,
    is the chance that one survey finds each agent in question: those of `kind` in `region`, and by default
    all.

    With `every=0` the surveys follow each other before the agents can change. Otherwise one comes after every
    so many steps of `model`, in which survivors may move, breed or die. At most `most` surveys are tried: by
    default 1,000 at once, or 30 in turn. The other arguments are those of `forecast`.
    """
    check_level(level)
    every, asked = whole_number("every", every), _Draws(posterior, model, survey, detection, kind, region)
    most = (
        (_MOST_IN_TURN if every else blanks.MOST_REPEATS) if most is None else whole_number("most", most, 1)
    )
    options = seed_sequence(seed), {"jobs": jobs, "executor": executor, "progress": progress}
    asked.thin(draws)
    if asked.survey is None and not every:
        counts = asked.at_last()
        course = blanks.repeated(blanks.missed(counts, asked.chance(detection)), counts == 0, most)
        return blanks.blanks_needed(course, level, asked.subject, asked.notes)
    if model is None:
        raise InputError("surveys with steps between them need the model that was fitted")
    if asked.survey is None and detection is not None:
        asked.chance(detection)
        items = [Observation(0, 0, weights=asked.mask, detection=detection)]
    else:
        items = list(asked.survey or ())
    if not every:
        start, once = _in_turn(asked, items, 0, 1, *options)
        return blanks.blanks_needed(
            blanks.repeated(once[0], once[1], most, start[1]), level, asked.subject, asked.notes
        )
    notes = [
        *asked.notes,
        f"A survey comes after every {f'{every} steps' if every > 1 else 'step'} of the model.",
    ]
    if (gone := asked.at_last() == 0).mean() >= level:
        return blanks.blanks_needed([(np.zeros(gone.shape), gone)], level, asked.subject, asked.notes)
    for number in sorted({min(_FIRST_TRY, most), most}):
        found = blanks.blanks_needed(
            _in_turn(asked, items, every, number, *options), level, asked.subject, notes
        )
        if found.needed is not None:
            break
    return found


def _chances(noise: Noise, true: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(draw, report): the chance of a blank, and of each of a few ranges of counts."""
    blank = np.exp(noise.log_likelihood(true))
    reports, columns = noise.draw(true, rng), [blank]
    if noise.family != "presence" and (reports > 1).any():
        shares = np.arange(1, _BINS - 1) / (_BINS - 1)
        ends = np.unique(np.quantile(reports[reports > 0], shares, method="inverted_cdf")).tolist()
        for lower, upper in zip([0, *ends], ends, strict=False):
            within = dataclasses.replace(noise, count=None, lower=lower + 1, upper=upper)
            columns.append(np.exp(within.log_likelihood(true)))
    return np.column_stack([*columns, np.maximum(1 - np.sum(columns, axis=0), 0)])


def rank_sites(
    posterior: Posterior,
    model: Model | None = None,
    candidates: Iterable[Observation] | None = None,
    *,
    detection: float | str | None = None,
    about: str | None = None,
    kind: Any = None,
    region: Any = None,
    together: int = 10,
    draws: int | None = None,
    seed: Seed = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> SiteRanking:
    """Rank the sites that could be surveyed next by what their reports would tell.

    Each of `candidates` is one site's observation, with its noise and effort. One that is earlier than the
    posterior's last time is moved on to it. Or else every cell of the `region` is a candidate, whose search
    finds each agent of `kind` with the chance `detection`, a number or a parameter's name.

    `about` is the question: "presence", whether any agent of `kind` is in `region`; their "total"; the "map";
    or the name of a parameter or derived quantity. By default it is presence while that is in doubt, and
    otherwise the map. The first `together` sites are chosen as a set, each for what it adds to those before
    it. The other arguments are those of `forecast`.
    """
    together, asked = (
        whole_number("together", together, 1),
        _Draws(posterior, model, candidates, detection, kind, region),
    )
    if asked.survey is None:
        asked.thin(draws, ranking.MOST_ENTRIES / 2 / asked.mask.sum())
        totals = asked.at_last()
        cells = ranking.every_cell(asked.agents, asked.mask, asked.chance(detection), asked.chosen)
    else:
        asked.thin(draws, ranking.MOST_ENTRIES / _BINS / len(asked.survey))
        items, seeds = (
            [_blank(item, max(asked.now - item.time, 0)) for item in asked.survey],
            seed_sequence(seed).spawn(2),
        )
        where = {"jobs": jobs, "executor": executor, "progress": progress}
        noises, true, (totals,) = asked.counted(items, [max(item.time for item in items)], seeds[0], where)
        rng = np.random.default_rng(seeds[1])
        chances = [_chances(noise, counts, rng) for noise, counts in zip(noises, true, strict=True)]
        owner = np.repeat(np.arange(len(items)), [each.shape[1] for each in chances])
        sites = pd.DataFrame({"time": [item.time for item in items]}).join(observed_places(asked.survey))
        cells = sites, np.hstack(chances), owner
    named = {n: v[:, asked.chosen] for n, v in {**posterior.derived, **posterior.parameters}.items()}
    return ranking.ranked(
        *cells, ranking.question(about, totals, named, asked.subject), together, asked.notes
    )
