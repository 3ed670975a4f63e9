"""The name under which a function's results are kept."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

from rjcache._codec.classes import full_name


def check_name(name: str | None) -> None:
    if not isinstance(name, str | None):
        raise TypeError(f"name must be a str, not {type(name).__name__}")
    if name == "":
        raise ValueError("name must not be empty")


def own_name(function: Callable[..., Any], *, has_key: bool) -> str:
    """For a function that was given no `name=`."""
    name = full_name(function)
    if not has_key and (inspect.ismethod(function) or function.__name__ == "<lambda>"):
        raise TypeError(
            f"the name {name} does not tell one lambda or bound method from another: "
            "decorate a def, or pass a key= or name= that does"
        )
    return name


def script_warning(function: Callable[..., Any]) -> str | None:
    """A warning if its name has only a script's file name in it, which other scripts may have.

    Adding the folder would keep them apart. But then the key would change with each deploy
    directory, and an invalidation would no longer reach clients of earlier releases.
    """
    module = function.__module__
    # A child of multiprocessing runs the top of the script again, of which its parent has warned.
    is_news = module == "__main__" or (
        module == "__mp_main__" and "<locals>" in function.__qualname__
    )
    spec = getattr(sys.modules.get(module), "__spec__", None)
    # Under `python -m billing.main`, the package is in the name.
    if not is_news or (spec and spec.parent):
        return None
    return (
        f"{function.__qualname__} is in a script, so it shares its cached results with any other "
        f"program's {full_name(function)}: give cached a name= that is this function's alone"
    )
