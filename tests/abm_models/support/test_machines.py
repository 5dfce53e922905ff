"""Caps on memory under schedulers and containers, and a solver that cannot be loaded."""

import sys
import types

import pytest

from abm_models import InputError
from abm_models.support.limits import _group_cap
from abm_models.support.solvers import cp_sat

NO_CAP = 9223372036854771712


@pytest.mark.parametrize(
    "files",
    [
        {"sys/fs/cgroup/memory.max": 500},
        {"proc/self/cgroup": "4:memory:/docker/abc", "sys/fs/cgroup/memory/memory.limit_in_bytes": 500},
        {
            "proc/self/cgroup": "0::/slurm/job_7/step_0",
            "sys/fs/cgroup/slurm/memory.max": 900,
            "sys/fs/cgroup/slurm/job_7/memory.max": 500,
            "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max",
            "sys/fs/cgroup/slurm/job_8/memory.max": 1,
        },
        {
            "proc/self/cgroup": "5:cpu:/other\n4:memory,hugetlb:/slurm/job_7/step_0",
            "proc/self/mountinfo": "30 25 0:26 /slurm /cg/mem rw shared:9 - cgroup cgroup rw,memory,hugetlb",
            "cg/mem/job_7/memory.limit_in_bytes": 500,
            "cg/mem/job_7/step_0/memory.limit_in_bytes": NO_CAP,
            "sys/fs/cgroup/memory/other/memory.limit_in_bytes": 1,
        },
    ],
)
def test_the_tightest_cap_of_the_processs_groups_counts(files, tmp_path):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert _group_cap(tmp_path) == 500
    assert _group_cap(tmp_path / "nothing") == float("inf")


def test_a_clash_with_highspy_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "ortools.sat.python", None)
    with pytest.raises(InputError, match="install it again"):
        cp_sat()
    monkeypatch.setitem(sys.modules, "highspy", types.ModuleType("highspy"))
    with pytest.raises(InputError, match="does not import highspy"):
        cp_sat()
