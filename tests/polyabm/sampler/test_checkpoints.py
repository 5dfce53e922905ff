"""Nothing is lost: a run that is interrupted or killed resumes, draw for draw.

`python -m tests.polyabm.sampler.test_checkpoints` writes the fixture of the present format.
"""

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
from polyabm import Interrupted
from polyabm.sampler import checkpoint, run, session
from tests.polyabm.sampler.problems import CASES
from tests.polyabm.sampler.test_runs import same_draws

CASE, OPTIONS = CASES["twins"], {"draws": 30, "warmup": 30, "thin": 2, "keep_trajectories": True}
ROOT = Path(__file__).resolve().parents[3]
FIXTURE = ROOT / "tests" / "fixtures" / f"sampler_checkpoint_v{checkpoint.FORMAT_VERSION}.npz"


def sample(**options):
    return CASE.sample(**OPTIONS | options)


def interrupt_segment(monkeypatch, number, warming):
    """Press Ctrl-C as the segment of this number begins, in warm-up or after it."""
    real, seen = run.run_segment, []

    def run_segment(*arguments, **keywords):
        seen.append(bool(arguments[4]) == warming)
        if sum(seen) == number:
            raise KeyboardInterrupt
        return real(*arguments, **keywords)

    monkeypatch.setattr(run, "run_segment", run_segment)
    monkeypatch.setattr(run, "_ROUND_SECONDS", 1e-9)


@pytest.mark.parametrize("warming", [True, False], ids=["in warm-up", "in sampling"])
@pytest.mark.parametrize(
    "options",
    [
        {"warmup": None, "thin": None},
        {"moves": "flips", "thin": 50},
        {"priors": {"death": stats.uniform(0, 0.3)}},
    ],
    ids=["automatic", "flips", "priors"],
)
def test_ctrl_c_keeps_the_draws_and_the_run_resumes(tmp_path, monkeypatch, options, warming):
    path, unbroken = tmp_path / "run.npz", sample(**options)
    with monkeypatch.context() as patch, pytest.raises(Interrupted) as caught:
        interrupt_segment(patch, 6, warming)
        sample(**options, checkpoint=path)
    if warming:
        assert caught.value.posterior is None
    else:
        partial = caught.value.posterior.data["posterior"]
        assert caught.value.posterior.interrupted
        assert 0 < partial.sizes["draw"] < 30
        assert partial.to_dataset().equals(unbroken.data["posterior"].to_dataset().sel(draw=partial["draw"]))
    resumed = sample(**options, checkpoint=path, jobs=2)
    assert same_draws(resumed, unbroken)
    assert resumed.data["trajectories"].equals(unbroken.data["trajectories"])
    assert not resumed.interrupted


def test_a_finished_run_can_be_made_longer(tmp_path):
    sample(draws=10, checkpoint=tmp_path / "run.npz")
    assert same_draws(sample(checkpoint=tmp_path / "run.npz"), sample())


def die(path, where):
    """In a child process: save after every round, and be killed a few rounds into sampling."""
    session._CHECKPOINT_SECONDS, run._ROUND_SECONDS = 0, 1e-9
    save, count = np.savez_compressed, iter(range(99))

    def savez(file, **arrays):
        save(file, **arrays)
        if "draws/0/at_cap" in arrays and next(count) == 2:
            if where == "saving":
                file.truncate(file.tell() // 2)
                signal.raise_signal(signal.SIGKILL)
            run.run_segment = lambda *arguments: signal.raise_signal(signal.SIGKILL)

    np.savez_compressed = savez
    sample(checkpoint=path)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize("where", ["sampling", "saving"])
def test_a_killed_process_resumes_to_the_same_result(tmp_path, where):
    path, unbroken = tmp_path / "run.npz", sample()
    script = f"from tests.polyabm.sampler.test_checkpoints import die; die({str(path)!r}, {where!r})"
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == -signal.SIGKILL
    with np.load(path) as saved:
        assert 0 < len(saved["draws/0/at_cap"]) < 30
    assert same_draws(sample(checkpoint=path), unbroken)


@pytest.fixture
def saved(tmp_path):
    return Path(shutil.copy(FIXTURE, tmp_path / "run.npz"))


def test_the_fixture_of_this_format_resumes_with_its_draws_intact(saved):
    with np.load(FIXTURE, allow_pickle=False) as archive:
        kept = archive["draws/1/final_occupancy"]
    final = sample(checkpoint=saved).data["posterior/final_occupancy"].values
    assert (len(kept), final.shape) == (10, (2, 30, 3))
    assert np.array_equal(final[1, :10], kept)


@pytest.mark.parametrize(
    ("case", "options", "changed"),
    [
        (CASE, {"seed": 2}, "seed"),
        (CASE, {"seed": np.random.SeedSequence(1).spawn(1)[0]}, "seed"),
        (CASE, {"chains": 3}, "chains"),
        (CASE, {"priors": {"death": stats.uniform(0, 0.3)}}, "priors"),
        (replace(CASE, model=replace(CASE.model, death=0.21)), {}, "model"),
        (replace(CASE, model=replace(CASE.model, family="Bernoulli")), {}, "model"),
        (replace(CASE, observations=[Observation(2, 2, site=0), CASE.observations[1]]), {}, "observations"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(saved, case, options, changed):
    with pytest.raises(InputError, match=f"a run with different .*{changed}"):
        case.sample(**OPTIONS | options, checkpoint=saved)
    assert saved.read_bytes() == FIXTURE.read_bytes()


@pytest.mark.parametrize("share", [0, 0.1, 0.99])
def test_a_truncated_checkpoint_is_refused_and_left_alone(saved, share):
    saved.write_bytes(start := FIXTURE.read_bytes()[: int(share * FIXTURE.stat().st_size)])
    with pytest.raises(InputError, match="truncated, or is no checkpoint"):
        sample(checkpoint=saved)
    assert saved.read_bytes() == start


def rewrite(path, dropped=None, **changes):
    with np.load(path) as archive:
        arrays = {name: archive[name] for name in archive.files if name != dropped}
    np.savez(path, **arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | changes)})


def test_a_newer_checkpoint_is_refused(saved):
    rewrite(saved, format_version=checkpoint.FORMAT_VERSION + 1)
    with pytest.raises(InputError, match="newer than this polyabm reads"):
        sample(checkpoint=saved)


def test_a_checkpoint_that_lacks_a_part_is_refused(saved):
    rewrite(saved, dropped="state/1/counts")
    with pytest.raises(InputError, match="truncated, or is no checkpoint"):
        sample(checkpoint=saved)


def test_an_unwritable_checkpoint_fails_before_the_run(saved):
    with pytest.raises(InputError, match="cannot write"):
        replace(CASE, steps=10**9).sample(checkpoint=saved / "run.npz")


if __name__ == "__main__":
    FIXTURE.unlink(missing_ok=True)
    sample(draws=10, checkpoint=FIXTURE)
