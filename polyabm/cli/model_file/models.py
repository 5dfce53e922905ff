"""The model that a file names: ready-made, in a module, or in a Python file of the user's."""

import dataclasses
import hashlib
import importlib
import inspect
import re
import sys
import traceback
import types
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import cloudpickle

import abm_models
from abm_models import Model, Simulator
from abm_models.reading.text import read_bytes
from abm_models.support.errors import InputError, suggest


def _is_model_class(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, Model | Simulator) and not inspect.isabstract(value)


def ready_made() -> dict[str, Any]:
    """The models of `abm_models`, by names such as "predator-prey"."""
    exported = {name: getattr(abm_models, name) for name in abm_models.__all__}
    return {
        re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name).lower(): value
        for name, value in exported.items()
        if _is_model_class(value) and dataclasses.is_dataclass(value)
    }


def find_model(name: Any, folder: Path) -> Any:
    """The class, function or model that `name` stands for. Paths start from `folder`."""
    if not isinstance(name, str):
        raise InputError(f'model must be a name in quotes, such as "predator-prey", not {name!r:.60}')
    place, _, attribute = (part.strip() for part in name.rpartition(":"))
    if attribute.lower().endswith(".py"):
        raise InputError(f'model must name the class too, as in "{name}:MyModel"')
    if not place:
        models = ready_made()
        for known, model in models.items():
            if known.replace("-", "") == re.sub(r"[\s_-]", "", attribute).lower():
                return model
        raise InputError(
            f"there is no model {name!r} (your own would be 'file.py:Class'); {suggest(name, models)}"
        )
    module = _run_file(folder / Path(place).expanduser()) if place.lower().endswith(".py") else _import(place)
    if not hasattr(module, attribute):
        own = [
            key
            for key, value in vars(module).items()
            if _is_model_class(value) or isinstance(value, Model | Simulator)
        ]
        raise InputError(f"{place} defines no {attribute!r}; {suggest(attribute, own)}")
    return getattr(module, attribute)


def _import(name: str) -> types.ModuleType:
    try:
        return importlib.import_module(name)
    except (ImportError, TypeError) as error:
        raise InputError(f"cannot import {name} ({error}); to name a file, end it in .py") from None


def _run_file(path: Path) -> types.ModuleType:
    """Run the user's file as a module that travels by value, since workers may not have the file."""
    _, source = read_bytes(path)
    path = path.resolve()
    module = types.ModuleType("polyabm_model_" + hashlib.sha256(source).hexdigest()[:12])
    module.__file__ = str(path)
    before = set(sys.modules)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except Exception as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        line = lines[-1] if lines else getattr(error, "lineno", 1)
        raise InputError(f"{path.name}, line {line}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
    for each in (module, *_modules_beside(path, set(sys.modules) - before)):
        cloudpickle.register_pickle_by_value(each)
    return module


def _modules_beside(path: Path, names: Iterable[str]) -> list[types.ModuleType]:
    """Those of the named modules that were imported from the user's folder."""
    found = []
    for name in names:
        file = Path(getattr(sys.modules[name], "__file__", None) or "")
        if file in (path.parent / f"{name}.py", path.parent / name / "__init__.py"):
            found.append(sys.modules[name])
    return found
