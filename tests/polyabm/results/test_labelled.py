"""Vectors of parameters with labels: in a model's code, under tracing, in priors and in results."""

import copy
import pickle
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import polyabm
from abm_models import SIS, InputError, Labelled, Model, ModelError, Observation, Poisson
from abm_models.language.compiled.rule import compiled_rule
from abm_models.runtime.fingerprint import fingerprint
from abm_models.support.parameters import by_entry, get_parameter, with_parameters

YEARS = Labelled([0.2, 0.4, 0.6], labels=range(1981, 1984), dimension="year")
BETA = Labelled(intercept=0.5, forest=-1.0)
COVER = np.array([[1.0, 0.0], [1.0, 1.0]])


@dataclass(frozen=True)
class Birds(Model):
    beta: Any = BETA
    phi: Any = YEARS
    read: Any = lambda phi, time: phi[time]

    def states(self):
        return {"site": 2}

    def actions(self, agents):
        return {"stay": agents, "die": []}

    def rule(self, agents, sensed, time):
        return {"stay": (phi := self.read(self.phi, time)), "die": 1 - phi}

    def start(self, agents):
        return Poisson(np.exp(COVER[agents.site] @ self.beta))


def test_it_is_an_array_that_also_knows_its_labels():
    assert BETA["forest"] == BETA[1] == BETA[-1] == BETA.loc["forest"] == BETA.iloc[1] == -1
    assert YEARS[np.array([1983, 1981])].tolist() == YEARS[[2, 0]].tolist() == [0.6, 0.2]
    assert all(type(each) is np.ndarray for each in (COVER @ BETA, 2 * BETA, BETA[:1], np.flip(YEARS)))
    for twin in (pickle.loads(pickle.dumps(YEARS)), copy.deepcopy(YEARS)):
        assert (twin.labels, twin.dimension, twin[1982], hash(twin)) == (
            YEARS.labels,
            "year",
            0.4,
            hash(YEARS),
        )
    assert fingerprint({"v": BETA}) != fingerprint({"v": Labelled(intercept=0.5, elev=-1.0)})
    with pytest.raises(ModelError, match="did you mean 'forest'"):
        BETA["forrest"]
    with pytest.raises(ModelError, match="no entry 1990"):
        YEARS[[1981, 1990]]


def test_labels_that_could_be_positions_are_never_guessed_at():
    model = Birds(phi=Labelled([0.2, 0.4, 0.6], labels=[1, 2, 3]))
    with pytest.raises(ModelError, match=r"\.loc"):
        model.phi[1]
    assert (model.phi.loc[1], model.phi.iloc[1], np.diff(model.phi).shape) == (0.2, 0.4, (2,))
    assert (get_parameter(model, "phi[1]"), get_parameter(model, "phi['1']")) == (0.4, 0.2)
    assert by_entry(model, {"phi": "a", "phi[0]": "b"}) == {"phi['1']": "b", "phi['2']": "a", "phi['3']": "a"}


@pytest.mark.parametrize(
    ("phi", "read"),
    [
        (YEARS, lambda phi, time: phi[time]),
        (YEARS, lambda phi, time: phi[1981 + time]),
        (pd.Series(YEARS.tolist(), YEARS.labels), lambda phi, time: phi[1981 + time]),
        (pd.Series(YEARS.tolist(), YEARS.labels), lambda phi, time: phi.to_numpy()[time]),
        (pd.Series(YEARS.tolist(), [2, 1, 0]), lambda phi, time: phi[2 - time]),
        (dict(zip("abc", YEARS.tolist(), strict=True)), lambda phi, time: phi["abc"[time]]),
    ],
)
def test_each_kind_keeps_its_type_and_is_traced(phi, read):
    model = Birds(phi=phi, read=read)
    names = list(by_entry(model, {"phi": None}))[1:]
    changed = with_parameters(model, dict(zip(names, [0.7, 0.9], strict=True)))
    assert type(changed.phi) is type(phi) and [read(changed.phi, t) for t in range(3)] == [0.2, 0.7, 0.9]
    rule = compiled_rule(model, names, 3)
    assert rule.reason is None and rule.symbolic
    found = [
        rule.probabilities(np.array([0.7, 0.9]), np.array([0]), np.zeros((1, 0)), t)[0, 0] for t in range(3)
    ]
    assert found == pytest.approx([0.2, 0.7, 0.9])


def test_results_keep_the_labels(tmp_path):
    counts = [Observation(time, count, site=0) for time, count in enumerate([12, 9, 3])]
    priors = {"phi": stats.beta(1, 1), "phi[1982]": stats.beta(4, 2), "beta[1]": stats.norm(-2, 0.1)}
    derived = {"both": "phi[0] * phi[1982]", "wood": lambda beta: beta["intercept"] + beta[1]}
    made = polyabm.sample(Birds(), counts, 2, priors=priors, derived=derived, draws=250, seed=1, jobs=1)
    posterior = polyabm.load(made.save(tmp_path / "birds.nc"))
    names = ["phi[1981]", "phi[1982]", "phi[1983]", "beta[forest]"]
    table, draws = posterior.summary().loc[names], posterior.parameters
    assert list(draws) == names and np.all(
        np.abs(table["mean"] - [10 / 14, 7 / 15, 0.5, -2]) < 4 * table["mcse_mean"]
    )
    phi = posterior.data["posterior/phi"]
    assert phi.dims == ("chain", "draw", "year") and (phi.sel(year=1982) == draws["phi[1]"]).all()
    assert (draws["beta[1]"] == draws["beta[forest]"]).all() and draws["phi"].shape == (4, 250, 3)
    assert list(pickle.loads(pickle.dumps(draws))["phi[0]"][0]) == list(draws["phi[1981]"][0])
    np.testing.assert_allclose(posterior.derived["both"], draws["phi[1981]"] * draws["phi[1982]"])
    np.testing.assert_allclose(posterior.derived["wood"], 0.5 + draws["beta[forest]"])

    overlap = posterior.prior_overlap()
    assert overlap.index[~overlap["informed"]].tolist() == ["phi[1983]", "beta[forest]", "wood"]
    edges = np.linspace(0, 1, 11)
    exact = np.minimum(np.diff(stats.beta.cdf(edges, 10, 4)), 0.1).sum()
    assert overlap.at["phi[1981]", "overlap"] == pytest.approx(exact, abs=0.05)
    page = "".join(polyabm.results.report.priors.section(posterior.data))
    assert "hardly informed phi[1983]; beta[forest]; wood" in page and "Priors beside posteriors" in page

    future = polyabm.forecast(posterior, Birds(), 1, parameters={"phi[2]": 0.0}, draws=10, seed=1)
    assert list(future.parameters) == names and future.bands()["upper"].iloc[-1] == 0
    assert future.summary().at["phi[1983]", "status"] == "fixed"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: by_entry(Birds(), {"beta[forrest]": 1}), "did you mean 'forest'"),
        (lambda: by_entry(Birds(), {"beta[forest]": 1, "beta[1]": 2}), "twice"),
        (lambda: by_entry(Birds(beta=(0.0, 0.0)), {"beta[forest]": 1}), "no labels"),
        (lambda: by_entry(Birds(beta=pd.Series([0, 0], ["a", "a"])), {"beta": 1}), "repeats the label 'a'"),
        (lambda: Labelled([1, 2]), "label for each"),
        (lambda: Labelled([1, 2], labels=["a", "b", "c"]), "one for each of its 3"),
        (
            lambda: SIS(pd.DataFrame(COVER, columns=["forest", "intercept"]), BETA, BETA, BETA),
            "another order",
        ),
    ],
)
def test_a_bad_name_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
