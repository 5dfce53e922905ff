"""Every released name, argument, member and flag is still there. Additions are welcome.

`fixtures/public_0.1.0.jsonl` has a line for each. To pin a release, run this file as a script with that
release on PYTHONPATH, and keep what it prints.
"""

import argparse
import ast
import dataclasses
import importlib
import inspect
import json
import pkgutil
import re
import sys
import textwrap
from functools import cache
from pathlib import Path
from unittest import mock

import pytest

FIXTURE = Path(__file__).parent / "fixtures" / "public_0.1.0.jsonl"
PACKAGES = ("abm_models", "pf", "metamodel", "polyabm")
EXPORTERS = (*PACKAGES, "pf.distributions", "polyabm.cli")
# In no `__all__`, but the manual or the examples import them.
DOCUMENTED = (
    "abm_models.reading.read_numbers",
    "abm_models.support.parameters.with_parameters",
    "polyabm.diagnostics.measure",
)
# Users are handed these but never import or build them, so they may live in any module.
RESULTS = {
    "abm_models": "Distribution Noise Rates Source StateSpace",
    "pf": "Draws Failure Interrupted Replicates Run Smoothing Surface",
    "metamodel": "Caution Coefficients HypothesisTest Interrupted NextPoint SlopeVariance Summary Surface",
    "polyabm": "Constraint Form PredictiveCheck Settings Verdict",
}
PROTOCOLS = re.compile(
    r"__(len|iter|getitem|getattr|contains|bool|call|float|array|enter|exit|neg|le|ge"
    r"|r?(add|sub|mul|truediv|matmul))__"
)


def is_ours(kind):
    return kind.__module__.partition(".")[0] in (*PACKAGES, __name__.partition(".")[0])


def shown(default):
    return re.sub(r" at 0x\w+", "", repr(default))


def arguments(function, skip=0):
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    return {
        "positions": [each.name for each in named if each.kind is not each.KEYWORD_ONLY],
        "keywords": [each.name for each in named if each.kind is not each.POSITIONAL_ONLY],
        "takes": [each.kind.description for each in parameters if each not in named],
        "defaults": {each.name: shown(each.default) for each in named if each.default is not each.empty},
        "requires": [each.name for each in named if each.default is each.empty],
    }


def assigned(kind):
    """The attributes that a class's methods set on `self`."""
    for function in map(inspect.unwrap, filter(inspect.isfunction, vars(kind).values())):
        if not function.__code__.co_filename.startswith("<"):  # a dataclass writes some with no source
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(function)))):
                stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
                if stored and getattr(node.value, "id", None) == "self":
                    yield node.attr


def members(kind):
    names = set()
    for base in filter(is_ours, kind.__mro__):
        names |= {*vars(base), *inspect.get_annotations(base), *assigned(base)}
    return sorted(name for name in names if not name.startswith("_") or PROTOCOLS.fullmatch(name))


def describe_member(kind, name):
    member = inspect.getattr_static(kind, name, None)
    if isinstance(member, staticmethod | classmethod):
        return arguments(getattr(kind, name)) | {"use": ["call", "call on the class"]}
    if inspect.isfunction(member):
        return ({} if name.startswith("_") else arguments(member, skip=1)) | {"use": ["call"]}
    return {"use": ["read"]}


def describe(name, value, built_by_users=True):
    """The facts about a function, or about a class and each of its members."""
    if not inspect.isclass(value):
        return {name: arguments(value) if callable(value) else {}}
    facts = {"fields": list(getattr(value, "_fields", ()))}
    if issubclass(value, BaseException) or built_by_users:
        facts["bases"] = [base.__name__ for base in value.__mro__[1:-1] if is_promised(base)]
    if built_by_users:
        facts["abstract"] = sorted(getattr(value, "__abstractmethods__", ()))
        if inspect.isfunction(value.__init__):
            facts |= arguments(value.__init__, skip=1)
    if dataclasses.is_dataclass(value):
        facts["dataclass"] = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
    return {name: facts} | {f"{name}.{member}": describe_member(value, member) for member in members(value)}


def is_promised(base):
    exported = any(base.__name__ in importlib.import_module(package).__all__ for package in PACKAGES)
    return exported or issubclass(base, BaseException)


@cache
def classes(package):
    """All of our classes that a package's modules define or import."""
    found = pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}.")
    modules = [importlib.import_module(each.name) for each in found if not each.name.endswith("__main__")]
    values = [value for module in modules for value in vars(module).values()]
    return list(dict.fromkeys(value for value in values if inspect.isclass(value) and is_ours(value)))


def describe_result(package, name, pinned):
    """Of the classes of that name, the one most like the release's."""
    candidates = [kind for kind in (*classes(package), *classes("abm_models")) if kind.__name__ == name]
    described = [describe(f"{package}:{name}", kind, built_by_users=False) for kind in candidates]
    return max(described, key=lambda facts: len(facts.keys() & pinned.keys()), default={})


def describe_command(name, parser):
    facts, positionals, required = {}, [], []
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, command in action.choices.items():
                facts |= describe_command(f"{name} {word}", command)
            continue
        if not action.option_strings:
            positionals.append(action.dest)
        for word in action.option_strings or [action.dest]:
            required += [word] * (action.required and action.nargs != "*")
            facts[f"{name} {word}"] = {
                "values": {None: 1, "?": 1, "+": "many", "*": "many"}.get(action.nargs, action.nargs),
                "repeats": isinstance(action, argparse._AppendAction),
                "choices": [str(choice) for choice in action.choices or ()],
                "defaults": {} if action.required else {"value": shown(action.default)},
            }
    return {name: {"positions": positionals, "requires": required}} | facts


def command_line():
    main = importlib.import_module("polyabm.cli").main
    spy = mock.patch.object(
        argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit
    )
    with spy as parse:
        main(["--help"])
    return parse.call_args.args[0]


def surface(pinned):
    """The public surface of the code that is importable now."""
    facts = describe_command("$ polyabm", command_line())
    exported = [
        f"{module}.{name}" for module in EXPORTERS for name in importlib.import_module(module).__all__
    ]
    for name in (*exported, *DOCUMENTED):
        try:
            value = pkgutil.resolve_name(":".join(name.rsplit(".", 1)))
        except (ImportError, AttributeError):
            continue
        facts |= describe(name, value)
    for package, names in RESULTS.items():
        for name in names.split():
            facts |= describe_result(package, name, pinned)
    return facts


def holds(fact, old, new):
    if fact in ("requires", "abstract"):
        return set(new or ()) <= set(old)
    if fact == "positions":
        return (new or [])[: len(old)] == old
    if fact == "fields":  # a named tuple may be unpacked, so it cannot grow
        return not old or new == old
    if fact == "choices":  # none means that any word will do
        return not new or (bool(old) and set(old) <= set(new))
    if isinstance(old, dict):
        return old.items() <= (new or {}).items()
    if isinstance(old, list):
        return set(old) <= set(new or ())
    return old == new or old is False


def breaks(pinned, now):
    """Each promise in `pinned` that is no longer kept, in words."""
    found = [f"{name} is gone" for name in pinned if name not in now]
    for name in filter(now.__contains__, pinned):
        for fact, old in pinned[name].items():
            if not holds(fact, old, new := now[name].get(fact)):
                found.append(f"{name}: {fact} was {old}, and is {new}")
    return found


@cache
def release_and_now():
    pinned = dict(map(json.loads, FIXTURE.read_text().splitlines()))
    return pinned, surface(pinned)


@pytest.mark.parametrize("part", [*PACKAGES, "$"])
def test_the_release_is_kept(part):
    pinned, now = release_and_now()
    share = {name: facts for name, facts in pinned.items() if name.startswith(part)}
    found = breaks(share, now)
    assert share and not found, "\n".join(found)


@pytest.mark.parametrize(
    "function, kept",
    [
        (lambda model, steps=1, *, seed=None, jobs=1: 0, True),
        (lambda model=None, steps=1, seed=None: 0, True),
        (lambda model, steps=1, jobs=1, *, seed=None, **options: 0, True),
        (lambda model, steps=1: 0, False),
        (lambda model, n_steps=1, *, seed=None: 0, False),
        (lambda model, jobs=1, steps=1, *, seed=None: 0, False),
        (lambda model, *, steps=1, seed=None: 0, False),
        (lambda model, /, steps=1, *, seed=None: 0, False),
        (lambda model, steps=2, *, seed=None: 0, False),
        (lambda model, steps, *, seed=None: 0, False),
        (lambda model, steps=1, *, seed=None, jobs: 0, False),
    ],
)
def test_a_changed_signature_is_judged(function, kept):
    pinned = describe("run", lambda model, steps=1, *, seed=None: 0)
    assert (not breaks(pinned, describe("run", function))) == kept


def test_a_changed_class_is_judged():
    class Old(ValueError):
        def __init__(self):
            self.ess, self.tries = 1, 2

        def mean(self): ...

        def __len__(self): ...

    class New(Exception):
        ess = property()

        def __init__(self):
            self.mean = self.more = 0

    found = breaks(describe("Run", Old), describe("Run", New))
    assert {line.split()[0].rstrip(":") for line in found} == {"Run", "Run.tries", "Run.__len__", "Run.mean"}


@pytest.mark.parametrize(
    "flag, options, kept",
    [
        ("--moves", {"default": "a", "choices": "abc"}, True),
        ("--moves", {"default": "a"}, True),
        ("--move", {"default": "a", "choices": "ab"}, False),
        ("--moves", {"default": "b", "choices": "ab"}, False),
        ("--moves", {"default": "a", "choices": "a"}, False),
        ("--moves", {"default": "a", "choices": "ab", "required": True}, False),
    ],
)
def test_a_changed_flag_is_judged(flag, options, kept):
    old, new = argparse.ArgumentParser(), argparse.ArgumentParser()
    old.add_argument("--moves", default="a", choices="ab")
    new.add_argument(flag, **options)
    assert (not breaks(describe_command("run", old), describe_command("run", new))) == kept


def test_a_break_in_the_real_package_is_noticed(monkeypatch):
    pinned, before = release_and_now()
    run = next(kind for kind in classes("pf") if kind.__name__ == "Run" and hasattr(kind, "plot"))
    monkeypatch.delattr(run, "plot")
    monkeypatch.delattr("polyabm.forecast")
    found = set(breaks(pinned, surface(pinned))) - set(breaks(pinned, before))
    assert found == {"pf:Run.plot is gone", "polyabm.forecast is gone"}


if __name__ == "__main__":
    sys.stdout.writelines(json.dumps(entry) + "\n" for entry in surface({}).items())
