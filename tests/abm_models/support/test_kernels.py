"""Kernels are never stale, never need their cache, and survive Ctrl-C."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from abm_models.support import kernel_cache
from abm_models.support.jit import kernel

SOURCES = {
    "constants.py": """
from typing import NamedTuple
import numpy as np
UNIT, TABLE, SHIFT, UNUSED = 1, np.array([0, 20]), 300, 7
Pair = NamedTuple("Pair", [("used", int), ("other", int)])
""",
    "shared/callee.py": """
import constants
from constants import TABLE, UNIT
@kernel(inner=True)
def callee(pair, extra=4000):
    return UNIT + TABLE[1] + constants.SHIFT + extra + pair.used + 0
""",
    "moves/caller.py": """
from shared.callee import callee
@kernel
def caller(pair):
    return callee(pair)
""",
}
CALL = """
from constants import Pair
from moves.caller import caller
print(caller(Pair(0, 50000)), len(caller.stats.cache_hits))
"""


class Project:
    """Kernels in two folders, imported afresh for each call."""

    def __init__(self, root):
        self.root = root
        for name, text in SOURCES.items():
            (root / name).parent.mkdir(exist_ok=True)
            (root / name).write_text("from abm_models.support.jit import kernel" + text)

    def edit(self, old, new):
        for name in SOURCES:
            (self.root / name).write_text((self.root / name).read_text().replace(old, new))

    def call(self, **variables):
        """The result, and whether it came from the cache."""
        places = {"NUMBA_CACHE_DIR": str(self.root / "cache"), "PYTHONPATH": str(Path(__file__).parents[3])}
        command, environment = [sys.executable, "-B", "-c", CALL], os.environ | places | variables
        return tuple(map(int, subprocess.check_output(command, cwd=self.root, env=environment).split()))


def test_only_edits_that_reach_a_kernel_compile_it_again(tmp_path):
    project = Project(tmp_path)
    assert project.call() == (4321, False)
    project.edit("300, 7", "300, 8")
    project.edit("@kernel", "# a new line\n@kernel")
    assert project.call() == (4321, True)
    for old, new, expected in [
        ("= 1,", "= 2,", 4322),
        ("20]", "30]", 4332),
        ("300", "400", 4432),
        ("4000", "5000", 5432),
        ("+ 0", "+ 1", 5433),
        ('("used", int), ("other", int)', '("other", int), ("used", int)', 55433),
        ("inner=True", "inner=True, inline=True", 55433),
    ]:
        project.edit(old, new)
        assert project.call() == (expected, False)


def test_a_damaged_entry_is_replaced_even_with_numba_switched_off(tmp_path):
    project = Project(tmp_path)
    project.call()
    (entry,) = tmp_path.rglob("*.nbc")
    entry.write_bytes(entry.read_bytes()[:500] + bytes(50) + entry.read_bytes()[550:])
    assert project.call(NUMBA_DISABLE_JIT="1") == (4321, False)
    assert project.call() == (4321, True)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def test_old_entries_are_dropped(cache, monkeypatch):
    def adder(amount):
        return kernel(lambda x: x + amount)

    monkeypatch.setattr(kernel_cache, "_KEPT", 2)
    assert [adder(amount)(1) for amount in range(4)] == [1, 2, 3, 4]
    assert len(list(cache.rglob("*.nbc"))) == 2


def test_a_kernel_runs_when_its_entry_cannot_be_written(cache):
    double = kernel(lambda x: 2 * x)
    (folder,) = cache.iterdir()
    folder.rmdir()
    folder.touch()
    assert double(2) == 4


def test_python_cannot_call_an_inner_kernel():
    with pytest.raises(TypeError, match="only kernels"):
        kernel(inner=True)(lambda x: x)(1)


def number(rng: np.random.Generator) -> float:
    return rng.random()


def arrays(size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros(size), np.ones(size)


@pytest.mark.parametrize(
    ("function", "argument", "conversion"),
    [(number, np.random.default_rng(1), "cast"), (arrays, 2, "_numba_unpickle")],
)
def test_ctrl_c_while_numba_converts_arguments_or_results(cache, function, argument, conversion):
    def press(frame, event, _):
        if event == "call" and frame.f_code.co_name == conversion:
            signal.raise_signal(signal.SIGINT)

    compiled = kernel(function)
    compiled(argument)
    with pytest.raises(KeyboardInterrupt):
        try:
            sys.setprofile(press)
            compiled(argument)
        finally:
            sys.setprofile(None)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
