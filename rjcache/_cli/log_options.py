"""The options of every command that reads a request log."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from rjcache._traces import DateOrder, Format, Layout, TimeUnit


def _option(name: str, kind: Any, help: str, metavar: str | None = None) -> inspect.Parameter:
    option = typer.Option(help=help, metavar=metavar, rich_help_panel="Reading the log")
    annotation = Annotated[kind | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


# Each is named as its field of `Layout`.
_OPTIONS = [
    _option("format", Format, "Told by content if left out."),
    _option("encoding", str, "Told by content, but for a legacy code page: cp1252, say.", "NAME"),
    _option("key_column", str, "The column of keys, if it has no usual name.", "NAME"),
    _option("size_column", str, "The column of sizes. '' ignores sizes.", "NAME"),
    _option("time_column", str, "The column of times. '' ignores times.", "NAME"),
    _option("time_unit", TimeUnit, "Of times that are plain numbers."),
    _option("date_order", DateOrder, "Of dates such as 01/02/2024."),
    _option("time_format", str, "A strptime pattern, for unusual dates.", "PATTERN"),
]


def with_layout(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's keyword-only parameter `layout` with the options that fill it."""

    @functools.wraps(command)
    def wrapper(*arguments: Any, **named: Any) -> None:
        layout = Layout(**{option.name: named.pop(option.name) for option in _OPTIONS})
        command(*arguments, layout=layout, **named)

    signature = inspect.signature(command, eval_str=True)
    own = [each for each in signature.parameters.values() if each.name != "layout"]
    parameters = own + _OPTIONS
    # Typer reads both.
    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
    return wrapper
