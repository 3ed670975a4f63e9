"""What all commands share: groups of options, and ending in one line that names the cause."""

import functools
import inspect
import os
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import typer

from rjcache._errors import CacheError

# gRPC's core would log broken connections, which commands report in better words. It reads this
# once, as it loads, so every command imports this module first. The SDK never does.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")


def run(app: typer.Typer) -> None:
    try:
        code = app(standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        code = 130
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 141
    except (CacheError, ValueError, OSError) as error:
        code = _fail(str(error), 1)
    except typer.TyperException as error:
        code = _fail(error.format_message(), error.exit_code)
    sys.exit(code if isinstance(code, int) else 0)


def _fail(message: str, code: int) -> int:
    if message:
        print("error:", " ".join(message.splitlines()), file=sys.stderr)
    return code


def with_options(
    name: str, build: Callable[..., object]
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command `build`'s options, and pass it what they build as its parameter `name`.

    If that is a context manager, the command runs inside it.
    """
    shared = [
        each.replace(kind=each.KEYWORD_ONLY)
        for each in inspect.signature(build).parameters.values()
    ]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def wrapper(**named: Any) -> None:
            built = build(**{each.name: named.pop(each.name) for each in shared})
            with built if isinstance(built, AbstractContextManager) else nullcontext():
                command(**named, **{name: built})

        own = inspect.signature(command).parameters.values()
        parameters = [each for each in own if each.name != name] + shared
        # Typer reads both.
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
        return wrapper

    return decorate
