"""Imports point one way and make no circle, and importing has no side effects."""

import ast
import importlib
import importlib.util
import subprocess
import sys
from functools import cache
from pathlib import Path

import networkx as nx
import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("abm_models", "pf", "metamodel", "polyabm")
# These know nothing of agents, and may import only themselves and the plumbing.
GENERAL = ("polyabm.polyhedron", "abm_models.runtime")
PLUMBING = ("abm_models.support", "abm_models.runtime")
ERRORS = ("abm_models.InputError", "abm_models.LimitError", "abm_models.ModelError")


def within(name, *parents):
    return any(f"{name}.".startswith(f"{parent}.") for parent in parents)


def allowed(module):
    """The parts of our packages that a module may import."""
    if within(module, *GENERAL):
        return (*(part for part in GENERAL if within(module, part)), *PLUMBING, *ERRORS)
    if within(module, "metamodel.search"):
        return "metamodel", "abm_models", "pf"
    if within(module, "metamodel.errors"):
        return "metamodel", "abm_models.support.errors"
    if within(module, "metamodel"):
        return ("metamodel",)
    return PACKAGES[: PACKAGES.index(module.partition(".")[0]) + 1]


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
    """The imports in `source` that point the wrong way."""
    ours = [
        name for name in imports(module, source) if within(name, *PACKAGES, "tests", "benchmarks", "examples")
    ]
    return [name for name in ours if not within(name, *allowed(module))]


@cache
def sources(package):
    files = sorted((ROOT / package).rglob("*.py"))
    return {".".join(file.relative_to(ROOT).with_suffix("").parts): file.read_bytes() for file in files}


def module_of(name, modules):
    """The file that an imported name is taken from, if it is one of `modules`."""
    while name:
        for candidate in (name, f"{name}.__init__"):
            if candidate in modules:
                return candidate
        name = name.rpartition(".")[0]
    return None


def circles(modules):
    """The groups of files or folders, side by side in one folder, that import each other.

    An import counts between the two siblings at which the paths of its ends part. So a circle of modules
    shows too, in the deepest folder that holds them all.
    """
    graph = nx.DiGraph()
    for module, source in modules.items():
        for used in {module_of(name, modules) for name in imports(module, source)} - {None, module}:
            ends = module.split("."), used.split(".")
            depth = next(
                index for index, (one, other) in enumerate(zip(*ends, strict=False), 1) if one != other
            )
            graph.add_edge(*(".".join(end[:depth]) for end in ends))
    return sorted(sorted(group) for group in nx.strongly_connected_components(graph) if len(group) > 1)


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_point_one_way(package):
    faults = {name: found for name, text in sources(package).items() if (found := wrong_way(name, text))}
    assert sources(package) and not faults


@pytest.mark.parametrize("package", PACKAGES)
def test_there_is_no_circle_of_imports(package):
    assert circles(sources(package)) == []


def test_the_folders_that_the_rules_name_exist():
    assert all((ROOT / part.replace(".", "/")).is_dir() for part in (*GENERAL, *PLUMBING, "metamodel.search"))


@pytest.mark.parametrize(
    "module, source, legal",
    [
        ("abm_models.language.model", "def f():\n    import pf.filters", False),
        ("pf.filters.run", "from polyabm import sample", False),
        ("pf.filters.run", "import tests.pf", False),
        ("metamodel.inference.fitted", "import pf", False),
        ("metamodel.search.run", "import pf", True),
        ("metamodel.search.run", "import polyabm", False),
        ("metamodel.errors", "from abm_models.support.errors import InputError", True),
        ("metamodel.errors", "from abm_models import Model", False),
        ("polyabm.polyhedron.basis", "from abm_models import InputError", True),
        ("polyabm.polyhedron.basis", "from abm_models import Model", False),
        ("polyabm.polyhedron.basis", "from ..sampler import target", False),
        ("abm_models.runtime.priors", "from abm_models.language import model", False),
    ],
)
def test_the_check_sees_an_import_that_points_back(module, source, legal):
    assert (not wrong_way(module, source)) == legal


@pytest.mark.parametrize(
    "modules, expected",
    [
        ({"p.a": "import p.b", "p.b": "import p.c", "p.c": "import numpy"}, []),
        ({"p.a": "import p.b", "p.b": "def f():\n    from . import a"}, [["p.a", "p.b"]]),
        ({"p.a": "import p.b", "p.b": "if TYPE_CHECKING:\n    from p.a import A"}, [["p.a", "p.b"]]),
        ({"p.__init__": "from p.a import A", "p.a": "from p import B"}, [["p.__init__", "p.a"]]),
        ({"p.q.a.x": "import p.q.b.x", "p.q.b.x": "", "p.q.b.y": "import p.q.a.x"}, [["p.q.a", "p.q.b"]]),
    ],
)
def test_the_check_sees_a_circle(modules, expected):
    assert circles(modules) == expected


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
