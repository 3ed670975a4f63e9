"""Options that several commands share."""

from typing import Annotated

import typer

from rjcache import Client
from rjcache._command import with_options

Url = Annotated[
    str | None,
    typer.Option(
        "--url",
        metavar="URL",
        help="The cluster. Defaults to RJCACHE_URL, then to rjcache://127.0.0.1:7400.",
    ),
]
Namespace = Annotated[str, typer.Option("--namespace", help="The namespace of the keys.")]
Timeout = Annotated[
    float, typer.Option("--timeout", metavar="SECONDS", help="How long one call may take.")
]
Json = Annotated[bool, typer.Option("--json", help="Report as JSON.")]

# Longer than the library's, since a command has no origin to fall back on.
TIMEOUT = 5.0


def open_client(url: Url = None, namespace: Namespace = "", timeout: Timeout = TIMEOUT) -> Client:
    """Strict, since whoever runs a command must not take an outage for a miss."""
    return Client(url, namespace=namespace, timeout=timeout, strict=True)


with_client = with_options("client", open_client)
