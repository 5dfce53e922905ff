"""The density of the components that are too large to sum out, given their trajectory."""

from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np

from abm_models.language.source import Source
from abm_models.language.structure import action_probabilities
from abm_models.observations.noise import Noise
from polyabm.sampler.target import Target
from polyabm.sampler.target.sources import sources_by_time


def _part(source: Source, states: np.ndarray) -> Source:
    """Without the totals of `Exactly`, whose chance is the same at all parameters."""
    arrays = {
        f.name: getattr(source, f.name)[states] for f in fields(source) if f.name not in ("marked", "totals")
    }
    groups = np.unique(np.append(arrays["group"], -1), return_inverse=True)[1]
    return replace(Source(**arrays), group=groups[:-1] - 1)


class Rest:
    """Those with these `states` (a mask), and these `rows` of the observations."""

    def __init__(self, target: Target, states: np.ndarray, rows: np.ndarray) -> None:
        self._target, self._states, self._noises = target, states, dict[Noise, list[int]]()
        for row in rows.tolist():
            if (noise := target.observations[row].noise).parameter_names:
                self._noises.setdefault(noise, []).append(row)
        self.kept = states[target.layout.cell_of(np.arange(target.layout.size)) % len(states)]

    def density(self, counts: np.ndarray) -> Callable[[np.ndarray], float]:
        """Of the free parameters, up to a constant. A refusal raises `ValueError`."""
        target, sensing = self._target, self._target.sensing
        (occupancy, events, roots), true = target.layout.split(counts), target.counted @ counts
        time, state = np.nonzero(occupancy[:-1] * self._states)
        taken, forms = events[time, state], sensing.form_of[state]

        def sensed(weights: np.ndarray) -> np.ndarray:
            readings = np.minimum(sensing.readings(weights, occupancy), sensing.caps[sensing.layer_of])
            return np.asarray(np.pad(readings, [(0, 0), (0, 1)])[time[:, None], forms])

        fixed = None if sensing.varies else sensed(sensing.weights(target.model))

        def log_density(free: np.ndarray) -> float:
            model, named = target.setting(free)
            readings = sensed(sensing.weights(model)) if fixed is None else fixed
            rule = action_probabilities(model, target.structure, state, readings, time, reached=True)
            with np.errstate(divide="ignore"):
                total = float(taken[taken > 0] @ np.log(rule[taken > 0]))
            for when, source in sources_by_time(model, target.structure.space, target.steps).items():
                total += _part(source, self._states).log_probability(roots[when, self._states])
            return total + sum(n.log_likelihood(true[rows], named).sum() for n, rows in self._noises.items())

        return log_density
