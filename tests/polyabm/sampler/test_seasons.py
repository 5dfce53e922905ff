"""Family trees under a rule that changes with time, which has a table for each step."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import polyabm
from abm_models import Observation
from abm_models.language.tables import RuleTable
from abm_models.runtime.convergence import measure
from tests.polyabm.sampler.harness import check_move
from tests.polyabm.sampler.problems import Case, Ring
from tests.polyabm.sampler.test_stand_in import Seasons

COUNTS = [Observation(0, 2), Observation(2, 3, detection=0.9)]
BREEDING = Case(Seasons(), COUNTS, 2)


@dataclass(frozen=True)
class Spring(Ring):
    """It breeds from an unknown date on."""

    onset: float = 0.5

    def rule(self, agents, sensed, time):
        birth = np.where(time >= self.onset, 0.65, 0)
        return {"birth": birth, "die": 0.1 * sensed.near, "stay": 1 - birth - 0.1 * sensed.near}


@pytest.mark.parametrize("move", ["lineages", "flips"])
def test_moves_read_each_steps_own_table(move):
    assert not check_move(BREEDING, [move], units=4 if move == "lineages" else 60, n_chains=500)


def test_the_harness_refuses_the_tables_in_the_wrong_order(monkeypatch):
    monkeypatch.setattr(RuleTable, "first_rows", lambda table, s, t: table.base[s] + table.pace[s] * (1 - t))
    assert check_move(Case(Seasons(), COUNTS[:1], 2), ["lineages"], n_chains=200)


def test_a_sampled_date_matches_enumeration():
    seen = [Observation(0, 1), Observation(2, 1, detection=0.9)]
    evidence = np.array(
        [Case(Spring(sites=2, onset=day), seen, 2).exact.evidence for day in (-0.5, 0.5, 1.5)]
    )
    options = {"priors": {"onset": stats.uniform(-1, 3)}, "draws": 600, "warmup": 40, "thin": 2}
    posterior = Case(Spring(sites=2), seen, 2).sample(**options)
    found = measure(1.0 * (posterior.parameters["onset"] <= 0)[..., None])
    assert abs(found["mean"] - evidence[0] / evidence.sum()) < 4 * found["mcse_mean"]
    assert abs(found["mean"] - 1 / 3) > 4 * found["mcse_mean"]  # the prior would not pass


def test_births_out_of_season_are_proved_impossible():
    with pytest.raises(polyabm.ImpossibleObservations):
        Case(Seasons(), [Observation(0, 1), Observation(1, 2)], 2).sample()
