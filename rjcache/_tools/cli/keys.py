"""`get`, `put`, `delete` and `locate`: one key each."""

import json
import os
import sys
from enum import StrEnum
from typing import Annotated

import typer

from rjcache import Client
from rjcache._tools.cli.options import Json, with_client
from rjcache._tools.cli.output import print_json, print_value, printable, tell

Key = Annotated[str, typer.Argument(metavar="KEY", help="The key.")]
_ABSENT = object()


class ValueType(StrEnum):
    TEXT = "text"
    BYTES = "bytes"
    JSON = "json"


@with_client
def get(key: Key, as_json: Json = False, *, client: Client) -> None:
    """Print a key's value. Exits with 1 if it is absent."""
    value = client.get(os.fsencode(key), _ABSENT)
    found = value is not _ABSENT
    if as_json:
        print_json({"key": key, "found": found, "value": value if found else None})
    elif found:
        print_value(value)
    else:
        tell(f"{key!r} is not in the cache")
    if not found:
        raise typer.Exit(1)


@with_client
def put(
    key: Key,
    value: Annotated[
        str, typer.Argument(metavar="VALUE", help="The value, or - to read standard input.")
    ],
    ttl: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="When it expires. Never by default.")
    ] = None,
    value_type: Annotated[
        ValueType | None,
        typer.Option("--type", help="What to store. An argument is text; standard input is bytes."),
    ] = None,
    *,
    client: Client,
) -> None:
    """Store a value."""
    if value == "-":
        parsed = _parse(sys.stdin.buffer.read(), value_type or ValueType.BYTES)
    else:
        parsed = _parse(os.fsencode(value), value_type or ValueType.TEXT)
    try:
        client.put(os.fsencode(key), parsed, ttl=ttl)
    except (TypeError, OverflowError) as error:
        raise ValueError(f"the value cannot be stored: {error}") from None


@with_client
def delete(key: Key, as_json: Json = False, *, client: Client) -> None:
    """Remove a key, and say whether it was there."""
    deleted = client.delete(os.fsencode(key))
    if as_json:
        print_json({"key": key, "deleted": deleted})
    else:
        print("deleted" if deleted else "absent")


@with_client
def locate(key: Key, as_json: Json = False, *, client: Client) -> None:
    """Show a key's home, and the node that holds its value."""
    location = client.locate(os.fsencode(key))
    if as_json:
        print_json({"key": key, "home": location.home, "holder": location.holder})
    else:
        print("home  ", printable(location.home))
        print("holder", printable(location.holder or "none (the key is absent)"))


def _parse(data: bytes, value_type: ValueType) -> object:
    if value_type is ValueType.BYTES:
        return data
    try:
        return json.loads(data) if value_type is ValueType.JSON else data.decode()
    except UnicodeDecodeError:
        raise ValueError("the value is not UTF-8: store it with --type bytes") from None
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"the value is not JSON ({error}): mend it, or use --type text") from None
