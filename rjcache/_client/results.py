"""What the clients return."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from rjcache._core.cluster.ring import Member
from rjcache._core.collections import type_name
from rjcache._core.routing.network import Failure
from rjcache._core.stores import StoreKind
from rjcache.v1 import node_pb2 as pb
from rjcache.v1.cache_pb2 import Encoding


class Versioned(NamedTuple):
    value: Any
    # Opaque: good only for equality, and for `replace`.
    version: int


class Location(NamedTuple):
    home: str
    # None when the key is absent.
    holder: str | None


@dataclass(frozen=True, kw_only=True)
class EntryInfo:
    # Seconds left, or None for no expiry.
    ttl: float | None
    # Of the encoded value, or the memory that a collection takes, in bytes.
    size: int
    # bytes, text, integer, msgpack, pickle or custom. For a collection: hash, set, zset or list.
    encoding: str
    # As `Versioned.version`.
    version: int


@dataclass(frozen=True, kw_only=True)
class NodeStatus:
    id: str
    address: str
    # serving, settling, draining, fenced, unreachable, or unauthorized if it refuses the client.
    state: str
    items: int
    bytes: int
    full: bool
    requests: int
    hits: int
    misses: int
    epoch: int
    max_items: int | None
    max_memory: int
    # The loads at which the node counts as full, once a coordinator has said.
    item_bound: int | None
    byte_bound: int | None
    # Hot keys that it lends to other nodes, and copies that it has borrowed from them.
    lent: int = 0
    borrowed: int = 0
    # packed or cachetools, or None if it gave no account of itself.
    store: str | None = None
    # Key operations a second, lately.
    request_rate: float = 0.0
    # These are None if it did not say, as an older node does not.
    evictions: int | None = None
    uptime: float | None = None
    version: str | None = None
    # What fails together. None for an older node, which has no part in replicas.
    zone: str | None = None
    # The entries that it keeps as other nodes' replica. They are not among `items`.
    replica_items: int = 0
    # Whether all its own entries have a replica. None with replicas off, or if it did not say.
    replicated: bool | None = None


@dataclass(frozen=True)
class Status:
    epoch: int
    nodes: list[NodeStatus]


@dataclass(slots=True)
class Counters:
    """One client's keys so far. Threads can race on them, so treat them as statistics."""

    hits: int = 0
    misses: int = 0
    # Reads that could not reach a node. They are not among the misses.
    failed_reads: int = 0
    # Writes that could not reach a node, or were too large.
    failed_writes: int = 0
    # Those of the hits that the near cache answered.
    near_hits: int = 0


def entry_info(result: pb.Result) -> EntryInfo:
    known = result.encoding in Encoding.values()
    name = Encoding.Name(result.encoding) if known else str(result.encoding)
    name = type_name(result.collection) if result.collection else name
    return EntryInfo(
        ttl=result.ttl if result.HasField("ttl") else None,
        size=result.size,
        encoding=name.removeprefix("ENCODING_").lower(),
        version=result.version,
    )


def node_status(member: Member, address: str, reply: pb.Reply | Failure) -> NodeStatus:
    state, store = pb.NodeState(state="unreachable"), None
    if isinstance(reply, pb.Reply) and reply.HasField("state"):
        # A node that does not say is from before there was a choice.
        state, store = reply.state, reply.state.store or StoreKind.CACHETOOLS.value
    elif isinstance(reply, pb.Reply) and reply.status == pb.STATUS_UNAUTHORIZED:
        state.state = "unauthorized"
    return NodeStatus(
        id=member.id,
        address=address,
        state=state.state,
        items=state.load.items,
        bytes=state.load.bytes,
        full=state.full,
        requests=state.requests,
        hits=state.hits,
        misses=state.misses,
        lent=state.lent,
        borrowed=state.borrowed,
        store=store,
        request_rate=state.load.rate,
        evictions=state.evictions if state.version else None,
        uptime=state.uptime if state.version else None,
        version=state.version or None,
        epoch=state.epoch,
        max_items=state.load.max_items or None,
        max_memory=state.load.max_memory,
        item_bound=state.item_bound or None,
        byte_bound=state.byte_bound or None,
        zone=state.zone or member.zone or None,
        replica_items=state.replica_items,
        replicated=state.replicated if state.HasField("replicated") else None,
    )
