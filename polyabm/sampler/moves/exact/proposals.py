"""What warm-up fits for the parameters' steps: the caps, and the shapes of three kinds of proposal.

A leap is an independent draw from Student t distributions. It can stick where their tails are too light, so
some steps are glides (Hamiltonian Monte Carlo); and most are, where few leaps land. A random walk is the
rest. The shapes begin at the peaks, and are then fitted to the chains' draws and the slopes there.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from abm_models.runtime.charts import Chart
from abm_models.runtime.hamiltonian import Glider, fitted_glider
from abm_models.runtime.peaks import more_peaks, peak
from abm_models.runtime.proposals import DEGREES, Patches, pooled_shapes
from pf.filters.exact import TooLarge
from polyabm.sampler.moves.exact.marginal import Marginal
from polyabm.sampler.moves.protocol import Settings

POOR_LEAPS, _GOOD_LEAPS = 0.33, 0.55  # rates of acceptance
_FIRST_SD, _FIRST_STEP, _WALK = 0.2, 0.6, 2.38
_MANY = 12  # parameters, among which some tail is likely to be too long for the leaps
_DEAR = 10  # passes for one slope, beyond which slopes are used only if there are effects
_MOST_SCOUTS = 24  # draws from the priors that climb to other peaks; fewer with more parameters
_CHECKED, _MOST_FITTED = 6, 150  # draws of each chain that set the caps, and that shape the glides


def _gliding(marginal: Marginal, landed: float) -> float:
    """The share of glides."""
    if not marginal.priors.effects and marginal.slope_cost > max(_DEAR, len(marginal.priors) / 2):
        return 0.0
    poor = landed < POOR_LEAPS or marginal.priors.effects  # whose funnels have tails that leaps stick in
    return 0.9 if poor else 0.45 if landed < _GOOD_LEAPS or len(marginal.priors) > _MANY else 0.12


def _of_glider(glider: Glider) -> Settings:
    chart = {name: getattr(glider.chart, name) for name in ("information", "pulls", "bends")}
    return chart | {"centre": glider.centre, "factor": glider.factor}


def shapes(marginal: Marginal, settings: Settings) -> tuple[Patches, Glider]:
    """The leaps and the glides that some settings describe."""
    chart = Chart(marginal.priors, *(np.array(settings[name]) for name in ("information", "pulls", "bends")))
    leaping = min(0.2 + 1.5 * settings["landed"] + settings["gliding"], 0.95)
    patches = Patches(np.array(settings["centres"]), settings["factors"], leaping, settings["degrees"])
    return patches, Glider(chart, settings["centre"], settings["factor"])


def first_settings(marginal: Marginal, top: np.ndarray, whole: bool) -> Settings:
    """From a peak. Unless the marginal is the `whole` posterior, its slopes are no guide."""
    n, chart, priors = len(top), marginal.chart, marginal.priors
    if not n:
        return {"levels": marginal.levels}
    centre, factor, settled = peak(marginal, chart.charted(top)[0], _FIRST_SD * np.eye(n))
    centres, factors = centre[None], factor[None]
    if settled and whole and not priors.effects:
        others = priors.draws(np.random.default_rng(0), max(_MOST_SCOUTS // (n + 1), 2))
        centres, factors = more_peaks(marginal, centres, factors, others)
    return _of_glider(Glider(chart, centre, factor)) | {
        "levels": marginal.levels,
        "visited": np.zeros(0),
        "peaks": len(centres),
        "centres": centres,
        "factors": factors,
        "degrees": DEGREES,
        "landed": 0.3,
        "walk": _WALK / math.sqrt(n) * factor,
        "stretch": 0.0,
        "gliding": whole and _gliding(marginal, 2 / n),
        "log_step": math.log(_FIRST_STEP),
        "age": 0.0,
    }


def covering(marginal: Marginal, least: np.ndarray, draws: np.ndarray) -> Marginal:
    """With caps for the later half of a stage's draws (chain, draw, parameter), if they can be afforded.

    They may fall by a level, but not below the `least`.
    """
    marginal = replace(marginal, levels=np.maximum(marginal.levels - 1, least))
    picked = np.linspace(draws.shape[1] - 1, draws.shape[1] // 2, _CHECKED).astype(int)
    with suppress(TooLarge):
        for free in draws[:, picked].reshape(-1, draws.shape[2]):
            while higher := marginal.raised(free):
                marginal = higher
    return marginal


def _by_slopes(marginal: Marginal, draws: np.ndarray, one_peak: bool) -> Settings:
    """A new glider. Around one peak it has a new chart, and the other proposals take its shape."""
    n, draws = draws.shape[2], draws[:, -_MOST_FITTED:]
    points, which = np.unique(draws.reshape(-1, n), axis=0, return_inverse=True)
    slopes = np.array([marginal.probe(free)[1] for free in points])[which.ravel()]
    charts = Chart.fitted(marginal.priors, draws.reshape(-1, n), slopes) if one_peak else [marginal.chart]
    if (glider := fitted_glider(charts, draws, slopes.reshape(draws.shape))) is None:
        return {}
    leaps = {"centres": glider.centre[None], "factors": glider.factor[None], "degrees": DEGREES + n}
    return _of_glider(glider) | (leaps | {"walk": _WALK / math.sqrt(n) * glider.factor} if one_peak else {})


def _by_draws(marginal: Marginal, settings: Settings, draws: np.ndarray) -> Settings:
    """Patches that follow a curved ridge."""
    chart = shapes(marginal, settings)[1].chart
    traces = [np.array([chart.charted(free)[0] for free in chain]) for chain in draws]
    return dict(zip(("walk", "centres", "factors"), pooled_shapes(traces, [settings["walk"]]), strict=True))


def refitted(
    marginal: Marginal, settings: Settings, draws: np.ndarray, landed: float, whole: bool
) -> Settings:
    """After a stage with these draws (chain, draw, parameter), in which this share of leaps had `landed`."""
    first, n = not len(settings["visited"]), draws.shape[2]
    visited = draws if first else np.hstack([settings["visited"], draws])
    recent, found = visited[:, visited.shape[1] // 3 :], dict(settings)
    found.update(visited=visited, levels=marginal.levels, landed=landed, stretch=0.0, age=0.0)
    found.update(
        walk=found["walk"] * math.exp(settings["stretch"]), gliding=whole and _gliding(marginal, landed)
    )
    if first and whole and not marginal.priors.effects:
        peaks = more_peaks(marginal, found["centres"], found["factors"], draws[:, -1], math.inf)
        found.update(centres=peaks[0], factors=peaks[1], peaks=len(peaks[0]))
    if found["gliding"]:
        found |= _by_slopes(marginal, recent, found["peaks"] == 1)
    # Draws cover a density better than its peak does only if there are many of them for each parameter.
    if not whole or (landed < POOR_LEAPS and not first and recent[..., 0].size > 4 * n**2):
        found |= _by_draws(marginal, found, recent) | {"degrees": DEGREES}
    return found
