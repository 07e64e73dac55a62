"""Makes a class safe to call from several threads."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)
Method = TypeVar("Method", bound=Callable[..., Any])


def unlocked(method: Method) -> Method:
    """Marks a method that sees to its own safety."""
    vars(method)["is_unlocked"] = True
    return method


def synchronized(cls: Class) -> Class:
    """Every public method and property, inherited or not, holds the instance's `lock`."""
    for name, member in inspect.getmembers(cls):
        if name.startswith("_"):
            continue
        if isinstance(member, property) and member.fget is not None:
            setattr(cls, name, member.getter(_locked(member.fget)))
        elif inspect.isfunction(member):
            setattr(cls, name, _locked(member))
    return cls


def _locked(method: Callable[..., Any]) -> Callable[..., Any]:
    if getattr(method, "is_unlocked", False):
        return method

    @wraps(method)
    def locked(self: Any, *arguments: Any, **keywords: Any) -> Any:
        with self.lock:
            return method(self, *arguments, **keywords)

    return locked
