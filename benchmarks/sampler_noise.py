"""Effective samples per CPU-second of default runs, when one truth is seen through each kind of noise."""

import math
import time

import numpy as np
import pandas as pd
import problems

import polyabm
from abm_models import Observation, PredatorPrey, simulate

DETECTION, DISPERSION, BACKGROUND = 0.8, 3.0, 0.02


def binomial(true, rng):
    return {"count": rng.binomial(true, DETECTION), "detection": DETECTION}


def poisson(true, rng, background=0.0):
    count = rng.poisson(DETECTION * true + background)
    return {"count": count, "noise": "poisson", "detection": DETECTION, "background": background}


def negative_binomial(true, rng):
    count = rng.poisson(rng.gamma(DISPERSION, DETECTION * true / DISPERSION))
    return {"count": count, "noise": "negative_binomial", "detection": DETECTION, "dispersion": DISPERSION}


def _some_seen(true):
    return math.log1p(-((1 - DETECTION) ** true)) if true else -math.inf


def _none_seen(true):
    return true * math.log1p(-DETECTION)


def presence(true, rng):
    """Whether any agent was seen, as a user's own function."""
    return {"log_likelihood": _some_seen if rng.binomial(true, DETECTION) else _none_seen}


def bounds(true, rng):
    """Whether any agent was there."""
    return {"at_least": 1} if true else {"at_most": 0}


def sightings(true, rng):
    """Presence with no record of absence. Nothing holds the population down, so the posterior is larger."""
    return {"at_least": min(rng.binomial(true, DETECTION), 1)}


def background(true, rng):
    """Poisson counts, some of them false."""
    return poisson(true, rng, BACKGROUND)


NOISES = {
    noise.__name__: noise
    for noise in (binomial, poisson, negative_binomial, presence, bounds, background, sightings)
}


def paper32(folder):
    """The model, the steps, and the true count in each cell that the paper's problem observes."""
    size, steps = problems.SHAPES["paper32"]
    return PredatorPrey(size=size), steps, pd.read_csv(folder / "paper32_observations.csv")


def cameras(_):
    """The same for 30 cameras on a 12 × 12 grid, which count both species at every step."""
    model, steps = PredatorPrey(size=12, start_density=0.1), 10
    occupancy = simulate(model, steps=steps, seed=1).occupancy
    places = np.random.default_rng(1).choice(model.size**2, 30, replace=False)
    rows = [
        {"time": t, "species": species, "x": x, "y": y, "count": occupancy[t, kind, x, y]}
        for t in range(steps + 1)
        for kind, species in enumerate(("predator", "prey"))
        for x, y in zip(*np.divmod(places, model.size), strict=True)
    ]
    return model, steps, pd.DataFrame(rows)


def seen_through(noise, cells):
    """A report of each cell's true count. The data do not depend on the sampler's seed."""
    rng = np.random.default_rng(0)
    return [Observation(**noise(cell.pop("count"), rng), **cell) for cell in cells.to_dict("records")]


def compare(survey, arguments):
    """Print the rates under each noise, and their ratios to those under the first."""
    (model, steps, cells), first = survey(arguments.data), None
    print(
        f"{survey.__name__}: the worst square and the worst population, with ratios to {arguments.noise[0]}"
    )
    for name in arguments.noise:
        observations, began = seen_through(NOISES[name], cells), time.process_time()
        posterior = polyabm.sample(model, observations, steps, seed=arguments.seed, jobs=1)
        rates = np.array([problems.square_rate(posterior), problems.population_rate(posterior)])
        first = rates if first is None else first
        figures = ", ".join(f"{r:.1f}/s ({ratio:.2f})" for r, ratio in zip(rates, rates / first, strict=True))
        seconds = time.process_time() - began
        print(f"  {name}: {figures}; {seconds:.0f} CPU-s in all. {posterior.verdict.headline}", flush=True)


if __name__ == "__main__":
    surveys = {survey.__name__: survey for survey in (paper32, cameras)}
    parser = problems.parser(__doc__)
    parser.add_argument("--survey", nargs="+", choices=surveys, default=list(surveys))
    parser.add_argument("--noise", nargs="+", choices=NOISES, default=list(NOISES))
    arguments = parser.parse_args()
    for name in arguments.survey:
        compare(surveys[name], arguments)
