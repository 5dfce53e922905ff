"""Declaring a `ConstrainedModel`: its algebra, its refusals, and its results."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse, stats

import polyabm
from abm_models import InputError
from polyabm import ConstrainedModel

SHORT = {"chains": 2, "draws": 20, "warmup": 10, "thin": 20, "seed": 1}
MATRIX = np.arange(6.0).reshape(3, 2) - 1
EXPRESSIONS = {
    "index": lambda x, y: x[1, ::-1] - x[[0, 0, 1], [2, 1, 0]],
    "broadcast": lambda x, y: 2 - x * np.array([[1.0], [-3.0]]) + y / 4,
    "array first": lambda x, y: np.ones(3) - np.arange(3) * x[0],
    "sums": lambda x, y: (x + 1).sum(axis=0) + x.sum() - x.sum(axis=-1)[1],
    "matrix on the left": lambda x, y: MATRIX @ (x + 1),
    "matrix on the right": lambda x, y: (x - y) @ MATRIX,
    "vectors": lambda x, y: np.arange(2) @ x + x[0] @ np.ones(3),
    "sparse": lambda x, y: sparse.csr_array(MATRIX) @ x[:, 0],
    "python's sum": lambda x, y: sum(x) - y,
}


def test_forms_follow_numpy():
    model = ConstrainedModel()
    x, y = model.integers("x", (2, 3), lower=0, upper=5), model.reals("y", lower=-1, upper=1)
    drawn = model.sample(statistics={name: f(x, y) for name, f in EXPRESSIONS.items()}, **SHORT).statistics
    for name, f in EXPRESSIONS.items():
        assert drawn[name][1, -1] == pytest.approx(f(drawn["x"][1, -1], drawn["y"][1, -1])), name


def budget():
    model = ConstrainedModel()
    x, n = model.reals("x <b>", 2, lower=0), model.integers("n", 2, lower=[0, 2], upper=[3, 2])
    model.require(x.sum() + n[0] == 4)
    model.factor(x, stats.gamma(2).logpdf)
    return model, {"total": x.sum() + n[0], "product": lambda values: values["x <b>"].prod()}


def test_a_seed_gives_the_same_draws_however_the_chains_run():
    model, _ = budget()
    with ThreadPoolExecutor(2) as executor:
        runs = [model.sample(**SHORT, **how) for how in ({"jobs": 1}, {"jobs": 2}, {"executor": executor})]
    first, *others = (run.statistics["x <b>"] for run in runs)
    assert all(np.array_equal(first, other) for other in others) and not np.array_equal(*first)


def test_the_result_is_an_ordinary_posterior(tmp_path):
    model, statistics = budget()
    posterior = model.sample(seed=1, draws=500, statistics=statistics)
    assert posterior.converged, posterior.verdict
    status = posterior.summary()["status"]
    assert list(status[status == "fixed"].index) == ["n[1]", "total"]
    again = polyabm.load(posterior.save(tmp_path / "budget.nc"))
    assert np.array_equal(again.statistics["n"], posterior.statistics["n"])
    assert "x &lt;b&gt;" in again.report(tmp_path / "budget.html").read_text(encoding="utf-8")


def test_sampling_until_converged_gives_the_draws_of_one_longer_run():
    model, options = budget()[0], {"chains": 2, "warmup": 60, "seed": 1, "jobs": 1}
    posterior = model.sample(draws=20, until=polyabm.Converged(ess=100, r_hat=1.05), **options)
    drawn = posterior.statistics["x <b>"]
    assert posterior.converged and drawn.shape[1] >= 50
    assert (posterior.data.attrs["target_ess"], posterior.data.attrs["seed"]) == (100, 1)
    assert np.array_equal(drawn, model.sample(draws=drawn.shape[1], **options).statistics["x <b>"])


def test_a_budget_that_runs_out_is_reported():
    posterior = budget()[0].sample(**SHORT, until=polyabm.Converged(ess=1e9, seconds=1e-9))
    assert not posterior.converged and "time budget ran out" in str(posterior.verdict)
    with pytest.raises(InputError, match="chains=2 or more"):
        budget()[0].sample(chains=1, until=polyabm.Converged())


def test_a_single_point_is_fixed_and_islands_are_not_converged():
    model = ConstrainedModel()
    x = model.integers("x", 2, lower=0, upper=1000)
    model.factor(x[0], lambda value: -0.01 * np.minimum(value, 1000 - value) ** 2)
    assert not model.sample(chains=8, draws=100, thin=500, seed=1).converged
    model.require(x == [3, 4])
    posterior = model.sample(**SHORT)
    assert np.all(posterior.statistics["x"] == [3, 4]) and set(posterior.summary()["status"]) == {"fixed"}


def test_an_interruption_keeps_the_draws_so_far():
    model, calls = ConstrainedModel(), iter(range(10**6))
    model.reals("x", lower=0, upper=1)

    def impatient(values):
        if next(calls) == 300:
            raise KeyboardInterrupt
        return 0.0

    model.correction(impatient)
    with pytest.raises(polyabm.Interrupted) as caught:
        model.sample(chains=1, draws=1000, warmup=10, thin=5, seed=1)
    assert caught.value.posterior.interrupted and 0 < caught.value.posterior.statistics["x"].size < 300


FAULTS = {
    "only linear forms": lambda model, n, x: n * x,
    "to require.. as two": lambda model, n, x: model.require(0 <= x <= 1),
    "write x < 3 as": lambda model, n, x: n < 3,
    "expected a comparison": lambda model, n, x: model.require(True),
    "do not broadcast": lambda model, n, x: n == [1, 2, 3],
    "must be finite": lambda model, n, x: n == [1, np.nan],
    "a name of its own": lambda model, n, x: model.reals("x"),
    "no value lies between": lambda model, n, x: model.integers("k", lower=0.2, upper=0.8),
    "do not fit its shape": lambda model, n, x: model.integers("k", lower=[0, 1]),
    "another ConstrainedModel": lambda model, n, x: n + ConstrainedModel().reals("z"),
    "needs a function": lambda model, n, x: model.factor(x, stats.norm()),
    "entry by entry": lambda model, n, x: model.factor(n, np.sum),
    "factor 1 is nan at n = ": lambda model, n, x: model.factor(x - 2, np.log),
    "correction 1 is inf": lambda model, n, x: model.correction(lambda values: np.inf),
    "no point where the density": lambda model, n, x: model.correction(lambda values: -np.inf),
    "constraint 1 contradicts": lambda model, n, x: model.require(2 * n[0] + 4 * n[1] == 5),
    "constraint [12] contradicts": lambda model, n, x: model.require(x == 0.2, 2 * x == 0.5),
    "not simple fractions": lambda model, n, x: model.require(n[0] == np.pi * n[1]),
    "meets constraint 1, constraint 3 ": lambda model, n, x: model.require(n[0] >= 4, x <= 3, n.sum() <= 3),
    "no room to move": lambda model, n, x: model.require(x + n[0] <= 0),
    "declare fewer variables": lambda model, n, x: model.reals("many", (10**5, 10**5)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message):
    model = ConstrainedModel()
    n, x = model.integers("n", 2, lower=0, upper=9), model.reals("x", lower=0, upper=1)
    with pytest.raises(InputError, match=message):
        FAULTS[message](model, n, x)
        model.sample(**SHORT)
