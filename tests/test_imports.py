"""Imports point one way, and importing has no side effects."""

import ast
import importlib
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("abm_models", "pf", "metamodel", "polyabm")


def allowed(module):
    """The packages of ours that a module may import."""
    package, *rest = module.split(".")
    if package == "metamodel":
        return {"metamodel", "abm_models", "pf"} if rest[:1] == ["driver"] else {"metamodel"}
    return set(PACKAGES[: PACKAGES.index(package) + 1])


def wrong_way(module, source):
    """The imports in `source`, those inside functions too, that point the wrong way."""
    imported = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name(
                "." * node.level + (node.module or ""), module.rpartition(".")[0]
            )
            imported += [f"{base}.{alias.name}" for alias in node.names]
    forbidden = {*PACKAGES, "tests", "benchmarks", "examples"} - allowed(module)
    return [name for name in imported if name.split(".")[0] in forbidden]


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_point_one_way(package):
    files = sorted((ROOT / package).rglob("*.py"))
    modules = {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in files}
    faults = {name: found for name, file in modules.items() if (found := wrong_way(name, file.read_bytes()))}
    assert files and not faults


def test_the_check_sees_an_import_that_points_back():
    assert wrong_way("abm_models.model", "def f():\n    import pf.filters") == ["pf.filters"]
    assert wrong_way("pf.run", "from polyabm import sample") == ["polyabm.sample"]
    assert wrong_way("metamodel.fit", "import pf") == ["pf"]
    assert not wrong_way("metamodel.driver.run", "import pf")


@pytest.mark.parametrize("package", PACKAGES)
def test_the_public_names_exist_and_are_typed(package):
    module = importlib.import_module(package)
    assert module.__all__ and all(hasattr(module, name) for name in module.__all__)
    assert (ROOT / package / "py.typed").exists()


_PROBE = """
import importlib, os, pickle, random, sys
import numpy

def state():
    return random.getstate(), pickle.dumps(numpy.random.get_state()), numpy.geterr(), os.getcwd()

before = state()
for count, package in enumerate(sys.argv[1:], 1):
    importlib.import_module(package)
    assert state() == before, f"{package} changed global state"
    loaded = {"ortools", "matplotlib", "distributed", "arviz", *sys.argv[1 + count :]} & set(sys.modules)
    assert not loaded, f"{package} loaded {loaded}"
"""


def test_importing_is_silent_and_light(tmp_path):
    command = [sys.executable, "-c", _PROBE, *PACKAGES, "polyabm.cli"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert not list(tmp_path.iterdir())
