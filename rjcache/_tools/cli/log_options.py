"""The options of every command that reads a request log."""

from typing import Annotated, Any

import typer

from rjcache._command import with_options
from rjcache._tools.traces import DateOrder, Format, Layout, TimeUnit


def _option(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Reading the log")


def _layout(
    format: Annotated[Format | None, _option("Told by content if left out.")] = None,
    encoding: Annotated[
        str | None, _option("Told by content, but for a legacy code page: cp1252, say.", "NAME")
    ] = None,
    key_column: Annotated[
        str | None,
        _option("The column of keys, by name, or by number if there is no header.", "NAME"),
    ] = None,
    size_column: Annotated[
        str | None, _option("The column of sizes. '' ignores sizes.", "NAME")
    ] = None,
    time_column: Annotated[
        str | None, _option("The column of times. '' ignores times.", "NAME")
    ] = None,
    time_unit: Annotated[TimeUnit | None, _option("Of times that are plain numbers.")] = None,
    date_order: Annotated[DateOrder | None, _option("Of dates such as 01/02/2024.")] = None,
    time_format: Annotated[
        str | None, _option("A strptime pattern, for unusual dates.", "PATTERN")
    ] = None,
) -> Layout:
    return Layout(
        format, key_column, size_column, time_column, time_unit, date_order, time_format, encoding
    )


with_layout = with_options("layout", _layout)
