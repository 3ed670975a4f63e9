"""What a node tells Prometheus."""

import asyncio
import itertools
from collections.abc import Iterable, Iterator
from time import perf_counter
from typing import NamedTuple

from prometheus_client import Histogram, Metric

from rjcache._core.cluster.buckets import BUCKETS
from rjcache._daemon.servers import Reading
from rjcache._net import clocks
from rjcache_node.core.node import Node
from rjcache_node.sharing.room import Room

# Timing every request would cost a tenth of its time.
TIMED_ONE_IN = 16
# Counting one in the histogram by itself would take longer than its request did.
_RECORDED_AT_ONCE = 64
_BOUNDS = (25e-6, 50e-6, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1)


class Latency:
    def __init__(self) -> None:
        text = f"Time to answer a request, for one in {TIMED_ONE_IN}."
        self._histogram = Histogram(
            "rjcache_node_request_seconds", text, buckets=_BOUNDS, registry=None
        )
        self.is_sampled = itertools.cycle([True] + [False] * (TIMED_ONE_IN - 1)).__next__
        self._recorded: list[float] = []

    def collect(self) -> Iterable[Metric]:
        self._flush()
        return self._histogram.collect()

    def record(self, seconds: float) -> None:
        self._recorded.append(seconds)
        if len(self._recorded) == _RECORDED_AT_ONCE:
            self._flush()

    def observe(self, start: float, waiting: "asyncio.Task[None] | None" = None) -> None:
        if waiting is None:
            self.record(perf_counter() - start)
        else:
            waiting.add_done_callback(lambda _: self.observe(start))

    def _flush(self) -> None:
        for seconds in self._recorded:
            self._histogram.observe(seconds)
        self._recorded.clear()


class RedisFigures(NamedTuple):
    connections: int
    commands: int
    cut_off: int


def read(node: Node, connections: int, redis: RedisFigures, room: Room) -> Iterator[Reading]:
    state, store, hand_offs = node.describe(), node.entries.store, node.recipient.hand_offs
    reporting, near = node.reporting, node.near
    by_bytes = store.used_bytes / (state.byte_bound or store.max_memory)
    by_items = store.items / bound if (bound := state.item_bound or store.max_items) else 0
    swept = node.recipient.swept() / BUCKETS
    yield "hits_total", "Reads that hit.", state.hits
    yield "misses_total", "Reads that missed.", state.misses
    yield "requests_total", "Key operations served.", state.requests
    yield "evictions_total", "Entries evicted to make room.", store.evictions
    yield "expiries_total", "Entries that expired.", store.expiries
    yield "failed_allocations_total", "Times the system had no memory.", store.failed_allocations
    yield "spills_total", "Values of this home that went to a holder.", node.home.spills
    yield "handoff_keys_total", "Keys fetched from donors.", node.recipient.keys_received
    yield "items", "Values held.", store.items
    yield "bytes", "Memory charged to entries.", store.used_bytes
    yield "max_bytes", "The limit on that memory, replicas aside.", store.max_memory
    yield "load_ratio", "Load against the bound. 1 is full.", max(by_bytes, by_items)
    yield "full", "Whether the node is full.", state.full
    yield "lent_keys", "Hot keys that the node lends.", state.lent
    yield "borrowed_keys", "Copies of hot keys that it has borrowed.", state.borrowed
    yield "near_clients", "Near caches that it knows of.", len(near.clients.by_id)
    yield "near_keys", "Keys that near caches may have copies of.", len(near.records.by_key)
    yield "near_bytes", "Memory for its records of near caches.", near.used_bytes
    yield "near_recalls_total", "Keys recalled from near caches.", near.keys_recalled
    yield "near_lapses_total", "Recalls that had to wait for a lease to end.", near.lapses
    yield "handoffs", "Donors that the node is fetching from.", len(hand_offs)
    yield "handoff_progress", "How far the slowest sweep has got, from 0 to 1.", swept
    yield "epoch", "The epoch of the node's ring.", state.epoch
    yield "lease_ok", "Whether its lease in etcd is being renewed.", node.session.is_steady_for(0)
    yield "etcd_errors_total", "Calls to etcd that failed.", node.session.errors
    yield "reporting", "Whether its last load report arrived.", not reporting.failures_in_a_row
    yield "report_failures_total", "Load reports that failed.", reporting.failures
    yield "peer_failures_total", "Calls to other nodes that failed.", node.peers.failures
    yield (
        "serving",
        "Whether it is a member with an open fence.",
        node.state.is_serving(clocks.now()),
    )
    yield "connections", "Open connections on the direct transport.", connections
    yield "buffer_bytes", "Memory held by requests under way and replies not yet read.", room.held
    yield "buffer_waiters", "Callers that are waiting for such memory.", room.waiting
    yield "buffer_evictions_total", "Callers that were cut off to free it.", room.evictions
    yield "redis_connections", "Open connections of Redis clients.", redis.connections
    yield "redis_commands_total", "Commands that Redis clients have sent.", redis.commands
    refused = node.refusals.counts.total()
    yield "redis_refused_total", "Commands that Redis would take, and rjcache does not.", refused
    yield "redis_cut_off_total", "Redis connections that were ended at a limit.", redis.cut_off
    yield from _replicas(node)


def _replicas(node: Node) -> Iterator[Reading]:
    sent, kept = node.replicator, node.replica
    is_replicated = sent.is_replicated
    yield "replicas_on", "Whether its ring has replicas.", is_replicated is not None
    yield "replicated", "Whether all its own entries have a replica.", bool(is_replicated)
    yield "replica_streams_down", "Replicas that do not confirm its changes.", sent.streams_down
    yield (
        "unconfirmed_keys",
        "Keys whose change a replica has yet to confirm.",
        sent.unconfirmed_keys,
    )
    yield "replication_bytes_total", "Bytes sent to replicas.", sent.bytes_sent
    yield "writes_in_doubt_total", "Writes applied and not confirmed in time.", sent.writes_in_doubt
    yield "replica_items", "Entries kept as other nodes' replica.", kept.items
    yield "replica_bytes", "Memory charged to those.", kept.used_bytes
    yield "replica_evictions_total", "Replicas evicted to make room.", kept.evictions
    yield "replica_hits_total", "Reads answered as a replica.", kept.hits
