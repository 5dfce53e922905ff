"""Each agent's status and time of entry, against a sum over every history of a small SIS epidemic."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import polyabm
from abm_models import SIS, Fixed, InputError, Model, Observation, OneOf, PredatorPrey, Sensor
from abm_models.language.individuals import Individuals

STEPS = 3
SEEN = [Observation(2, 1, animal="b", status="I", detection=0.8), Observation(3, 0, animal="a", status="I")]


@dataclass(frozen=True)
class Pair(Model):
    beta: float = 0.3

    def states(self):
        return {"status": ["S", "I"], "animal": ["a", "b"]}

    def actions(self, agents):
        return {"stay": agents, "change": agents.replace(status=np.where(agents.status == "S", "I", "S"))}

    def sensors(self, agents):
        return {"ill": Sensor.total(agents.status == "I", cap=2)}

    def rule(self, agents, sensed):
        change = np.where(agents.status == "S", 0.2 + self.beta * sensed.ill / 2, 0.6)
        return {"change": change, "stay": 1 - change}

    def start(self, agents):
        return OneOf(np.where(agents.status == "I", 0.3, 0.7), by="animal")


def enumerated():
    """The chance (time, animal) of being ill, and (animal, time or never) of first being so."""
    ill = np.array(list(itertools.product([0, 1], repeat=2 * (STEPS + 1)))).reshape(-1, STEPS + 1, 2)
    up = np.where(ill, 0.4, 0.2 + 0.15 * ill.sum(axis=2, keepdims=True))
    up = np.concatenate([np.full((len(ill), 1, 2), 0.3), up[:, :-1]], axis=1)
    weights = np.where(ill, up, 1 - up).prod(axis=(1, 2)) * ill[:, 2, 1] * (1 - ill[:, 3, 0])
    weights /= weights.sum()
    first = np.where(ill.any(axis=1), ill.argmax(axis=1), STEPS + 1)
    return np.tensordot(weights, ill, 1), np.array([np.bincount(f, weights, STEPS + 2) for f in first.T])


@pytest.fixture(scope="module")
def posterior():
    return polyabm.sample(Pair(), SEEN, STEPS, chains=2, draws=1500, seed=1, jobs=1)


def fitted():
    return polyabm.fit(
        Pair(), SEEN, {"beta": stats.uniform(0.2999, 0.0002)}, chains=2, draws=500, seed=1, jobs=1
    )


@pytest.mark.parametrize("method", ["sample", "fit"])
def test_statuses_and_entries_agree_with_enumeration(posterior, method):
    found, (ill, first) = posterior if method == "sample" else fitted(), enumerated()
    tolerance = 4 * 0.5 / np.sqrt(found.summary().filter(like="population", axis=0)["ess_bulk"].min())
    chances, entries = found.status_probabilities(), found.entry_times("I")
    assert chances.dims == ("time", "animal", "status")
    assert np.abs(chances.sel(status="I") - ill).max() < tolerance
    assert list(entries.columns) == [0, 1, 2, 3, "never"] and list(entries.index) == ["a", "b"]
    assert np.abs(entries.to_numpy() - first).max() < tolerance
    # Agents recover, so the rises of the marginal probabilities are another thing.
    assert np.abs(np.diff(ill, axis=0, prepend=0).T - first[:, :-1]).max() > 2 * tolerance


def test_the_file_and_the_report_keep_them(posterior, tmp_path):
    loaded = polyabm.load(posterior.save(tmp_path / "posterior.nc"))
    assert loaded.entry_times("I").equals(posterior.entry_times("I"))
    assert loaded.status_probabilities().equals(posterior.status_probabilities())
    assert "Times of entry into I" in loaded.report(tmp_path / "report.html").read_text()
    with pytest.raises(InputError, match="no status 'R'"):
        loaded.entry_times("R")


def test_a_forecast_has_statuses_but_no_times_of_entry(posterior):
    ahead = polyabm.forecast(posterior, Pair(), 2, draws=20, seed=1, jobs=1)
    assert np.allclose(ahead.status_probabilities().sum("status"), np.ones((STEPS + 3, 2)))
    with pytest.raises(InputError, match="whole past"):
        ahead.entry_times("I")


@dataclass(frozen=True)
class Herd(Model):
    by: tuple = ("pen", "animal")
    calving: bool = False

    def states(self):
        return {"pen": 2, "animal": 3, "sex": ["f", "m"], "status": ["S", "I"]}

    def actions(self, agents):
        more = {"calve": [agents, agents]} if self.calving else {}
        return {"stay": agents, "infection": agents.replace(status="I"), "death": [], **more}

    def rule(self, agents, sensed):
        return {"stay": 1.0}

    def start(self, agents):
        if not self.by:
            return Fixed(np.where(agents.status == "S", 2, 0))
        return OneOf(np.full(len(agents), {1: 1 / 8, 2: 1 / 4}[len(self.by)]), by=self.by)


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (Herd(), ("pen", "animal")),
        (Herd(by=("animal",)), ("animal",)),
        (Herd(by=()), None),
        (Herd(calving=True), None),
        (PredatorPrey(size=4), None),
        (SIS(np.ones(3), [0.0], [0.0], [0.0]), ("agent",)),
    ],
)
def test_individuals_are_found_from_the_structure(model, names):
    assert getattr(Individuals.of(model, 3), "names", None) == names


def test_counts_of_agents_have_no_individuals():
    counts = polyabm.sample(Herd(by=()), [], 1, chains=1, draws=2, warmup=0, seed=1, jobs=1)
    with pytest.raises(InputError, match="told apart"):
        counts.status_probabilities()
