"""The posterior's tree, its tables and its file."""

import dataclasses
import errno
import pickle
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import polyabm
from abm_models import CatMouse, InputError, Observation, Observations, PredatorPrey
from abm_models.runtime.convergence import Targets
from polyabm.results import Posterior, Record
from tests.polyabm.made_posteriors import Ward, plain_posterior, prior_posterior, simulated_agents

FIXTURE = Path(__file__).parents[2] / "fixtures" / "posterior_v1.nc"
AWKWARD = [
    "time",
    "chain",
    "population",
    "x",
    "a/b",
    "a_b",
    "größe é",
    "β[1]",
    "_hidden",
    " ",
    ".",
    "n" * 300,
]


@pytest.fixture(scope="module")
def posterior():
    model, rng = PredatorPrey(size=4, start_density=0.2), np.random.default_rng(0)
    seen = [Observation(1, 2, species="prey", detection="rho"), Observation(2, at_least=1, x=range(2))]
    return prior_posterior(
        model,
        3,
        keep=True,
        parameters={"prey_death": rng.beta(2, 8, (4, 250))},
        statistics={"square2": rng.poisson(0.1, (4, 250)), "corner": np.ones((4, 250), dtype=int)},
        fixed={"corner": True, "population": np.zeros((4, 2), dtype=bool)},
        sample_stats={"lp": rng.normal(size=(4, 250)), "temperature": np.full(4, 0.1)},
        sampling_cpu_seconds=1.5,
        attributes={"seed": 2**100, "fermionic": False, "thin": np.int32(3), "unset": None, "format": "mine"},
        observations=Observations(model, seen).to_frame(),
        notes=["Déjà vu."],
        targets=Targets(1.05, 100),
    )


@pytest.fixture(scope="module")
def saved(posterior, tmp_path_factory):
    return posterior.save(tmp_path_factory.mktemp("saved") / "résultat.nc")


def test_the_tree_has_the_promised_layout(posterior):
    data = posterior.data
    assert data["posterior/final_occupancy"].dims == ("chain", "draw", "species", "y", "x")
    assert data["posterior/population"].dims == ("chain", "draw", "time", "species")
    assert data["posterior/prey_death"].dims == data["posterior/square2"].dims == ("chain", "draw")
    assert data["occupancy/mean"].dims == data["occupancy/sd"].dims == ("time", "species", "y", "x")
    assert data["sample_stats"].attrs["sampling_cpu_seconds"] == 1.5
    assert data["observed_data/x"].values.tolist() == ["*", "0..1"]
    assert data.attrs["format_version"] == 1 and data.attrs["seed"] == str(2**100)
    final = data["posterior/final_occupancy"].sel(species="prey").sum(["x", "y"])
    np.testing.assert_array_equal(final, data["posterior/population"].sel(time=3, species="prey"))


def test_summary_and_bands(posterior):
    summary, prey = posterior.summary(), posterior.data["posterior/population"].sel(time=2, species="prey")
    assert list(summary.index[:4]) == ["prey_death", "square2", "corner", "population[0, predator]"]
    assert summary.at["population[2, prey]", "mean"] == pytest.approx(prey.mean())
    assert summary.at["corner", "status"] == "fixed" and posterior.converged
    summary["status"] = "spoilt"
    assert "spoilt" not in posterior.summary()["status"].values
    band = posterior.bands(0.8).loc[(2, "prey")]
    assert (prey < band["lower"]).mean() <= 0.1 <= (prey <= band["lower"]).mean()
    assert (prey > band["upper"]).mean() <= 0.1 <= (prey >= band["upper"]).mean()
    with pytest.raises(InputError, match="level"):
        posterior.bands(90)
    assert "4 chains of 250 draws" in repr(posterior) and "Déjà vu." in repr(posterior)


def test_trajectories(posterior):
    table = posterior.trajectory(chain=2, draw=17)
    counted = table.groupby(["time", "species"])["count"].sum().unstack(fill_value=0)
    np.testing.assert_array_equal(counted, posterior.data["posterior/population"][2, 17])
    assert table["action"].isna().tolist() == (table["time"] == 3).tolist()
    for wrong, message in (({"chain": 4}, "no chain 4"), ({"draw": 250}, "not kept"), ({"draw": -1}, "draw")):
        with pytest.raises(InputError, match=message):
            posterior.trajectory(**wrong)
    with pytest.raises(InputError, match="keep_trajectories"):
        prior_posterior(CatMouse(), 1).trajectory()


def test_a_model_without_kinds_in_a_later_window(tmp_path):
    agents = dataclasses.replace(simulated_agents(Ward(), 2, keep=True), first_time=10)
    made = plain_posterior(agents=agents, fixed={"population": [True, False, False]})
    loaded = polyabm.load(made.save(tmp_path / "ward.nc"))
    assert loaded.data["posterior/population"].dims == ("chain", "draw", "time")
    assert loaded.summary().at["population[10]", "status"] == "fixed"
    assert loaded.bands().index.tolist() == [10, 11, 12]
    assert loaded.trajectory()["time"].min() == 10


def test_round_trip(posterior, saved, tmp_path):
    loaded = polyabm.load(saved)
    xr.testing.assert_identical(loaded.data, posterior.data)
    assert loaded.data["posterior/final_occupancy"].dtype == np.int16
    pd.testing.assert_frame_equal(loaded.summary(), posterior.summary())
    assert str(loaded.verdict) == str(posterior.verdict)
    # A loaded posterior has let go of its file, so it can be saved over it, and sent to other processes.
    again = loaded.save(tmp_path / "again.nc")
    xr.testing.assert_identical(polyabm.load(polyabm.load(again).save(again)).data, posterior.data)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(loaded)).data, posterior.data)
    with h5py.File(saved) as file:
        assert file["posterior/final_occupancy"].compression == "gzip"


def test_arviz_opens_the_file(posterior, saved):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        arviz = pytest.importorskip("arviz")
    theirs = arviz.rhat(arviz.from_netcdf(saved), var_names=["prey_death"])["prey_death"]
    assert float(theirs) == pytest.approx(posterior.summary().at["prey_death", "r_hat"])


def test_what_spoils_or_qualifies_a_verdict_survives_saving(tmp_path):
    draws = {"rate": np.random.default_rng(1).normal(size=(4, 500))}
    made = plain_posterior(parameters=draws, warnings=["A bound."], interrupted=True, exactness="approximate")
    loaded = polyabm.load(made.save(tmp_path / "p.nc"))
    assert loaded.verdict.problems == ("A bound.",) and loaded.interrupted and not loaded.converged
    assert "interrupted" in str(loaded.verdict) and "approximate" in str(loaded.verdict)


@pytest.mark.parametrize("with_agents", [True, False])
def test_awkward_names_survive(tmp_path, with_agents):
    rng = np.random.default_rng(2)
    statistics = {name: rng.normal(size=(2, 10)) for name in AWKWARD}
    statistics["table"], statistics["table_dim_0"] = rng.poisson(3, (2, 10, 2, 3)), rng.random((2, 10)) < 0.5
    parameters = {"a/b": rng.normal(size=(2, 10))}
    agents = simulated_agents(PredatorPrey(size=2), 1, 2, 10) if with_agents else None
    observations = pd.DataFrame({"observation": ["é", None], "a/b": [1, 2]})
    made = plain_posterior(
        agents=agents, statistics=statistics, parameters=parameters, observations=observations
    )
    loaded = polyabm.load(made.save(tmp_path / "names.nc"))
    np.testing.assert_equal(loaded.statistics, statistics)
    np.testing.assert_equal(loaded.parameters, parameters)
    summary = loaded.summary()
    assert summary.index.is_unique and {*AWKWARD, "table[1, 2]", "a/b (statistic)"} <= set(summary.index)
    assert summary.at["time", "mean"] == pytest.approx(statistics["time"].mean())
    assert "größe é" in loaded.data["posterior"].data_vars


def test_coordinates_that_clash_with_the_trees_own_names(tmp_path):
    agents = simulated_agents(CatMouse(), 1)
    agents = dataclasses.replace(
        agents, coords={"population": ["å", "<b>"], "mean": [3, 5]}, kind="population"
    )
    loaded = polyabm.load(plain_posterior(agents=agents).save(tmp_path / "clash.nc"))
    assert loaded.data["occupancy/mean"].dims == ("time", "population_", "mean_")
    assert loaded.bands().index.names == ["time", "population"]
    assert "population[1, å]" in loaded.summary().index


def test_empty_observations_and_trajectories(tmp_path):
    model = CatMouse(start_density=0)
    made = prior_posterior(model, 0, keep=True, observations=Observations(model).to_frame())
    loaded = polyabm.load(made.save(tmp_path / "empty.nc"))
    assert loaded.data["observed_data"].sizes["observation"] == 0 and loaded.trajectory().empty


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ({}, "at least one draw"),
        ({"parameters": {"a": np.zeros((2, 0))}}, "at least one draw"),
        ({"parameters": {"a": np.zeros((2, 5)), "b": np.zeros((2, 6))}}, "'b' has shape"),
        ({"statistics": {"a": np.full((2, 5), "text")}}, "real numbers"),
        ({"statistics": {"a": np.zeros((2, 5))}, "fixed": {"b": True}}, "no draws of it"),
        ({"statistics": {"a": np.zeros((2, 5, 3))}, "fixed": {"a": [True, False]}}, "mask"),
    ],
)
def test_a_faulty_record_is_refused(record, message):
    with pytest.raises(InputError, match=message):
        Posterior.from_record(Record("test", **record))


@pytest.mark.parametrize("share", [0, 0.00002, 0.01, 0.5, 0.999])
def test_a_truncated_file(saved, tmp_path, share):
    content = saved.read_bytes()
    (tmp_path / "cut.nc").write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match=r"cut\.nc is truncated or damaged"):
        polyabm.load(tmp_path / "cut.nc")


def test_damaged_draws_are_noticed(saved, tmp_path):
    with h5py.File(saved) as file:
        chunk = file["posterior/prey_death"].id.get_chunk_info(0)
    content = bytearray(saved.read_bytes())
    content[chunk.byte_offset + chunk.size // 2] ^= 1
    (tmp_path / "bad.nc").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        polyabm.load(tmp_path / "bad.nc")


def test_foreign_missing_and_newer_files(saved, tmp_path):
    (tmp_path / "counts.csv").write_text("time,count\n0,1\n")
    xr.Dataset({"a": ("x", [1])}, attrs={"format_version": 1}).to_netcdf(
        tmp_path / "other.nc", engine="h5netcdf"
    )
    with h5py.File(tmp_path / "plain.h5", "w") as file:
        file["a"] = [1, 2]
    for name in ("counts.csv", "other.nc", "plain.h5"):
        with pytest.raises(InputError, match="not a polyabm posterior"):
            polyabm.load(tmp_path / name)
    for path in (tmp_path / "absent.nc", tmp_path):
        with pytest.raises(InputError, match="cannot read"):
            polyabm.load(path)
    (tmp_path / "edited.nc").write_bytes(saved.read_bytes())
    with h5py.File(tmp_path / "edited.nc", "r+") as file:
        del file["sample_stats"]
    with pytest.raises(InputError, match="no 'sample_stats'"):
        polyabm.load(tmp_path / "edited.nc")
    with h5py.File(tmp_path / "edited.nc", "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match=r"version 2.*upgrade"):
        polyabm.load(tmp_path / "edited.nc")


def test_a_failed_save_leaves_the_old_file(posterior, tmp_path, monkeypatch):
    def fill_the_disk(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "p.nc").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(InputError, match="No space left"):
        posterior.save(tmp_path / "p.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    with pytest.raises(InputError, match="folder"):
        posterior.save(tmp_path)


def test_the_first_format_still_opens():
    old = polyabm.load(FIXTURE)
    assert old.data.attrs["format_version"] == 1 and not old.converged
    assert old.parameters["rate/day"].tolist() == (np.arange(12).reshape(2, 6) / 100).tolist()
    assert old.summary().at["total", "status"] == "fixed"
    assert old.data["occupancy/mean"]["node"].values.tolist()[:2] == ["Zürich", "Genève"]
    assert (
        old.trajectory(1, 5).groupby("time")["count"].sum().tolist()
        == old.data["posterior/population"][1, 5].values.tolist()
    )
    assert old.data["observed_data/count"].values.tolist() == [1]
