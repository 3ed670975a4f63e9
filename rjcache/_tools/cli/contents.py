"""`keys`, `inspect` and `clear`: what is in the cache."""

import dataclasses
import io
import json
import os
import sys
from typing import Annotated

import typer

from rjcache import Client
from rjcache._client.results import entry_info
from rjcache._core.sizes import format_size
from rjcache._net.clocks import run_blocking
from rjcache._tools.cli.keys import Key
from rjcache._tools.cli.options import Json, with_client
from rjcache._tools.cli.output import key_text, print_json, printable, tell


@with_client
def keys(
    prefix: Annotated[str, typer.Argument(metavar="PREFIX", help="How the keys start.")] = "",
    as_json: Json = False,
    *,
    client: Client,
) -> None:
    """List the namespace's keys, in no order."""
    found = map(key_text, client.scan(os.fsencode(prefix)))
    if not as_json:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        sys.stdout.writelines(f"{printable(key)}\n" for key in found)
        return
    # A piece at a time, as there may be millions.
    first = next(found, None)
    sys.stdout.write('{"keys": [' + ("" if first is None else json.dumps(first)))
    sys.stdout.writelines(f", {json.dumps(key)}" for key in found)
    print("]}")


@with_client
def inspect(key: Key, as_json: Json = False, *, client: Client) -> None:
    """Show a key's TTL, size, encoding and version. Exits with 1 if it is absent."""
    result = run_blocking(client._operations.describe(os.fsencode(key)))
    info = None if result is None else entry_info(result)
    members = {"members": result.members} if result and result.collection else {}
    if as_json:
        fields = dataclasses.asdict(info) | members if info else {}
        print_json({"key": key_text(os.fsencode(key)), "found": info is not None, **fields})
    elif info:
        print("ttl     ", "none" if info.ttl is None else f"{info.ttl:,.1f} s")
        print("size    ", format_size(info.size))
        print("encoding", info.encoding)
        if members:
            print("members ", f"{members['members']:,}")
        print("version ", info.version)
    else:
        tell(f"{key!r} is not in the cache")
    if info is None:
        raise typer.Exit(1)


@with_client
def clear(
    prefix: Annotated[
        str | None, typer.Option("--prefix", metavar="PREFIX", help="Only keys that start so.")
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")] = False,
    as_json: Json = False,
    *,
    client: Client,
) -> None:
    """Delete every key of the namespace, or those with a prefix. On a terminal, it asks first."""
    # A script's unset variable must not clear everything.
    if prefix == "":
        raise ValueError("--prefix cannot be empty: leave it out to clear the whole namespace")
    namespace = client._options.namespace.decode()
    what = "every key" if prefix is None else f"every key that starts with {prefix!r}"
    where = f"the namespace {namespace!r}" if namespace else "the default namespace"
    if os.isatty(0) and not (yes or typer.confirm(f"Delete {what} in {where}?", err=True)):
        tell("Nothing was deleted.")
        raise typer.Exit(1)
    if prefix is None:
        client.clear()
    else:
        client.delete_prefix(os.fsencode(prefix))
    if as_json:
        print_json(
            {
                "namespace": namespace,
                "prefix": prefix and key_text(os.fsencode(prefix)),
                "cleared": True,
            }
        )
    else:
        print(printable(f"deleted {what} in {where}"))
