"""The verdict is never falsely good, and is not uselessly bad on rare or constant quantities."""

import numpy as np
import pytest

from abm_models import InputError
from abm_models.runtime.convergence import Targets
from abm_models.runtime.convergence.verdict import FinalMap, Quantities, judge
from tests.polyabm.made_posteriors import autoregression

SHAPE = (4, 1000)


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def one(draws, name="q", **options):
    return Quantities([name], np.asarray(draws)[..., None], **options)


def beside_a_good_quantity(draws, **options):
    verdict = judge([one(np.random.default_rng(0).normal(size=draws.shape), "good"), one(draws, **options)])
    return verdict, verdict.table.loc["q"]


def test_independent_draws_converge(rng):
    verdict = judge([Quantities([f"q{i}" for i in range(50)], rng.poisson(20, (*SHAPE, 50)))])
    assert verdict.converged and verdict and verdict.shortfall == 1
    assert set(verdict.table["status"]) == {"mixed"}
    assert str(verdict).startswith("Converged")


@pytest.mark.parametrize("fault", ["shifted", "wider", "drifting"])
def test_a_chain_that_differs_is_caught(rng, fault):
    draws = rng.normal(size=SHAPE)
    draws[0] = {
        "shifted": draws[0] + 0.6,
        "wider": 2 * draws[0],
        "drifting": draws[0] + np.linspace(-1, 1, 1000),
    }[fault]
    verdict, row = beside_a_good_quantity(draws)
    assert not verdict and row["status"] == "not mixed"
    assert "disagree on 1 quantity (q)" in str(verdict)


def test_the_shortfall_says_how_much_longer_to_run(rng):
    draws = autoregression(rng, 0.95, (4, 40_000))
    short = judge([one(draws[:, :1000])])
    assert not short and 2 < short.shortfall < 20
    assert judge([one(draws[:, : int(2000 * short.shortfall)])])


@pytest.mark.parametrize("still", [slice(None), slice(500, None)])
def test_a_chain_stuck_on_the_commonest_value_is_caught_though_r_hat_misses_it(rng, still):
    draws = (rng.random(SHAPE) < 0.04).astype(int)
    draws[2, still] = 0
    verdict, row = beside_a_good_quantity(draws)
    assert row["r_hat"] < 1.01 and row["ess_bulk"] > 400
    assert row["status"] == "stuck" and not verdict


def test_a_chain_stuck_at_the_median_of_a_real_quantity_is_caught(rng):
    draws = rng.normal(size=SHAPE)
    draws[1] = 0.0
    assert beside_a_good_quantity(draws)[1]["status"] == "stuck"


def test_chains_stuck_apart(rng):
    verdict, row = beside_a_good_quantity(np.repeat([[3], [3], [3], [4]], 1000, axis=1))
    assert row["status"] == "stuck" and not verdict and verdict.shortfall == np.inf


def test_rare_quantities_raise_no_false_alarm(rng):
    chances = np.geomspace(1e-4, 0.1, 200)
    draws = 7 + (rng.random((*SHAPE, 200)) < chances)
    verdict = judge([Quantities(list(map(str, chances)), draws)])
    status = verdict.table["status"].to_numpy()
    assert verdict.converged
    assert set(status[np.ptp(draws, axis=(0, 1)) == 0]) == {"never varied"}
    assert set(status[(chances > 0.001) & (chances < 0.002)]) <= {"rarely varied", "never varied"}
    assert set(status[chances > 0.02]) == {"mixed"}


def test_one_long_excursion_is_not_mixing():
    draws = np.zeros(SHAPE)
    draws[1, 200:300] = 1
    assert not beside_a_good_quantity(draws)[0]


def test_a_constant_is_fixed_only_on_the_samplers_word():
    constant = np.full(SHAPE, 0.3)
    verdict, row = beside_a_good_quantity(constant)
    assert (
        verdict
        and row["status"] == "never varied"
        and np.isnan(row[["ess_bulk", "mcse_mean"]].astype(float)).all()
    )
    assert "not known to be fixed" in str(verdict)
    verdict, row = beside_a_good_quantity(constant, fixed=True)
    assert verdict and row["status"] == "fixed" and row["mcse_mean"] == 0
    verdict, row = beside_a_good_quantity(constant, continuous=True)
    assert not verdict and row["status"] == "stuck"


def test_a_run_in_which_nothing_moves_has_not_converged_unless_all_is_fixed():
    constant = np.ones(SHAPE)
    assert "stuck" in judge([one(constant)]).problems[0]
    assert judge([one(constant, fixed=True)]).converged
    constant[0, 10] = 2
    assert not judge([one(constant)])


def test_invalid_draws(rng):
    draws = rng.normal(size=SHAPE)
    assert beside_a_good_quantity(draws, fixed=True)[1]["status"] == "invalid"
    draws[0, 0] = np.nan
    verdict, row = beside_a_good_quantity(draws)
    assert not verdict and row["status"] == "invalid"


@pytest.mark.parametrize("shape", [(1, 4000), (4, 1), (4, 3), (4, 5), (1, 1), (2000, 2)])
def test_too_few_chains_or_draws(rng, shape):
    verdict = judge([one(rng.normal(size=shape))], FinalMap(rng.poisson(1, (*shape, 3))))
    assert not verdict and verdict.problems


def test_warnings_spoil_the_verdict_and_notes_do_not(rng):
    good = [one(rng.normal(size=SHAPE))]
    assert judge(good, notes=["Just so you know."]).converged
    assert judge(good, warnings=["A chain reached a bound."]).problems == ("A chain reached a bound.",)


def test_targets(rng):
    good = [one(rng.normal(size=SHAPE))]
    assert judge(good, targets=Targets(ess=20_000)).table["status"].item() == "too few draws"
    for wrong in ({"r_hat": 1}, {"ess": -1}, {"ess": "many"}, {"r_hat": np.nan}):
        with pytest.raises(InputError, match="target"):
            Targets(**wrong)


def test_a_disputed_cell_spoils_a_map_whose_totals_mix(rng):
    maps = rng.poisson(1.0, (*SHAPE, 400)).astype(np.int8)
    total = one(maps.sum(axis=-1))
    assert judge([total], FinalMap(maps))
    maps[..., 7], maps[..., 8] = 0, 1  # cells on which every chain agrees are no dispute
    maps[2, :, 7] = 1
    verdict = judge([total], FinalMap(maps, name_of="cell {}".format))
    assert not verdict and "(cell 7)" in str(verdict)
    assert verdict.cells.to_dict("index") == {
        "cell 7": {"chain 0": 0, "chain 1": 0, "chain 2": 1, "chain 3": 0}
    }


def test_fixed_totals_say_nothing_of_a_map(rng):
    total = one(np.full(SHAPE, 5), fixed=True)
    maps = rng.multinomial(5, np.full(6, 1 / 6), SHAPE)
    assert judge([total], FinalMap(maps))
    assert not judge([total], FinalMap(np.repeat(maps[:, ::100], 100, axis=1)))
    frozen = np.broadcast_to(maps[0, 0], maps.shape)
    assert not judge([total], FinalMap(frozen))
    assert judge([total], FinalMap(frozen, fixed=np.ones(6, dtype=bool)))
