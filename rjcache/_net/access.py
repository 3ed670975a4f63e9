"""How a caller proves who it is, and checks who it is talking to."""

import ssl
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike

from rjcache._core.limits import PROTOCOL
from rjcache._errors import Unauthorized
from rjcache.v1 import node_pb2 as pb


@dataclass(frozen=True)
class TLS:
    """Paths of PEM files. With no `ca`, the system's roots are trusted.

    `cert` and `key` are this side's own. `server_name` is the name that servers' certificates must
    have, where that is not the host dialled.
    """

    ca: str | PathLike[str] | None = None
    cert: str | PathLike[str] | None = None
    key: str | PathLike[str] | None = None
    server_name: str | None = None

    def __post_init__(self) -> None:
        if (self.cert is None) != (self.key is None):
            raise ValueError("a TLS certificate and its key must be given together")


@dataclass(frozen=True)
class Access:
    token: str = field(default="", repr=False)
    tls: TLS | None = None
    caller: str = ""

    def hello(self) -> pb.Hello:
        return pb.Hello(protocol=PROTOCOL, token=self.token, caller=self.caller)

    @cached_property
    def ssl_context(self) -> ssl.SSLContext | None:
        if self.tls is None:
            return None
        try:
            context = ssl.create_default_context(cafile=self.tls.ca)
            if self.tls.cert is not None:
                context.load_cert_chain(self.tls.cert, self.tls.key)
        except OSError as error:
            raise ValueError(f"cannot load the files of {self.tls}: {error}") from None
        return context

    def server_name(self, host: str) -> str | None:
        return None if self.tls is None else self.tls.server_name or host


class Refused(Exception):
    """A node turned a connection down, for a reason other than who is calling."""


def check_welcome(reply: pb.Reply, address: str) -> None:
    if reply.status == pb.STATUS_UNAUTHORIZED:
        raise Unauthorized(f"{address}: {reply.error}")
    if reply.status != pb.STATUS_OK:
        raise Refused(reply.error or "it is shutting down")
