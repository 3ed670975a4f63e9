"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from rjcache import TLS, Client
from rjcache._command import file_option, security_option, with_options
from rjcache._net.access import read_tokens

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
Replicas = Annotated[
    int,
    typer.Option(
        "--replicas", min=0, max=1, help="1 keeps each entry on a second node, for a crash."
    ),
]

# Longer than the library's, since a command has no origin to fall back on.
TIMEOUT = 5.0


class Target(NamedTuple):
    """A cluster, and the way in."""

    url: str | None
    token: str | None
    tls: TLS | None

    def open(self, namespace: str, timeout: float) -> Client:
        """Strict, since whoever runs a command must not take an outage for a miss."""
        url, token, tls = self
        return Client(url, namespace=namespace, timeout=timeout, strict=True, token=token, tls=tls)


def _target(
    url: Url = None,
    token_file: Annotated[
        Path | None, file_option("token-file", "The cluster's token. Or else RJCACHE_TOKEN has it.")
    ] = None,
    tls: Annotated[
        bool,
        typer.Option(
            "--tls", help="Use TLS, as any --tls option does.", rich_help_panel="Security"
        ),
    ] = False,
    tls_ca: Annotated[
        Path | None, file_option("tls-ca", "Whom to trust, if not the system.")
    ] = None,
    tls_cert: Annotated[Path | None, file_option("tls-cert", "A certificate to show.")] = None,
    tls_key: Annotated[Path | None, file_option("tls-key", "Its key.")] = None,
    tls_server_name: Annotated[
        str | None, security_option("tls-server-name", "The name in the nodes' certificates.")
    ] = None,
) -> Target:
    settings = tls_ca, tls_cert, tls_key, tls_server_name
    token = next(iter(read_tokens(token_file)), None)
    return Target(url, token, TLS(*settings) if tls or any(settings) else None)


with_target = with_options("target", _target)


@with_target
def _client(namespace: Namespace = "", timeout: Timeout = TIMEOUT, *, target: Target) -> Client:
    return target.open(namespace, timeout)


with_client = with_options("client", _client)
