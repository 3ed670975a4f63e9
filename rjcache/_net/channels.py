"""gRPC channels, with the options that every one of them needs."""

import asyncio
import functools
import os
import ssl
from pathlib import Path

import grpc

from rjcache._net.access import TLS, Access
from rjcache._net.forking import fork_guard
from rjcache._net.framing import MAX_REPLY

Options = list[tuple[str, int | str]]

_CLIENT_OPTIONS: Options = [
    ("grpc.max_receive_message_length", MAX_REPLY),
    # The default grows to two minutes, so a node that came back would be ignored for as long.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
    # Otherwise a new channel would share a broken one's connection.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_http_proxy", 0),
]


@functools.cache
def _keep_grpc_running() -> grpc.Channel:
    """gRPC shuts down after its last channel, and a fork that meets the shutdown can deadlock.

    This channel is never called, so it never connects.
    """
    return grpc.insecure_channel("127.0.0.1:1", _CLIENT_OPTIONS)


def _prepare_for_forks() -> None:
    fork_guard.check()
    # Without its fork handlers, gRPC survives a fork only if it has shut down.
    if fork_guard.is_supported:
        _keep_grpc_running()


def blocking_channel(address: str, tls: TLS | None) -> grpc.Channel:
    _prepare_for_forks()
    if tls is None:
        channel = grpc.insecure_channel(address, _CLIENT_OPTIONS)
    else:
        channel = grpc.secure_channel(address, _credentials(tls), _secure_options(tls))
    return fork_guard.track(channel, on_asyncio=False)


def async_channel(address: str, tls: TLS | None) -> grpc.aio.Channel:
    _prepare_for_forks()
    if tls is None:
        channel = grpc.aio.insecure_channel(address, _CLIENT_OPTIONS)
    else:
        channel = grpc.aio.secure_channel(address, _credentials(tls), _secure_options(tls))
    return fork_guard.track(channel, on_asyncio=True)


def metadata_for(access: Access) -> tuple[tuple[str, str], ...]:
    return (("authorization", f"Bearer {access.token}"),) if access.token else ()


def reraise_if_task_cancelled() -> None:
    """grpc.aio also raises CancelledError in a call whose channel was closed under it."""
    task = asyncio.current_task()
    if task is None or task.cancelling():
        raise asyncio.CancelledError


def _secure_options(tls: TLS) -> Options:
    if tls.server_name is None:
        return _CLIENT_OPTIONS
    return [*_CLIENT_OPTIONS, ("grpc.ssl_target_name_override", tls.server_name)]


def pem_files(tls: TLS) -> list[bytes | None]:
    """The CA, the key and the certificate."""
    return [Path(path).read_bytes() if path else None for path in (tls.ca, tls.key, tls.cert)]


def _credentials(tls: TLS) -> grpc.ChannelCredentials:
    ca, key, cert = pem_files(tls)
    system = ssl.get_default_verify_paths()
    return grpc.ssl_channel_credentials(ca or _roots_in(system.cafile, system.capath), key, cert)


@functools.cache
def _roots_in(file: str | None, folder: str | None) -> bytes | None:
    """Those that the direct transport trusts. Left alone, gRPC would use a bundle of its own."""
    paths = [Path(file)] if file else []
    # OpenSSL finds a certificate in the folder by the hash of its subject.
    paths += sorted(Path(folder).glob("[0-9a-f]" * 8 + ".[0-9]*")) if folder else []
    readable = (path for path in paths if os.access(path, os.R_OK))
    return b"\n".join(path.read_bytes() for path in readable) or None
