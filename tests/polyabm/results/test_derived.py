"""Quantities derived from the parameters."""

import math
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import polyabm
from abm_models import InputError
from polyabm.results import Record
from polyabm.results.derived import Derived
from tests.polyabm.results.test_individuals import SEEN, STEPS, Pair


@dataclass(frozen=True)
class Rates:
    beta: tuple = (1.0, 2.0, 3.0)
    gamma: float = 0.5
    size: int = 10


PRIORS = {"beta[1]": stats.expon(), "gamma": stats.expon(), "se": stats.uniform()}
DRAWS = dict(zip(PRIORS, np.random.default_rng(1).random((3, 2, 50)), strict=True))
B, G, SE = DRAWS.values()


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("beta[1] / gamma", B / G),
        ("-size * exp(beta[0] - se) ** 2", -10 * np.exp(1 - SE) ** 2),
        (lambda beta, gamma: beta[1] / gamma + beta[2], B / G + 3),
        (lambda beta: beta.sum(), B + 4),
        (lambda beta, gamma: gamma / beta.max(), G / 3),
        (lambda beta, gamma: gamma / beta.sum(), G / (B + 4)),
        (lambda gamma, se, scale=2: math.log(gamma) if se > 0.5 else scale, np.where(SE > 0.5, np.log(G), 2)),
    ],
)
def test_each_draw_gets_its_own_value(formula, expected):
    record = Derived({"x": formula}, Rates(), PRIORS).added_to(Record("made", parameters=DRAWS))
    assert np.allclose(record.derived["x"], expected)


def test_a_plain_formula_is_not_called_for_each_draw():
    calls = []
    derived = Derived({"x": lambda gamma: calls.append(1) or 1 / gamma}, Rates(), PRIORS)
    derived.added_to(Record("made", parameters=DRAWS))
    assert len(calls) < 10
    assert isinstance(pickle.loads(pickle.dumps(derived)), Derived)


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ({"x": "beta[1] / gama"}, "did you mean 'gamma'"),
        ({"gamma": "1 / se"}, "name of a parameter"),
        ({"x": "2 * size"}, "no parameter that has a prior"),
        ({"x": "beta / gamma"}, "one number"),
        ({"x": "beta[7]"}, "cannot be computed"),
        ({"x": "gamma.real"}, "is not made of numbers"),
        ({"x": "open(gamma)"}, "is not made of numbers"),
        ({"x": "gamma /"}, "give a formula"),
        (["R0"], "must map names"),
    ],
)
def test_a_fault_is_refused_before_the_run(formulas, message):
    with pytest.raises(InputError, match=message):
        Derived(formulas, Rates(), PRIORS)


@pytest.mark.parametrize("method", [polyabm.sample, polyabm.fit])
def test_they_are_in_the_summary_and_the_file_but_are_no_parameters(method, tmp_path):
    options = {"chains": 2, "draws": 20, "warmup": 10, "seed": 1, "jobs": 1, "steps": STEPS}
    found = method(
        Pair(), SEEN, priors={"beta": stats.uniform(0, 0.5)}, derived={"R0": "beta / 0.6"}, **options
    )
    found = polyabm.load(found.save(tmp_path / "posterior.nc"))
    assert np.allclose(found.data["posterior/R0"], found.parameters["beta"] / 0.6)
    assert list(found.summary().index[:2]) == ["beta", "R0"]
    assert (list(found.parameters), list(found.derived)) == (["beta"], ["R0"])
    assert list(polyabm.forecast(found, Pair(), 1, seed=1, jobs=1).parameters) == ["beta"]
