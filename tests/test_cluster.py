"""A real Dask cluster on the loopback interface gives the serial results, even when a worker dies."""

import os
import runpy
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor
from pathlib import Path

import numpy as np
import pytest
import scipy.stats

import metamodel
import pf
import polyabm
from abm_models import Observation
from metamodel.search import journal
from polyabm.cli import main
from tests.polyabm.user_models import FOXES, HABITS, WALK, save_foxes

distributed = pytest.importorskip("distributed")
# One cluster serves the whole file, so under pytest-xdist its tests belong together.
pytestmark = pytest.mark.xdist_group("cluster")
SEEN = [Observation(1, 1, den=0), Observation(2, 2, detection=0.8)]


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            protocol="tcp://",
            scheduler_port=0,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=str(tmp_path_factory.mktemp("dask")),
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    """What a user's script defines. Its classes belong to `__main__`, which no worker can import."""
    path = tmp_path_factory.mktemp("script") / "analysis.py"
    path.write_text(FOXES.replace("from fox_habits import survival", HABITS) + WALK)
    names = runpy.run_path(str(path), run_name="__main__")
    assert names["Foxes"].__module__ == "__main__"
    return names


class Watched(Executor):
    """Counts the tasks. With a `marker` path, kills the first worker to finish one, before it can report."""

    def __init__(self, client, marker=None):
        self.executor, self.marker, self.tasks = client.get_executor(), marker, 0

    def submit(self, function, /, *arguments):
        marker, test_process = self.marker, os.getpid()

        def task():
            assert os.getpid() != test_process
            result = function(*arguments)
            if marker is not None:
                try:
                    with open(marker, "x") as file:
                        file.write(str(os.getpid()))
                except FileExistsError:
                    return result
                os.kill(os.getpid(), signal.SIGKILL)
            return result

        self.tasks += 1
        return self.executor.submit(task)


def assert_same_draws(one, other):
    assert one.data["posterior"].equals(other.data["posterior"])
    assert one.data["occupancy"].equals(other.data["occupancy"])
    assert one.data["posterior/final_occupancy"].std() > 0


def test_the_cluster_listens_on_loopback_alone(client):
    import psutil

    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    sockets = [each for process in processes for each in process.net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_chains_of_a_scripts_model(client, script):
    model, executor = script["Foxes"](), Watched(client)
    options = {
        "steps": 2,
        "chains": 3,
        "draws": 40,
        "warmup": 20,
        "seed": 1,
        "priors": {"death": scipy.stats.beta(2, 5)},
    }
    serial = polyabm.sample(model, SEEN, jobs=1, **options)
    assert_same_draws(polyabm.sample(model, SEEN, executor=executor, **options), serial)
    assert executor.tasks >= 3


def test_particle_mcmc_and_its_forecast(client, script):
    model, executor = script["Foxes"](), Watched(client)
    arguments = model, SEEN, {"death": scipy.stats.beta(2, 5)}
    options = {"chains": 2, "draws": 20, "warmup": 10, "n_particles": 32, "seed": 1}
    serial = polyabm.fit(*arguments, jobs=1, **options)
    assert_same_draws(polyabm.fit(*arguments, executor=executor, **options), serial)
    fitting, future = executor.tasks, polyabm.forecast(serial, model, 2, seed=2, executor=executor)
    assert_same_draws(future, polyabm.forecast(serial, model, 2, seed=2, jobs=1))
    assert executor.tasks > fitting >= 2


def test_a_constrained_model_with_a_scripts_function(client):
    model, executor = polyabm.ConstrainedModel(), Watched(client)
    model.factor(model.integers("n", 2, lower=0, upper=9), lambda n: -n / 3)
    options = {"chains": 2, "draws": 20, "warmup": 2, "seed": 1}
    serial = model.sample(jobs=1, **options).statistics["n"]
    assert np.array_equal(model.sample(executor=executor, **options).statistics["n"], serial)
    assert executor.tasks >= 2 and serial.std() > 0


CHAINS = "--chains 2 --draws 40 --warmup 20 --out {}.nc"
COMMANDS = {
    "sample": CHAINS,
    "fit": CHAINS + " --particles 32",
    "assimilate": CHAINS + " --state {}.npz",
    "filter": "--repeats 4 --particles 32 --states {}.csv",
    "calibrate": "--range death=0.05:0.6 --points 20 --max-points 20 --particles 64 --data-sets 3 --out {}",
}


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_takes_a_schedulers_address(client, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(sys.modules, "fox_habits", raising=False)
    save_foxes(tmp_path)
    priors = '\n[priors]\ndeath = "beta(2, 5)"' if command == "fit" else ""
    (tmp_path / "m.toml").write_text('model = "foxes.py:Foxes"' + priors)
    (tmp_path / "o.csv").write_text("time,den,count\n2,0,1\n")

    def run(name, *where):
        options = COMMANDS[command].replace("{}", name).split()
        assert main([command, "m.toml", "o.csv", "--seed", "1", *options, *where]) == 0

    def executed():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    run("serial", "--jobs", "1")
    before = executed()
    run("cluster", "--scheduler", client.scheduler.address)
    assert executed() >= before + 2
    if command == "filter":
        assert (tmp_path / "cluster.csv").read_text() == (tmp_path / "serial.csv").read_text()
    elif command == "calibrate":
        spread, serial = (metamodel.load(f"{name}/simulations.sqlite") for name in ("cluster", "serial"))
        assert spread.simulations.equals(serial.simulations)
    else:
        assert_same_draws(polyabm.load("cluster.nc"), polyabm.load("serial.nc"))


def test_filter_replicates(client, script):
    model, executor = script["Foxes"](), Watched(client)
    options = {"repeats": 6, "n_particles": 64, "seed": 1}
    serial = pf.replicate(model, SEEN, jobs=1, **options).log_likelihoods
    assert np.array_equal(pf.replicate(model, SEEN, executor=executor, **options).log_likelihoods, serial)
    assert executor.tasks > 1 and np.std(serial) > 0


def test_a_metamodels_design(client, script):
    model, executor = script["Walk"](drift=0.5), Watched(client)
    arguments = (model, model.simulate(20, seed=1), {"drift": (-1, 2)})
    options = {"n_points": 40, "max_points": 80, "n_particles": 32, "n_data_sets": 10, "seed": 1}
    serial = metamodel.calibrate(*arguments, jobs=1, **options)
    spread = metamodel.calibrate(*arguments, executor=executor, **options)
    assert spread.simulations.equals(serial.simulations) and spread.estimate == serial.estimate
    assert executor.tasks > 1


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_worker_loses_nothing(client, script, tmp_path):
    model, marker = script["Foxes"](), tmp_path / "killed"
    options = {"steps": 2, "chains": 3, "draws": 40, "warmup": 20, "seed": 2}
    serial = polyabm.sample(model, SEEN, jobs=1, **options)
    assert_same_draws(polyabm.sample(model, SEEN, executor=Watched(client, str(marker)), **options), serial)
    client.wait_for_workers(2, timeout=120)
    assert int(marker.read_text()) not in client.run(os.getpid).values()


# It logs each run that finishes. While the file `gate` exists, the runs after the 40th hang, and then fail.
PROGRAM = """
import os, random, sys, time
rate, seed, log = sys.argv[1:]
if os.path.exists("gate") and os.path.exists(log) and len(open(log).readlines()) >= 40:
    open(seed + ".hangs", "w").close()
    while os.path.exists("gate"):
        time.sleep(0.05)
    sys.exit(1)
random.seed(int(seed))
print("birds", *(sum(random.random() < float(rate) for _ in range(50)) for _ in range(3)), sep="\\n")
with open(log, "a") as file:
    file.write(seed + "\\n")
"""
BY_COMMAND = """
import sys
from abm_models import from_command
model = from_command([sys.executable, "-IS", "program.py", "{rate}", "{seed}", "log"], "birds", rate=0.5)
"""


def wait_until(condition):
    assert any(condition() or time.sleep(0.3) for _ in range(600))


def test_a_program_across_the_cluster_is_killed_and_resumed(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"program.py": PROGRAM, "m.py": BY_COMMAND, "o.csv": "time,birds\n0,14\n2,17\n", "gate": ""}
    for name, text in (files | {"m.toml": 'model = "m.py:model"\n[priors]\nrate = "uniform(0, 1)"'}).items():
        Path(name).write_text(text)
    command = "fit m.toml o.csv --runs 60 --draws 20 --warmup 0 --seed 1 --checkpoint runs.sqlite --out p.nc"
    arguments = [*command.split(), "--scheduler", client.scheduler.address]

    def finished():
        return Path("log").read_text().split() if Path("log").exists() else []

    def saved():
        return sum(len(each.results) for each in journal.read("runs.sqlite").rounds)

    def executing():
        return sum(client.run(lambda dask_worker: dask_worker.state.executing_count).values())

    with subprocess.Popen([sys.executable, "-m", "polyabm", *arguments]) as first:
        try:
            wait_until(lambda: len(list(Path().glob("*.hangs"))) == 2 or first.poll() is not None)
            wait_until(lambda: saved() == len(finished()))
        finally:
            first.kill()
    wait_until(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
    wait_until(lambda: not any(client.run(lambda dask_worker: len(dask_worker.state.ready)).values()))
    Path("gate").unlink()
    wait_until(lambda: not executing())
    assert 40 <= saved() < 60 and main(arguments) == 0
    assert len(finished()) == len(set(finished())) == saved() == 60
    posterior = polyabm.load("p.nc")
    assert posterior.data.attrs["failed_runs"] == 0
    assert posterior.parameters["rate"].mean() == pytest.approx(0.31, abs=0.08)
    Path("program.py").write_text(PROGRAM.replace("range(50)", "range(500)"))
    assert main(arguments) == 1
