"""Imports point one way, and importing has no side effects."""

import ast
import importlib
import importlib.util
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("abm_models", "pf", "metamodel", "polyabm")
# In polyabm, each may import only those before it.
STEPS = (
    "diagnostics",
    "polyhedron",
    "flips",
    "problem",
    "compiler",
    "lineage",
    "start",
    "posterior",
    "chain",
)
USERS_OF_THE_STEPS = ("sampling", "fitting", "general", "assimilation", "forecasting", "model_file", "cli")


def allowed(module):
    """The packages of ours that a module may import."""
    package, *rest = module.split(".")
    if package == "metamodel":
        return {"metamodel", "abm_models", "pf"} if rest[:1] == ["driver"] else {"metamodel"}
    return set(PACKAGES[: PACKAGES.index(package) + 1])


def imports(module, source):
    """The full name of all that `source` imports, inside functions too."""
    imported = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name(
                "." * node.level + (node.module or ""), module.rpartition(".")[0]
            )
            imported += [f"{base}.{alias.name}" for alias in node.names]
    return imported


def wrong_way(module, source):
    """The imports in `source` that point the wrong way between packages."""
    forbidden = {*PACKAGES, "tests", "benchmarks", "examples"} - allowed(module)
    return [name for name in imports(module, source) if name.split(".")[0] in forbidden]


@cache
def sources(package):
    files = sorted((ROOT / package).rglob("*.py"))
    return {".".join(file.relative_to(ROOT).with_suffix("").parts): file.read_bytes() for file in files}


def parts_used(package):
    """For each folder or file at the top of a package, the others that it imports."""
    graph = {module.split(".")[1]: set() for module in sources(package)}
    for module, source in sources(package).items():
        used = (name.split(".") for name in imports(module, source))
        graph[module.split(".")[1]] |= {name[1] for name in used if name[0] == package and len(name) > 1}
    return {part: (used & set(graph)) - {part} for part, used in graph.items()}


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_point_one_way(package):
    faults = {name: found for name, text in sources(package).items() if (found := wrong_way(name, text))}
    assert sources(package) and not faults


@pytest.mark.parametrize("package", PACKAGES)
def test_no_parts_of_a_package_import_each_other(package):
    graph = parts_used(package)
    if package == "polyabm":
        graph["posterior"].remove("report")  # the methods of a Posterior that draw it load this when called
    assert set(TopologicalSorter(graph).static_order()) == set(graph)


def test_the_samplers_steps_import_only_those_below():
    graph = parts_used("polyabm")
    for index, part in enumerate(STEPS):
        assert not graph[part] & {*STEPS[index + 1 :], *USERS_OF_THE_STEPS}, part


def test_the_polyhedron_the_flips_and_the_diagnostics_know_nothing_of_agents():
    plumbing = ("abm_models.support.", "abm_models.limits.", "abm_models.InputError")
    for module, source in sources("polyabm").items():
        if module.split(".")[1] in ("polyhedron", "flips", "diagnostics"):
            found = [name for name in imports(module, source) if name.startswith(("abm_models", "pf"))]
            assert all(name.startswith(plumbing) for name in found), module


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
