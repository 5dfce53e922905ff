"""A changed model is remarked on, and what a model derives follows its parameters."""

import warnings
from dataclasses import dataclass, field, replace

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import pf
import polyabm
from abm_models import Model, Observation, Poisson
from polyabm.results import AgentDraws
from polyabm.results.record import GIVEN, model_attributes
from tests.polyabm.made_posteriors import plain_posterior


@dataclass(frozen=True)
class Burrow(Model):
    effort: float = 0.2
    cover: tuple = (0.5,) * 30
    season: str = "spring"
    paths: nx.Graph = field(default_factory=lambda: nx.path_graph(3))
    overwritten: float = 0.0
    computed: float = field(init=False)

    def __post_init__(self):
        object.__setattr__(self, "overwritten", self.effort / 2)
        object.__setattr__(self, "computed", self.effort / 2)

    @property
    def looked_up(self):
        return self.effort / 2

    def states(self):
        return {"site": [0]}

    def actions(self, agents):
        return {"stay": agents}

    def rule(self, agents, sensed):
        return {"stay": 1.0}

    def start(self, agents):
        return Poisson(10.0)


def fitted(without=None):
    final, effort = np.full((2, 20, 1), 10), np.tile([0.8, 1.6], (2, 10))
    parameters = {"effort": effort, "cover[3]": effort}
    attributes = {k: v for k, v in model_attributes(Burrow(), parameters).items() if k != without}
    agents = AgentDraws({"site": [0]}, None, final, final)
    return plain_posterior(agents=agents, parameters=parameters, attributes=attributes)


def remarks(posterior, model, **options):
    future = polyabm.forecast(posterior, model, 1, seed=1, jobs=1, **options)
    return " ".join(note for note in future.verdict.notes if "is fixed" not in note and "model" in note)


def test_a_changed_sampled_value_is_said_to_be_overridden(tmp_path):
    posterior = polyabm.load(fitted().save(tmp_path / "fit.nc"))
    with pytest.warns(UserWarning, match=r"overridden.*parameters=\{'effort': 0.9\}"):
        said = remarks(posterior, Burrow(effort=0.9))
    assert "no effect" in said and "do not follow" not in said
    with pytest.warns(UserWarning, match=r"cover\[3\] is 0.1"):
        model = Burrow(cover=(0.5, 0.5, 0.5, 0.1) + (0.5,) * 26)
        check = polyabm.check_predictions(posterior, model, [Observation(1, 10)], jobs=1)
    assert "overridden" in str(check) and "do not follow" not in str(check)


def test_the_same_model_and_a_proper_scenario_pass_in_silence():
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert not remarks(fitted(), Burrow(cover=np.full(30, 0.5)))
        assert not remarks(fitted(), Burrow(effort=0.9), parameters={"effort": 0.9})


@pytest.mark.parametrize("change", [{"cover": (0.5,) * 31}, {"season": "fall"}, {"paths": nx.cycle_graph(3)}])
def test_a_change_to_any_field_is_noted(change):
    assert f"{next(iter(change))} differs" in remarks(fitted(), replace(Burrow(), **change))


def test_an_older_file_lists_what_the_draws_override():
    assert "override the model's own effort" in remarks(fitted(without=GIVEN), Burrow(effort=0.9))


def test_a_change_that_the_model_undoes_is_warned_of():
    with pytest.warns(UserWarning, match="sets overwritten itself"):
        remarks(fitted(), Burrow(), parameters={"overwritten": 0.7})


@pytest.mark.parametrize("name", ["overwritten", "computed", "looked_up"])
def test_a_derived_detection_follows_its_parameter(name):
    seen = [Observation(0, 7, detection=name)]
    check = polyabm.check_predictions(fitted(), Burrow(), seen, jobs=1)
    assert np.exp(check.log_score) == pytest.approx(stats.binom.pmf(7, 10, [0.4, 0.8]).mean())
    derived = pf.filter(Burrow(), seen, seed=1, parameters={"effort": 1.4})
    plain = pf.filter(Burrow(), [Observation(0, 7, detection=0.7)], seed=1)
    assert derived.log_likelihood == plain.log_likelihood
