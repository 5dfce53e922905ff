"""Nothing is lost: a killed run resumes, and so does every checkpoint that a release wrote."""

import json
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from abm_models import InputError, Observation
from abm_models.runtime import runner
from abm_models.runtime.checkpoint import FORMAT
from tests.polyabm.sampler.enumeration import assert_matches
from tests.polyabm.sampler.problems import CASES
from tests.polyabm.sampler.test_runs import same_draws

CASE, OPTIONS = CASES["twins"], {"draws": 30, "warmup": 30, "thin": 2, "keep_trajectories": True}
OPTIONS["moves"] = "auto"  # as the fixtures were saved
ROOT = Path(__file__).resolve().parents[3]
FIXTURES = ROOT / "tests" / "fixtures"
FIRST, SECOND = "sampler_checkpoint_v1.npz", "sampler_checkpoint_v2.npz"
PRIORS = {"death": stats.uniform(0, 0.3)}


def sample(**options):
    return CASE.sample(**OPTIONS | options)


def test_a_finished_run_can_be_made_longer(tmp_path):
    sample(draws=10, checkpoint=tmp_path / "run.npz")
    assert same_draws(sample(checkpoint=tmp_path / "run.npz"), sample())


def die(path, where):
    """In a child process: save after every round, and be killed a few rounds into sampling."""
    runner.CHECKPOINT_SECONDS, runner.ROUND_SECONDS = 0, 1e-9
    save, count = np.savez_compressed, iter(range(99))

    def savez(file, **arrays):
        save(file, **arrays)
        if "run/chains/0/trace/rows/trajectory" in arrays and next(count) == 1:
            if where == "saving":
                file.truncate(file.tell() // 2)
                signal.raise_signal(signal.SIGKILL)
            runner.Runner.spread = lambda *arguments: signal.raise_signal(signal.SIGKILL)

    np.savez_compressed = savez
    sample(checkpoint=path)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize("where", ["sampling", "saving"])
def test_a_killed_process_resumes_to_the_same_result(tmp_path, where):
    path, unbroken = tmp_path / "run.npz", sample()
    script = f"from tests.polyabm.sampler.test_checkpoints import die; die({str(path)!r}, {where!r})"
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == -signal.SIGKILL
    with np.load(path) as saved:
        assert 0 < len(saved["run/chains/0/trace/rows/at_cap"]) < 30
    assert same_draws(sample(checkpoint=path), unbroken)


def copy_of(name, folder):
    return Path(shutil.copy(FIXTURES / name, folder / "run.npz"))


@pytest.fixture(params=[FIRST, SECOND])
def saved(request, tmp_path):
    return copy_of(request.param, tmp_path)


@pytest.mark.parametrize(
    ("name", "options", "prefix"),
    [
        (FIRST, {}, "draws/1/"),
        ("sampler_checkpoint_v1_flips.npz", {"moves": "flips", "thin": 50}, "draws/1/"),
        (SECOND, {}, "run/chains/1/trace/rows/"),
    ],
)
def test_a_saved_checkpoint_resumes_with_its_draws_intact(name, options, prefix, tmp_path):
    with np.load(FIXTURES / name, allow_pickle=False) as archive:
        kept = {key: archive[prefix + key] for key in ("final_occupancy", "population")}
    path = copy_of(name, tmp_path)
    assert sample(**options, checkpoint=path, draws=10).data["posterior"].sizes["draw"] == 10
    posterior = sample(**options, checkpoint=path, draws=1500)
    for key, draws in kept.items():
        assert np.array_equal(posterior.data["posterior"][key].values[1, :10], np.squeeze(draws))
    assert_matches(CASE.exact, posterior)
    occupancy = CASE.exact.split(CASE.exact.vectors(posterior))[0]
    assert posterior.data["occupancy/mean"].values == pytest.approx(occupancy.mean(axis=(0, 1)))
    assert "v1" not in name or "could not be checked for changes: the model" in repr(posterior.verdict)


def test_a_first_checkpoint_from_the_middle_of_warm_up_goes_on(tmp_path):
    posterior = sample(priors=PRIORS, checkpoint=copy_of("sampler_checkpoint_v1_warming.npz", tmp_path))
    assert posterior.data.attrs["warmup"] == 30 and posterior.parameters["death"].std() > 0


@pytest.mark.parametrize(
    ("case", "options", "changed"),
    [
        (CASE, {"seed": 2}, "seed"),
        (CASE, {"seed": np.random.SeedSequence(1).spawn(1)[0]}, "seed"),
        (CASE, {"chains": 3}, "chains"),
        (CASE, {"moves": "lineages"}, "moves"),
        (CASE, {"priors": PRIORS}, "priors"),
        (CASE, {"statistics": {"mine": {}}}, "statistics"),
        (replace(CASE, model=replace(CASE.model, sites=4)), {}, "model"),
        (replace(CASE, model=replace(CASE.model, density=0.0, arriving=0.4)), {}, "model"),
        (replace(CASE, observations=[Observation(2, 3, site=1), CASE.observations[1]]), {}, "observations"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(saved, case, options, changed):
    before = saved.read_bytes()
    with pytest.raises(InputError, match=f"a run with different .*{changed}"):
        case.sample(**OPTIONS | options, checkpoint=saved)
    assert saved.read_bytes() == before


def peak(trajectory):
    return trajectory.occupancy.max()


@pytest.mark.parametrize(
    ("model", "statistics", "changed"),
    [
        ({"death": 0.2 + 1e-12}, {}, "model"),
        ({"family": "Bernoulli"}, {}, "model"),
        ({}, {"first": {"time": 0, "site": 1}}, "statistics"),
        ({}, {"peak": lambda trajectory: trajectory.occupancy.min()}, "statistics"),
    ],
)
def test_any_change_in_an_input_is_noticed(tmp_path, model, statistics, changed):
    options = OPTIONS | {
        "checkpoint": tmp_path / "run.npz",
        "statistics": {"first": {"time": 0}, "peak": peak},
    }
    CASE.sample(**options)
    options["statistics"] |= statistics
    with pytest.raises(InputError, match=f"a run with different {changed};"):
        replace(CASE, model=replace(CASE.model, **model)).sample(**options)


@pytest.mark.parametrize("share", [0, 0.1, 0.99])
def test_a_truncated_checkpoint_is_refused_and_left_alone(saved, share):
    saved.write_bytes(start := saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(InputError, match="truncated, or is no checkpoint"):
        sample(checkpoint=saved)
    assert saved.read_bytes() == start


def rewrite(path, dropped=(), **changes):
    with np.load(path) as archive:
        arrays = {name: archive[name] for name in archive.files if name not in dropped}
    np.savez(path, **arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | changes)})


def test_a_newer_checkpoint_is_refused(saved):
    rewrite(saved, format_version=FORMAT.version + 1)
    with pytest.raises(InputError, match="newer than this polyabm reads"):
        sample(checkpoint=saved)


def test_a_checkpoint_that_lacks_a_part_is_refused(saved):
    rewrite(saved, dropped=("state/1/counts", "run/chains/1/state/rows"))
    with pytest.raises(InputError, match="truncated, or is no checkpoint"):
        sample(checkpoint=saved)


@pytest.mark.parametrize("name", ["fit_checkpoint_v1.npz", "fit_checkpoint_v2.npz", "assimilation_v2.npz"])
def test_another_methods_file_is_refused(name, tmp_path):
    with pytest.raises(InputError, match=r"no checkpoint of this method|different method"):
        sample(checkpoint=copy_of(name, tmp_path))


def test_an_unwritable_checkpoint_fails_before_the_run(saved):
    with pytest.raises(InputError, match="cannot write"):
        replace(CASE, steps=10**9).sample(checkpoint=saved / "run.npz")


RESUME = """
from numba.core import event
from tests.polyabm.sampler.test_checkpoints import sample
with event.install_recorder("numba:compile") as compiled:
    sample(checkpoint={!r}, draws=40)
assert not compiled.buffer, compiled.buffer[0][1].data["dispatcher"]
"""


def test_a_resumed_run_compiles_nothing(tmp_path):
    sample(checkpoint=(path := tmp_path / "run.npz"))
    run = subprocess.run(
        [sys.executable, "-c", RESUME.format(str(path))], cwd=ROOT, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
