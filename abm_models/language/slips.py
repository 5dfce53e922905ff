"""Slips in a model's class that Python accepts, and that would silently give another model."""

import dataclasses
import inspect
from difflib import get_close_matches
from typing import Any

from abm_models.language.model import Model
from abm_models.support.errors import ModelError


def check_class(cls: Any) -> None:
    """Refuse a misspelt optional method, and a new default that the constructor would ignore."""
    for method in ("sensors", "arrivals"):
        if getattr(cls, method) is getattr(Model, method):
            _refuse_misspelling(cls, method)
    if dataclasses.is_dataclass(cls):
        for field in dataclasses.fields(cls):
            _refuse_ignored_default(cls, field.name)


def _refuse_misspelling(cls: type, method: str) -> None:
    others = [name for name, _ in inspect.getmembers(cls, inspect.isfunction) if name != method]
    for name in get_close_matches(method, [name for name in others if name[0] != "_"], n=1, cutoff=0.85):
        raise ModelError(
            f"{cls.__name__} has a method {name}() but no {method}(); correct the spelling, "
            f"or call it _{name}() if it is a helper"
        )


def _refuse_ignored_default(cls: Any, name: str) -> None:
    for owner in cls.__mro__:
        own = vars(owner)
        if "__dataclass_fields__" in own and name in inspect.get_annotations(owner):
            return
        if name in own and not inspect.isdatadescriptor(own[name]):
            raise ModelError(
                f"{owner.__name__} sets {name}, but the inherited default would be used; put "
                f"@dataclass(frozen=True) above the class, and give {name} a type such as float"
            )
