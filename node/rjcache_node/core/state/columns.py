"""Entries in the columns of the message that donors and homes send."""

from collections.abc import Mapping

from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.store.entry import Entry


def pack_entries(columns: pb.Entries, entries: Mapping[bytes, Entry], now: float) -> None:
    """There must be at least one. This leaves out their warmths."""
    kinds, _, _, versions, expiries, values = zip(*entries.values(), strict=True)
    columns.keys.extend(entries)
    columns.values.extend(values)
    columns.encodings = bytes(kinds)
    columns.versions.extend(versions)
    columns.ttls.extend([expires - now for expires in expiries])
