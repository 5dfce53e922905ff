"""Nothing is lost: saved, resumed, killed and distributed runs all equal one plain run."""

import multiprocessing
import shutil
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import metamodel
from abm_models import SIS, InputError, NormalMean, Observation
from abm_models.support.errors import Interrupted
from tests.metamodel.problems import codes, normal_mean

DATA = np.linspace(-2, 3, 12)
FIXTURE = Path(__file__).parents[2] / "fixtures" / "simulations_v1.sqlite"


def new_data(parameters, rng):
    return NormalMean(**parameters).simulate(11, rng)


def run(model=normal_mean, data=DATA, ranges=(-30, 30), **options):
    defaults = {"n_points": 60, "n_data_sets": 6, "simulate": new_data, "seed": 5, "jobs": 1}
    return metamodel.calibrate(model, data, {"mean": ranges}, **defaults | options)


class Counted:
    """The model, counting its calls, and pressing Ctrl-C at one of them."""

    def __init__(self, stop=None):
        self.calls, self.stop = 0, stop

    def __call__(self, *arguments):
        self.calls += 1
        if self.calls == self.stop:
            raise KeyboardInterrupt
        return normal_mean(*arguments)


@pytest.fixture(scope="module")
def whole():
    model = Counted()
    result = run(model)
    assert result.converged and result.fit.slope_variance().method == "simulation"
    return result, model.calls


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.simulations, other.simulations, check_exact=True)
    assert one.interval() == other.interval()


def test_threads_and_processes_equal_serial(whole):
    assert_same(run(jobs=3), whole[0])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_same(run(lambda *arguments: normal_mean(*arguments), executor=executor), whole[0])
        filtered = [run(NormalMean(), n_particles=64, executor=each) for each in (executor, None)]
        assert_same(*filtered)
    assert run(seed=6).estimate != whole[0].estimate


@pytest.mark.parametrize("stop", [1, 10, 41, 70, -5])
def test_interrupted_and_resumed(whole, tmp_path, stop):
    path, (expected, calls) = tmp_path / "runs.sqlite", whole
    stop %= calls
    with pytest.raises(KeyboardInterrupt, match=f"after {stop - 1} simulations") as caught:
        run(Counted(stop), save=path)
    if stop > 40:
        for partial in (caught.value.calibration, metamodel.load(path)):
            assert not partial.converged and "unfinished" in codes(partial)
    resumed = Counted()
    assert_same(run(resumed, save=path, seed=None, verify=False), expected)
    assert resumed.calls == calls - (stop - 1)
    assert_same(metamodel.load(path), expected)


def test_interrupted_without_a_file(whole, tmp_path):
    with pytest.raises(metamodel.Interrupted) as caught:
        run(Counted(50))
    assert caught.type is Interrupted
    path = caught.value.calibration.save(tmp_path / "kept.sqlite")
    assert_same(run(save=path), whole[0])


KILLED = """
import os, signal, sys
from metamodel.search import journal
from tests.metamodel.search.test_saving import run

insert = journal._insert_result

def die_while_saving(connection, index, position, values):
    if (index, position) == (1, 7):
        connection.execute("PRAGMA cache_size = 1")  # so that half a commit reaches the file
        insert(connection, index, position, values.repeat(9999))
        os.kill(os.getpid(), signal.SIGKILL)
    insert(connection, index, position, values)

journal._insert_result = die_while_saving
run(save=sys.argv[1])
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_killed_during_a_save(whole, tmp_path):
    path = tmp_path / "runs.sqlite"
    ended = subprocess.run([sys.executable, "-c", KILLED, path], cwd=Path(__file__).parents[3], check=False)
    assert ended.returncode == -signal.SIGKILL and Path(f"{path}-journal").exists()
    assert len(metamodel.load(path).simulations) == 47
    assert_same(run(save=path), whole[0])
    assert list(tmp_path.iterdir()) == [path]


SECOND = "import sys; from tests.metamodel.search.test_saving import run; run(save=sys.argv[1])"


@pytest.mark.parametrize("during", [1, 50])
def test_a_file_in_use_can_be_read_but_not_written(whole, tmp_path, during):
    path, counted = tmp_path / "runs.sqlite", Counted()

    def model(*arguments):
        if counted.calls + 1 == during:
            for writer in (lambda: run(save=path), lambda: whole[0].save(path)):
                with pytest.raises(InputError, match="another run is adding"):
                    writer()
            command = [sys.executable, "-c", SECOND, path]
            second = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, text=True)
            assert "another run is adding" in second.stderr
            assert during == 1 or len(metamodel.load(path).simulations) == during - 1
        return counted(*arguments)

    assert_same(run(model, save=path), whole[0])
    assert counted.calls == whole[1] and list(tmp_path.iterdir()) == [path]


def test_adding_to_a_finished_run(whole, tmp_path):
    path, before = whole[0].save(tmp_path / "runs.sqlite"), whole[0].simulations
    model = Counted()
    assert_same(run(model, save=path, n_points=None), whole[0])
    assert model.calls == 1  # only the check that nothing has changed
    more = run(save=path, n_points=300)
    assert more.converged and len(more.fit.points) >= 300
    pd.testing.assert_series_equal(
        more.simulations["log_likelihood"][: len(before)], before["log_likelihood"]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": DATA + 1e-4}, "data have changed"),
        ({"data": DATA + 1e-12}, "the data given"),
        ({"model": lambda *arguments: 2 * normal_mean(*arguments)}, "the function given"),
        ({"model": NormalMean()}, "made with a function"),
        ({"simulate": lambda *arguments: 2 * new_data(*arguments)}, "the simulate given"),
        ({"ranges": (-9, 9)}, "ranges"),
        ({"seed": 6}, "seed"),
    ],
)
def test_other_simulations_are_never_mixed_in(whole, tmp_path, change, message):
    path = whole[0].save(tmp_path / "runs.sqlite")
    contents = path.read_bytes()
    with pytest.raises(InputError, match=message):
        run(save=path, **change)
    assert path.read_bytes() == contents


def unrepeatable(parameters, data, rng):
    return normal_mean(parameters, data, np.random.default_rng())


def test_changes_are_noticed_when_no_simulation_can_be_repeated(tmp_path):
    path = tmp_path / "runs.sqlite"
    first = run(unrepeatable, save=path)
    assert_same(run(unrepeatable, save=path), first)
    with pytest.raises(InputError, match="the data given"):
        run(unrepeatable, DATA + 1, save=path)
    with pytest.raises(InputError, match="the function given"):
        run(lambda *arguments: 2 * unrepeatable(*arguments), save=path)
    assert_same(run(unrepeatable, DATA + 1, save=path, verify=False), first)


def test_a_model_is_compared_apart_from_its_calibrated_values(tmp_path):
    def epidemic(beta_infection=0.0, beta_recovery=-1.0):
        model = SIS(np.ones((6, 1)), [0.0], [beta_infection], [beta_recovery])
        seen = [Observation(time, 2, status="infected", detection=0.7) for time in range(4)]
        options = {"n_points": 40, "max_points": 40, "n_particles": 32, "sampling": "blocks", "seed": 1}
        return metamodel.calibrate(model, seen, {"beta_infection[0]": (-3, 3)}, save=path, **options)

    path = tmp_path / "runs.sqlite"
    assert epidemic().estimate == epidemic(beta_infection=1.0).estimate
    with pytest.raises(InputError, match="the model given"):
        epidemic(beta_recovery=-1 + 1e-12)


def test_data_that_have_no_fingerprint_are_still_verified(whole, tmp_path):
    def model(parameters, data, rng):
        return normal_mean(parameters, np.asarray(data), rng)

    path = tmp_path / "runs.sqlite"
    for _ in range(2):
        assert_same(run(model, memoryview(DATA), save=path), whole[0])
    with pytest.raises(InputError, match="a repeated simulation"):
        run(model, memoryview(DATA + 1), save=path)


def test_bad_files_are_refused_and_left_alone(whole, tmp_path):
    path = whole[0].save(tmp_path / "runs.sqlite")
    contents = path.read_bytes()
    for broken in (contents[:-1], contents[:-4096], contents[:5000], contents[:50], b"time,count\n0,1\n"):
        path.write_bytes(broken)
        for opener in (metamodel.load, lambda path: run(save=path)):
            with pytest.raises(InputError, match="truncated"):
                opener(path)
        assert path.read_bytes() == broken
    path.write_bytes(contents)
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 3")
    with pytest.raises(InputError, match="upgrade polyabm"):
        metamodel.load(path)
    with pytest.raises(InputError, match="no file"):
        metamodel.load(tmp_path / "absent")
    model = Counted()
    with pytest.raises(InputError, match="cannot write"):
        run(model, save=path / "below_a_file")
    assert model.calls == 0


def test_the_first_format_still_opens(tmp_path):
    path = shutil.copy(FIXTURE, tmp_path)
    result = metamodel.load(path)
    interval = result.interval(corrected=False)
    assert result.converged and len(result.simulations) == 142
    assert (interval.lower, interval.upper) == pytest.approx((-0.12827557, 1.27681943))
    assert len(run(save=path, n_points=150, verify=False).fit.points) >= 150


def test_the_design_by_points_resumes_and_keeps_to_its_own_file(tmp_path):
    path, whole = tmp_path / "runs.sqlite", run(design="points", n_points=80)
    assert len(whole.fit.points) >= 80 and DATA.mean() in whole.interval(0.999, "mesle")
    with pytest.raises(metamodel.Interrupted):
        run(Counted(stop=len(whole.simulations) - 15), design="points", n_points=80, save=path)
    assert (
        run(design="points", n_points=80, save=path).estimate
        == whole.estimate
        == metamodel.load(path).estimate
    )
    with pytest.raises(InputError, match="the design 'points'"):
        run(save=path)
