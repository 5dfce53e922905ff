"""The report's sections on the agents: their maps and populations, and a manager's questions."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from abm_models.support import pages
from abm_models.support.errors import InputError
from polyabm.results.answers import blanks, ranking, standing
from polyabm.results.answers.regions import states_in, subject
from polyabm.results.reading import AgentView
from polyabm.results.report import figures, maps, rasters
from polyabm.results.report.figures import MOST_KINDS
from polyabm.results.report.scene import Scene

_LEVEL, _SURE = 0.9, 0.95
_MOST_ASKED, _RANKED = 3, 5  # kinds, and sites for each
_MOST_TIMES = 25
_MOST_DRAWN = 10  # sites that are numbered on a map
_TITLES = {"error": "± Monte Carlo", "lower": "5%", "upper": "95%", "gone": "probability of none"}


def _caption(scene: Scene) -> str:
    agents, caption = scene.agents, "The mean number of agents, over all draws."
    if scene.land:
        caption += " North is up." + " Masked cells are blue-grey." * (not scene.land.mask.all())
    elif scene.is_flat:
        caption += " Colour follows the logarithm of the mean; white is anything below the scale."
    elif agents.draws.graph is not None and not np.isnan(scene.truth).all():
        caption += " The area of a dot follows the true count."
    if summed := [name for name in agents.space.names if name not in (agents.space.kind, *scene.places)]:
        caption += f" Summed over {', '.join(summed)}."
    if len(agents.kinds) > MOST_KINDS:
        caption += f" Only the first {MOST_KINDS} of {len(agents.kinds)} kinds are drawn."
    return caption


def _through_time(scene: Scene, truth: np.ndarray) -> Iterator[str]:
    """A slider shows the measures that are known as long as the mean is, and a picture the others."""
    others = [Scene.of(scene.agents, truth, show) for show in standing.MEASURES[1:]]
    along = [scene, *(other for other in others if len(other.times) == len(scene.times))]
    caption = "Colour follows the square root, on each panel's own scale."
    if len(scene.times) > 1:
        yield rasters.timeline(along, f"Point at a time, click it, or use the arrow keys. {caption}")
    if apart := [other for other in others if len(scene.times) == 1 or len(other.times) < len(scene.times)]:
        caption = f"At time {scene.times[-1]}. {caption}"
        yield pages.picture(rasters.draw_panels(apart, -1), "Uncertainty and presence", caption)


def sections(agents: AgentView, truth: np.ndarray, individuals: bool) -> Iterator[str]:
    """Maps and populations. The mean of `individuals` is already their presence."""
    scene = Scene.of(agents, truth)
    yield pages.heading("Where the agents are")
    yield pages.picture(maps.draw_map(scene, -1), f"Posterior map at time {scene.times[-1]}", _caption(scene))
    if scene.is_flat:
        yield from _through_time(scene, truth)
    elif (history := maps.draw_history(scene)) is not None:
        yield pages.picture(history, "Posterior maps through time", "The same, through time.")
    if scene.places and not scene.is_flat and not individuals and agents.draws.presence is not None:
        present = Scene.of(agents, truth, "presence")
        figure = maps.draw_history(present) or maps.draw_map(present, -1)
        yield pages.picture(figure, "Presence", "The probability that each place holds any.")
    yield pages.heading("Populations")
    yield pages.picture(
        figures.draw_population(agents, truth),
        "Population bands",
        f"The number of agents at each time: {', '.join(agents.kinds[:MOST_KINDS])}.",
    )


def series_section(agents: AgentView, truth: np.ndarray) -> Iterator[str]:
    """A simulator's series take the place of populations, and have no map."""
    caption = "The simulator's series at each time, free of the noise of observation."
    yield pages.heading("Hidden series")
    yield pages.picture(figures.draw_population(agents, truth), "Bands of the hidden series", caption)


def _totals(agents: AgentView, regions: Mapping[str, Any], times: Any) -> pd.DataFrame:
    tables = []
    for name, region in regions.items():
        table = standing.totals(agents, region, None, times, _LEVEL).reset_index()
        tables.append(table.set_axis(pd.Index([name] * len(table), name="region")))
    return pd.concat(tables).round({"error": 4}).rename(columns=_TITLES)


def _totals_blocks(agents: AgentView, regions: Mapping[str, Any]) -> Iterator[str]:
    regions = {"everywhere": None, **regions}
    yield pages.subheading("How many are there?")
    yield pages.paragraph("The number of agents at the last time, and the probability that there are none.")
    yield pages.table(_totals(agents, regions, agents.times[-1]).drop(columns="draws"))
    known = [
        time for at, time in enumerate(agents.times) if len(regions) == 1 or standing.has_draws(agents, at)
    ]
    if len(known) > 1:
        shown = known[:: -math.ceil(len(known) / _MOST_TIMES)][::-1]
        yield pages.folded("The same through time", pages.table(_totals(agents, regions, shown)))


def _ranking_blocks(agents: AgentView, found: ranking.SiteRanking, most: int) -> Iterator[str]:
    yield from found._blocks(most)
    scene = Scene.of(agents, np.full((len(agents.times), agents.space.size), np.nan), "presence")
    y, x = ("northing", "easting") if scene.land else scene.places if scene.is_flat else (None, None)
    if {x, y} <= set(found.table) and len(top := found.table[[x, y]].head(most).dropna()) == most:
        figure = rasters.draw_panels([scene], -1, top.set_axis(["x", "y"], axis=1))
        yield pages.picture(
            figure, "The sites to survey next", "The sites by rank, on the map at the last time."
        )


def _surveys(tree: xr.DataTree, agents: AgentView, given: set[type]) -> Iterator[str]:
    """Blank surveys and next sites, for a search like those that were made, unless they are `given`."""
    space, (n_chains, n_draws), detection = (
        agents.space,
        agents.population.shape[:2],
        blanks.usual_detection(tree),
    )
    yield pages.subheading("Further surveys")
    yield pages.paragraph(
        f"Suppose that a search of a place at time {agents.times[-1]} finds each agent there with the chance "
        f"{detection:g}. For other surveys, use blank_surveys and rank_sites, or the command ask."
    )
    for kind in space.labels[space.kind].tolist()[:_MOST_ASKED] if space.kind else [None]:
        counts = standing.counts_in(agents, mask := states_in(space, None, kind), len(agents.times) - 1)
        if blanks.BlankSurveys not in given and 0 < (counts == 0).mean() < 1:
            course = blanks.repeated(blanks.missed(counts, detection), counts == 0, blanks.MOST_REPEATS)
            notes = ["Each of these surveys searches every place, before the agents can change."]
            yield from blanks.blanks_needed(course, _SURE, subject(kind), notes)._blocks()
        if ranking.SiteRanking not in given and counts.any():
            draws = slice(None, None, -(-8 * n_chains * n_draws * int(mask.sum()) // ranking.MOST_ENTRIES))
            with suppress(InputError):  # the model has no places
                cells = ranking.every_cell(agents, mask, np.array(detection), draws)
                asked = ranking.question(None, counts[:, draws], {}, subject(kind))
                yield from ranking.ranked(*cells, asked, _RANKED, ())._blocks(_RANKED)


def questions(
    tree: xr.DataTree, agents: AgentView, regions: Mapping[str, Any], answers: Sequence[Any]
) -> Iterator[str]:
    """Totals, and the answers that were given. Those on surveys are worked out here if they were not."""
    yield pages.heading("A manager's questions")
    yield from _totals_blocks(agents, regions)
    for answer in answers:
        if isinstance(answer, ranking.SiteRanking):
            yield from _ranking_blocks(agents, answer, min(_MOST_DRAWN, len(answer.table)))
        else:
            yield from answer._blocks()
    given = set(map(type, answers))
    if not {blanks.BlankSurveys, ranking.SiteRanking} <= given and "individuals" not in tree.children:
        blocks = list(_surveys(tree, agents, given))
        yield from blocks if blocks[2:] else ()  # those two only introduce the rest
