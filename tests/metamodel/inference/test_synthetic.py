"""The synthetic likelihood has the curvature of the exact one, whatever else is among the summaries."""

import numpy as np
import pytest

from metamodel.inference.synthetic import Synthetic


def curvatures(likelihood, dimension):
    steps = 0.2 * np.eye(dimension)
    return (2 * likelihood(np.zeros((1, dimension))) - likelihood(steps) - likelihood(-steps)) / 0.04


@pytest.mark.parametrize("extra", ["noise", "squares", "copies"])
def test_summaries_that_add_nothing_are_not_counted(extra):
    rng = np.random.default_rng(1)
    points = rng.uniform(-1, 1, (2000, 2))
    seen = np.vstack([points + 0.2 * rng.standard_normal(points.shape), np.zeros(2)])
    more = {
        "noise": rng.standard_normal((2001, 30)),
        "squares": np.hstack([(seen + 1) ** 2, seen.prod(axis=1, keepdims=True)]),
        "copies": np.hstack([seen, 3 * seen, np.ones((2001, 1))]),
    }
    summaries = np.hstack([seen, more[extra]])
    likelihood = Synthetic.of(points, summaries[:-1], summaries[-1])
    assert len(likelihood.seen) == 2
    assert curvatures(likelihood, 2) == pytest.approx([25, 25], rel=0.15)  # a variance is known to 3%


def test_a_parameter_that_acts_by_its_square_has_two_peaks():
    rng = np.random.default_rng(2)
    points = rng.uniform(-1, 1, (600, 1))
    likelihood = Synthetic.of(points, points**2 + 0.2 * rng.standard_normal((600, 6)), np.full(6, 0.49))
    left, middle, right = likelihood(np.array([[-0.7], [0], [0.7]]))
    assert left == pytest.approx(right, abs=0.3) and left - middle == pytest.approx(18, rel=0.25)
