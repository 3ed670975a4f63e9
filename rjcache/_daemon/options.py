"""The options that both daemons take."""

import ipaddress
import socket
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from rjcache._command import Version, file_option, option, security_option, with_options
from rjcache._core.cluster.registry import check_name
from rjcache._core.cluster.session import check_lease_ttl
from rjcache._daemon.guard import Guard
from rjcache._daemon.running import LogFormat
from rjcache._net.access import TLS, Access, EtcdAccess, read_password, read_tokens
from rjcache._net.addresses import join_address, normalise, parse_endpoints, split_address
from rjcache._net.etcd import AsyncEtcd

T = TypeVar("T")


@dataclass(frozen=True)
class Common:
    etcd: list[str]
    etcd_access: EtcdAccess
    cluster: str
    lease_ttl: float
    guard: Guard
    log_format: LogFormat

    def connect_to_etcd(self) -> AsyncEtcd:
        # The timeout is short enough to get past a silent member while the lease lasts.
        return AsyncEtcd(self.etcd, self.lease_ttl / 4, self.etcd_access)

    def listen(self, name: str, address: str, default_port: int) -> str:
        address = parsed(name, normalise, address, default_port)
        self.guard.check_may_listen(address)
        return address


def _common(
    etcd: Annotated[str, option("etcd", "etcd's members, separated by commas.")] = "127.0.0.1:2379",
    cluster: Annotated[str, option("cluster", "The cluster's name in etcd.")] = "default",
    lease_ttl: Annotated[
        float, option("lease-ttl", "Seconds of silence after which this daemon counts as dead.")
    ] = 5.0,
    log_format: Annotated[LogFormat, option("log-format", "Of each line.")] = LogFormat.TEXT,
    token_file: Annotated[
        Path | None, file_option("token-file", "One or two tokens. Or else RJCACHE_TOKEN has them.")
    ] = None,
    insecure: Annotated[
        bool, security_option("insecure", "Listen beyond loopback with no token.")
    ] = False,
    tls_cert: Annotated[Path | None, file_option("tls-cert", "This daemon's certificate.")] = None,
    tls_key: Annotated[Path | None, file_option("tls-key", "Its key.")] = None,
    tls_ca: Annotated[
        Path | None, file_option("tls-ca", "Whom to trust, if not the system.")
    ] = None,
    tls_server_name: Annotated[
        str | None,
        security_option("tls-server-name", "The name in the other daemons' certificates."),
    ] = None,
    tls_mutual: Annotated[
        bool, security_option("tls-mutual", "Require callers' certificates.")
    ] = False,
    etcd_ca: Annotated[Path | None, file_option("etcd-ca", "Whom to trust for etcd.")] = None,
    etcd_cert: Annotated[
        Path | None, file_option("etcd-cert", "A certificate to show etcd.")
    ] = None,
    etcd_key: Annotated[Path | None, file_option("etcd-key", "Its key.")] = None,
    etcd_user: Annotated[str | None, security_option("etcd-user", "A user in etcd.")] = None,
    etcd_password_file: Annotated[
        Path | None,
        file_option("etcd-password-file", "Its password. Or else RJCACHE_ETCD_PASSWORD."),
    ] = None,
    version: Version = False,
) -> Common:
    if not tls_cert and (tls_key or tls_ca or tls_server_name or tls_mutual):
        raise ValueError("the --tls options need --tls-cert, or nothing would be encrypted")
    if tls_mutual and not tls_ca:
        raise ValueError("--tls-mutual needs --tls-ca, to say whose certificates count")
    tls = TLS(tls_ca, tls_cert, tls_key, tls_server_name) if tls_cert else None
    is_secure = etcd_ca or etcd_cert or etcd_key or "https://" in etcd
    etcd_tls = TLS(etcd_ca, etcd_cert, etcd_key) if is_secure else None
    for files in (tls, etcd_tls):
        Access(tls=files).check_files()
    return Common(
        etcd=parsed("--etcd", parse_endpoints, etcd),
        etcd_access=EtcdAccess(etcd_tls, etcd_user or "", read_password(etcd_password_file)),
        cluster=check_name("--cluster", cluster),
        lease_ttl=check_lease_ttl(lease_ttl),
        guard=Guard(read_tokens(token_file), tls, tls_mutual, insecure),
        log_format=log_format,
    )


with_common_options = with_options("common", _common)
HttpListen = Annotated[str, option("http-listen", "For metrics and health, or `off`.")]


def http_address(text: str, default_port: int) -> str | None:
    return None if text == "off" else parsed("--http-listen", normalise, text, default_port)


def new_app() -> typer.Typer:
    return typer.Typer(add_completion=False, pretty_exceptions_enable=False)


def parsed(name: str, parse: Callable[..., T], *arguments: object) -> T:
    """For a parser whose errors do not say which option was wrong."""
    try:
        return parse(*arguments)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def advertised(listen: str, advertise: str | None, name: str) -> str:
    """The address for others to dial. A host alone keeps the port that is listened on."""
    host, port = split_address(listen)
    if advertise:
        return parsed(name, normalise, f"[{advertise}]" if _is_ipv6(advertise) else advertise, port)
    if host in ("0.0.0.0", "::"):
        raise ValueError(f"others cannot dial {listen}: say where they can with {name}")
    return join_address(host, port)


def default_id(address: str) -> str:
    return f"{socket.gethostname()}-{split_address(address)[1]}"


def _is_ipv6(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).version == 6
    except ValueError:
        return False
