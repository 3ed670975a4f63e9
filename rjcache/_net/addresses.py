"""Hosts and ports as people write them."""

import re

DIRECT_PORT = 7400
GRPC_PORT = 7401
REDIS_PORT = 6379
ETCD_PORT = 2379

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9_][A-Za-z0-9_.-]*))(?::([0-9]{1,5}))?")


def split_address(text: str, default_port: int | None = None) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(text.strip())
    port = (int(match[3]) if match[3] else default_port) if match else None
    if not match or port is None or not 0 < port < 2**16:
        raise ValueError(
            f"{text!r} is not an address: write host:port with a port from 1 to 65535, "
            "and an IPv6 host in brackets"
        )
    return match[1] or match[2], port


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def normalise(text: str, default_port: int) -> str:
    return join_address(*split_address(text, default_port))


def parse_endpoints(text: str) -> list[str]:
    """etcd's members, separated by commas, with or without the scheme that etcd itself prints."""
    return [
        normalise(re.sub(r"^\s*https?://|/\s*$", "", part), ETCD_PORT) for part in text.split(",")
    ]


def is_loopback_literal(address: str) -> bool:
    """By the look of it alone, with no lookup."""
    host = split_address(address)[0]
    return host in ("localhost", "::1") or host.startswith("127.")
