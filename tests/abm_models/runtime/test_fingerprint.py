"""A fingerprint changes with any input, and with nothing else."""

import collections
import dataclasses
import datetime
import decimal
import enum
import fractions
import functools
import io
import json
import logging
import os
import re
import subprocess
import sys
import threading
import time
from pathlib import Path

import cloudpickle
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import interpolate, sparse, stats

from abm_models import SIS, InputError, Observation, Observations, PredatorPrey, Simulator
from abm_models.runtime.fingerprint import compare, fingerprint
from tests.pf.exact import sparse_network, tiny


def of(value):
    return fingerprint({"model": value})


class Plain:
    def __init__(self, value):
        self.value = value

    @functools.cached_property
    def twice(self):
        return 2 * self.value


class Slotted:
    __slots__ = ("value",)

    def __init__(self, value):
        self.value = value

    def get(self):
        return self.value


@dataclasses.dataclass
class Derived:
    source: dataclasses.InitVar[int]

    def __post_init__(self, source):
        self.table = [source]


class Tilted(stats.rv_continuous):
    def __init__(self, tilt=0, **options):
        super().__init__(**options)
        self.tilt = tilt

    def _pdf(self, x):
        return 1 + self.tilt * (x - 0.5)


class Tagged(dict):
    def __init__(self, tag):
        self.tag = tag


Colour = enum.Enum("Colour", ["RED", "BLUE"])
Pair = collections.namedtuple("Pair", ["left", "right"])


def graph(nodes=(), edges=((0, 1),), kind=nx.Graph, **attributes):
    made = kind(**attributes)
    made.add_edges_from(edges)
    made.add_nodes_from(nodes)
    return made


def ring(values):
    """Objects that hold their neighbours in sets, whose order follows their addresses."""
    members = [Plain(value) for value in values]
    for index, member in enumerate(members):
        member.neighbours = {members[index - 1], members[(index + 1) % len(members)]}
    return members[0]


def nested(value):
    for _ in range(3000):
        value = [value]
    return value


def used(value, use):
    use(value)
    return value


def survey(model=None, **changes):
    return Observations(model or PredatorPrey(), [Observation(**{"time": 1, "count": 2, "x": 0} | changes)])


def simulator(step=lambda states, time, rng, rate: states, rate=1):
    return Simulator.from_functions(lambda n, rng: 0, step, lambda states, seen, time: 0, rate=rate)


# Each makes one value from 0 and another from 1.
UNEQUAL = {
    "last bit": lambda k: 1 + k * 2.0**-52,
    "big int": lambda k: 10**5000 + k,
    "complex": lambda k: complex(1, k),
    "fraction": lambda k: fractions.Fraction(1, 3 + k),
    "decimal": lambda k: decimal.Decimal(k),
    "infinity": lambda k: [np.inf, -np.inf][k],
    "text or number": lambda k: ["1", 1][k],
    "text or bytes": lambda k: ["a", b"a"][k],
    "mask or indices": lambda k: [[True, False], [1, 0]][k],
    "split of texts": lambda k: [["ab", "c"], ["a", "bc"]][k],
    "split of lists": lambda k: [[[1], 2], [[1, 2]]][k],
    "range": lambda k: range(3 + k),
    "date": lambda k: datetime.date(2020, 1, 1 + k),
    "pattern": lambda k: re.compile("ab"[k]),
    "float array": lambda k: np.array([1 + k * 2.0**-52]),
    "int array": lambda k: np.array([2**62 + k]),
    "long double": lambda k: np.array([1 + k * np.finfo(np.longdouble).eps]),
    "complex array": lambda k: np.array([1j * k]),
    "shape": lambda k: np.zeros([(2, 3), (3, 2)][k]),
    "middle of an array": lambda k: np.arange(10_000) == 5000 + k,
    "text array": lambda k: np.array(["a", "bc"[k]]),
    "object array": lambda k: np.array([None, Plain(k)]),
    "mask": lambda k: np.ma.array([1, 1], mask=[k, 1 - k]),
    "structured": lambda k: np.array([(1, k)], dtype=[("a", int), ("b", float)]),
    "field name": lambda k: np.zeros(1, dtype=[("ab"[k], int)]),
    "datetime unit": lambda k: np.array([1], dtype=["M8[D]", "M8[s]"][k]),
    "timedelta": lambda k: np.timedelta64(1, "Ds"[k]),
    "frame": lambda k: pd.DataFrame({"a": [2**62 + k], "b": [0.5]}),
    "column name": lambda k: pd.DataFrame({"ab"[k]: [1]}),
    "row label": lambda k: pd.Series([1], index=["ab"[k]]),
    "multi-index": lambda k: pd.MultiIndex.from_tuples([(1, k)]),
    "missing": lambda k: pd.Series([1, [None, 0][k]], dtype="Int64"),
    "categories": lambda k: pd.Series(pd.Categorical(["a"], ["a", "bc"[k]])),
    "time zone": lambda k: pd.date_range("2020", periods=2, tz=[None, "UTC"][k]),
    "xarray": lambda k: xr.DataArray([1], coords={"x": [k]}),
    "sparse": lambda k: sparse.csr_array(np.eye(3, k=k)),
    "isolated node": lambda k: graph(range(2 + k)),
    "order of nodes": lambda k: graph(edges=[(k, 1 - k)]),
    "node attribute": lambda k: graph([(0, {"age": k})]),
    "edge attribute": lambda k: graph(edges=[(0, 1, {"weight": k})]),
    "graph attribute": lambda k: graph(scale=k),
    "direction": lambda k: graph(edges=[(0, 1), (1, 0)], kind=[nx.Graph, nx.DiGraph][k]),
    "parallel edge": lambda k: graph(edges=[(0, 1)] * (1 + k), kind=nx.MultiGraph),
    "prior": lambda k: stats.norm(0, 1 + k * 1e-12),
    "family": lambda k: [stats.norm, stats.cauchy][k](0, 1),
    "discrete prior": lambda k: stats.poisson(mu=1 + k),
    "listed prior": lambda k: stats.rv_discrete(values=([0, 1 + k], [0.5, 0.5])),
    "histogram": lambda k: stats.rv_histogram(([1, 1 + k * 1e-9], [0, 1, 2]))(),
    "own family": lambda k: Tilted(k, a=0, b=1),
    "own support": lambda k: Tilted(a=k, b=1 + k)(),
    "multivariate": lambda k: stats.multivariate_normal([0, 0], 1 + k),
    "spline": lambda k: interpolate.CubicSpline([0, 1, 2], [0, k, 0]),
    "set": lambda k: {"a", "b", k},
    "mapping": lambda k: {"a": k},
    "order of a mapping": lambda k: dict.fromkeys(["ab", "ba"][k]),
    "default of a mapping": lambda k: collections.defaultdict([int, list][k]),
    "subclass of dict": Tagged,
    "deque": lambda k: collections.deque([k]),
    "named tuple": lambda k: Pair(0, k),
    "object in an object": lambda k: Plain(Plain(Plain(k))),
    "slots": Slotted,
    "attribute that is no field": Derived,
    "dataclass made on the fly": lambda k: dataclasses.make_dataclass("Dispersal", ["dist"])(k),
    "enum": lambda k: list(Colour)[k],
    "path": lambda k: Path("ab"[k]),
    "partial": lambda k: functools.partial(np.clip, a_min=k),
    "named partial": lambda k: functools.update_wrapper(functools.partial(graph, scale=k), graph),
    "library's decorator": lambda k: np.errstate(all="ignore")(lambda: k),
    "bound method": lambda k: Slotted(k).get,
    "method of a prior": lambda k: stats.norm(k).logpdf,
    "built-in method": lambda k: {"a": k}.get,
    "ufunc": lambda k: [np.sin, np.cos][k],
    "library function": lambda k: [np.mean, np.median][k],
    "closure": lambda k: lambda: k,
    "generator of numbers": np.random.default_rng,
    "seed sequence": np.random.SeedSequence,
    "cycle": lambda k: ring([0, 0, 0, 0, k, 0, 0, 0]),
    "order in a cycle": lambda k: ring([0, 1, 2, 3 + k, 4 - k, 5, 6]),
    "deep nesting": nested,
    "catalogue model": lambda k: dataclasses.replace(tiny(SIS), beta_recovery=[k, -1.0]),
    "network": lambda k: tiny(SIS, 4, [None, sparse_network(4)][k]),
    "simulator's parameter": lambda k: simulator(rate=k),
    "simulator's step": lambda k: simulator([lambda s, t, r, rate: s, lambda s, t, r, rate: -s][k]),
    "count": lambda k: survey(count=k),
    "time": lambda k: survey(time=k),
    "region": lambda k: survey(x=k),
    "action": lambda k: survey(action=[None, "die"][k]),
    "detection": lambda k: survey(detection=0.5 + k * 1e-12),
    "log-likelihood": lambda k: survey(count=None, log_likelihood=[lambda n: -n, lambda n: -2 * n][k]),
    "one observation": lambda k: Observation(1, 2, x=k),
}
EQUAL = {
    "whole numbers": lambda k: [(1, 2, 0.5), (1.0, np.int8(2), np.float32(0.5))][k],
    "NaN": lambda k: np.array([np.nan, -np.nan][k]),
    "width and layout": lambda k: np.array([[1, 2], [3, 4]], dtype=["<i8", ">i4"][k], order="CF"[k]),
    "hidden by a mask": lambda k: np.ma.array([1, k], mask=[0, 1]),
    "sparse format": lambda k: [sparse.csr_array, sparse.csc_matrix][k](np.arange(6).reshape(2, 3)),
    "shared or copied": lambda k: [[[1]] * 2, [[1], [1]]][k],
    "order of a set": lambda k: set([[0, 8], [8, 0]][k]),
    "cached property": lambda k: used(Plain(1), lambda plain: k and plain.twice),
    "views of a graph": lambda k: used(graph(), lambda made: k and (made.edges, made.degree)),
    "used prior": lambda k: used(stats.gamma(2), lambda prior: setattr(prior, "random_state", k)),
    "used family": lambda k: used(Tilted(a=0, b=1, seed=k), lambda prior: k and prior.entropy()),
    "used multivariate": lambda k: stats.multivariate_normal([0, 0], seed=k),
    "used model": lambda k: used(PredatorPrey(), lambda model: k and survey(model)),
    "no content": lambda k: [threading.Lock(), logging.getLogger("ab"[k]), [sys.stderr, io.StringIO()][k]],
    "global generator": lambda k: used(np.random.normal, lambda draw: draw()),
    "source": lambda k: survey(source="ab"[k]),
    "source of one": lambda k: Observation(1, 2, source="ab"[k]),
    "spelling of a region": lambda k: survey(x=[range(2), [0, 1]][k]),
    "model of observations": lambda k: Observations(UNEQUAL["catalogue model"](k), [Observation(1, 2)]),
}
if hasattr(stats, "make_distribution"):
    UNEQUAL |= {
        "new prior": lambda k: stats.Normal(mu=k, sigma=1),
        "transformed prior": lambda k: stats.exp(stats.truncate(stats.Normal(), lb=k)),
        "mixture": lambda k: stats.Mixture([stats.Normal(), stats.Normal(mu=k, sigma=2)]),
        "made prior": lambda k: stats.make_distribution([stats.gamma, stats.invgamma][k])(a=2),
    }
    EQUAL["used new prior"] = lambda k: used(
        stats.Uniform(a=0, b=2), lambda p: k and (p.variance(), p.sample())
    )


@pytest.mark.parametrize("case", UNEQUAL)
def test_a_change_is_noticed(case):
    first, again, other = (of(UNEQUAL[case](k)) for k in (0, 0, 1))
    assert compare(json.loads(json.dumps(first)), again) == ([], [])
    assert compare(first, other) == (["model"], [])


@pytest.mark.parametrize("case", EQUAL)
def test_what_does_not_matter_is_ignored(case):
    assert of(EQUAL[case](0)) == of(EQUAL[case](1))


SCRIPT = """
import dataclasses, enum, functools
import numba, numpy as np
import own_rates
from abm_models import PredatorPrey

SCALE = 1.5
UNUSED = 1

class Season(enum.Enum):
    WET = 21

def helper(x, power=2, *, shift=3):
    return [SCALE * x**power + shift + helper(y) for y in x if y in {"a", "b", "c"}]

@numba.njit
def compiled(x):
    return x + 4

@numba.vectorize
def spread(x):
    return x + 22

@functools.lru_cache
def remembered(x):
    return x + 5

@functools.singledispatch
def by_type(x):
    return np.vectorize(helper)(x)

by_type.register(int, lambda x: 23)

def decorate(function):
    @functools.wraps(function)
    def wrapper(*arguments):
        return function(*arguments) + 6
    return wrapper

class Base(PredatorPrey):
    LIMIT = 7

    @property
    def ceiling(self):
        return 8

    @staticmethod
    def floor():
        return np.sum([9], axis=0)

@dataclasses.dataclass(frozen=True)
class Own(Base):
    extra: tuple = dataclasses.field(default_factory=tuple)

    @decorate
    def rule(self, agents, sensed):
        from own_late import late
        super().rule(agents, sensed)
        return helper(compiled(remembered(own_rates.rate()))) - late(spread, by_type, Season.WET)

model = Own()
"""
FILES = {
    "own_script": SCRIPT,
    "own_rates": "BIRTH = 10\ndef rate(): return BIRTH\ndef plot(): return 11",
    "own_late": "def late(*others): return 12",
}


@pytest.fixture
def edited(tmp_path, monkeypatch):
    """The model of `SCRIPT`, after one edit to the user's files."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in FILES:
            sys.modules.pop(name, None)

    def load(old="", new=""):
        assert any(old in text for text in FILES.values())
        forget()
        for name, text in FILES.items():
            (tmp_path / f"{name}.py").write_text(text.replace(old, new))
        namespace = {"__name__": "__main__"}
        exec(SCRIPT.replace(old, new), namespace)
        return namespace["model"]

    yield load
    forget()


@pytest.mark.parametrize(
    "old, new",
    [
        *[(old, old + "0") for old in ("power=2", "shift=3", "x + 4", "x + 5", ") + 6", "LIMIT = 7")],
        *[(old, old + "0") for old in ("return 8", "[9", "BIRTH = 10", "return 12", "= 21", "+ 22", ": 23")],
        ("1.5", "1.5000000001"),
        ("- late", "+ late"),
        ("np.sum", "np.max"),
        ("axis=", "initial="),
        ('"c"', '"d"'),
    ],
)
def test_an_edit_to_code_is_noticed(edited, old, new):
    assert compare(of(edited()), of(edited(old, new))) == (["model"], [])


@pytest.mark.parametrize(
    "old, new",
    [
        ("SCALE = 1.5", "\n\n# a comment\nSCALE = 1.5"),
        ("sensed):", 'sensed):\n        """A docstring."""'),
        ("(Base):", '(Base):\n    """A docstring."""'),
        ("UNUSED = 1", "UNUSED = 2"),
        ("return 11", "return 0"),
    ],
)
def test_an_edit_that_changes_nothing_is_ignored(edited, old, new):
    assert of(edited()) == of(edited(old, new))


def test_running_or_pickling_code_leaves_it_the_same(edited):
    model = edited()
    before, names = of(model), model.floor.__globals__
    assert names["compiled"](1) + names["remembered"](1) + names["by_type"](1) == 34
    assert of(model) == before
    for value in (
        edited("remembered(own_rates.rate()))) - late(spread, by_type,", "1)) - late("),
        simulator(),
        survey(),
        stats.beta(1, 2),
    ):
        assert of(value) == of(cloudpickle.loads(cloudpickle.dumps(value)))


def table():
    return fingerprint({case: make(0) for case, make in UNEQUAL.items()})


def test_another_process_agrees(edited, tmp_path):
    expected = [of(edited()), table()]
    probe = f"import json, own_script; from {__name__} import of, table; "
    probe += "print(json.dumps([of(own_script.model), table()]))"
    paths = os.pathsep.join([str(tmp_path), str(Path(__file__).parents[3])])
    environment = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": paths}
    done = subprocess.run([sys.executable, "-c", probe], env=environment, capture_output=True, check=True)
    assert json.loads(done.stdout) == expected


def test_code_from_another_python_is_reported_as_unchecked(monkeypatch):
    saved = fingerprint({"rule": lambda: 1, "model": Plain(1), "priors": stats.norm(), "dropped": 1})
    monkeypatch.setattr(sys.implementation, "cache_tag", "cpython-399")
    given = fingerprint({"rule": lambda: 2, "model": Plain(2), "priors": stats.norm(), "new": 1})
    assert compare(saved, given) == (["model"], ["rule", "new"])


def test_our_classes_may_move(monkeypatch):
    before = of(PredatorPrey())
    monkeypatch.setattr(PredatorPrey, "__module__", "abm_models")
    assert of(PredatorPrey()) == before and "code" not in before["model"]


@pytest.mark.parametrize("value", [(n for n in range(3)), np.frompyfunc(abs, 1, 1), memoryview(b"")])
def test_what_cannot_be_compared_is_refused(value):
    with pytest.raises(InputError, match=f"statistics.*{type(value).__name__}.*without a checkpoint"):
        fingerprint({"statistics": lambda: value})


def test_many_observations_are_quick():
    many = Observations(PredatorPrey(), [Observation(n, n % 7, x=n % 3) for n in range(20_000)])
    start = time.process_time()
    of(many)
    assert time.process_time() - start < 1
