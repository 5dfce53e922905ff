"""What `moves="auto"` takes follows from a problem's structure, and the posterior says why."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import abm_models as abm
import polyabm
from abm_models import Observation, PredatorPrey
from tests.polyabm.sampler.access import sampler_for
from tests.polyabm.sampler.problems import Case
from tests.polyabm.sampler.test_stand_in import Checked, FadingSeasons, Orchard


@dataclass(frozen=True)
class Ward(abm.Model):
    beds: int = 40
    rate: float = 0.3

    def states(self):
        return {"bed": self.beds, "status": ["well", "ill"]}

    def actions(self, agents):
        return {"stay": agents, "sicken": agents.replace(status="ill")}

    def sensors(self, agents):
        return {"ill": abm.Sensor.total(agents.status == "ill")}

    def rule(self, agents, sensed):
        return abm.competing(sicken=(agents.status == "well") * (0.02 + self.rate * sensed.ill / self.beds))

    def start(self, agents):
        return abm.OneOf(np.where(agents.status == "ill", 0.2, 0.8), by="bed")


@dataclass(frozen=True)
class Roamers(abm.Model):
    def states(self):
        return {"x": 300}

    def actions(self, agents):
        return {"stay": agents, "go": agents.replace(x=(agents.x + 1) % 300)}

    def rule(self, agents, sensed):
        return {"stay": 0.5, "go": 0.5}

    def start(self, agents):
        return abm.Bernoulli(0.1)


ONE_BED = [Observation(3, 1, bed=2, status="ill")]
CHOICES = {
    "few joint states": (Case(Orchard(), [], 2), ["exact"], {}),
    "individuals": (Case(Ward(), ONE_BED, 3), ["paths", "flips"], {"lineages": "whole paths"}),
    "an exact total": (
        Case(Ward(), [Observation(3, 15, status="ill")], 3),
        ["paths", "lineages", "flips"],
        {},
    ),
    "births": (Case(PredatorPrey(size=8), [], 3), ["lineages", "flips"], {"paths": "births"}),
    "a wide range": (Case(Roamers(), [], 3), ["lineages", "flips"], {"paths": "any of 300 states"}),
    "births and real weights": (
        Case(FadingSeasons(sites=60), [], 3),
        ["flips"],
        {"lineages": "real weights", "paths": "births"},
    ),
}


@pytest.mark.parametrize("name", CHOICES)
def test_the_choice_follows_the_structure(name):
    case, expected, reasons = CHOICES[name]
    moves = sampler_for(case).moves
    assert [move.name for move in moves] == expected
    assert all(words in moves[0].passed_over[other] for other, words in reasons.items())


def test_a_large_table_is_not_built_for_the_flips_alone():
    problem = sampler_for(Case(Ward(beds=1500), ONE_BED, 3)).target.problem
    assert problem.stand_in and len(problem.table.probabilities) <= 4


def test_paths_go_on_alone_where_the_polyhedron_would_not_fit(monkeypatch):
    def refuse(*_):
        raise abm.LimitError("it is too large")

    monkeypatch.setattr("polyabm.sampler.target.target.build_problem", refuse)
    posterior = polyabm.sample(Ward(), ONE_BED, chains=1, draws=10, warmup=10, seed=1)
    assert list(posterior.moves.index) == ["paths"]
    assert "flips, as it is too large" in repr(posterior) and "Flips were left out" in repr(posterior)


def test_the_summary_says_why():
    options = {"priors": {"rate": stats.gamma(2)}, "chains": 1, "draws": 10, "warmup": 10, "seed": 1}
    why = polyabm.sample(Ward(), ONE_BED, **options).summary().attrs["moves"]
    assert "Chosen: paths, as" in why and "Not chosen: exact, as" in why and "slower" not in why
    why = polyabm.sample(Checked(), [], 1, moves="flips", **options).moves.attrs["why"]
    assert "real weights" in why and "moved in Python" in why and "Chosen" not in why
