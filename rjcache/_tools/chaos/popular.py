"""Keys that are read enough to be lent, and written as often as that allows."""

import asyncio
import contextlib
import itertools
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from rjcache import Client, NodeStatus, Unavailable
from rjcache._tools.chaos.load import NEAR_CACHE, Load
from rjcache._tools.chaos.recording import Recorder
from rjcache.testing import LocalCluster

# Fewer than the nodes, so that some node is left idle enough to borrow.
POPULAR = ["popular:0", "popular:1"]
_READ_PAUSE = 0.015
_WRITE_PAUSE = 0.4
_LOOK_PAUSE = 0.2
_LOOK_TIMEOUT = 0.5


@dataclass
class Lending:
    """What the nodes said of their loans, each time that they were asked."""

    latest: list[NodeStatus] = field(default_factory=list)
    most_lent: int = 0
    most_borrowed: int = 0

    def note(self, nodes: list[NodeStatus]) -> None:
        self.most_lent = max(self.most_lent, sum(node.lent for node in nodes))
        self.most_borrowed = max(self.most_borrowed, sum(node.borrowed for node in nodes))
        self.latest = nodes


@contextlib.contextmanager
def popular_keys(cluster: LocalCluster, load: Load) -> Iterator[Lending]:
    """Their calls go into the load's history until the exit."""
    lending, stopping = Lending(), threading.Event()
    callers = [
        _read(load.recorder("fan-direct", Client, cluster.url), stopping),
        _read(load.recorder("fan-grpc", Client, cluster.grpc_url), stopping),
        _read(load.recorder("fan-near", Client, cluster.url, near_cache=NEAR_CACHE), stopping),
        _write(load.recorder("author", Client, cluster.url), stopping),
    ]
    with ThreadPoolExecutor(len(callers) + 1) as threads:
        try:
            running = [threads.submit(asyncio.run, caller) for caller in callers]
            running.append(threads.submit(_watch, cluster.url, lending, stopping))
            yield lending
        finally:
            stopping.set()
    for each in running:
        each.result()


async def _read(reader: Recorder, stopping: threading.Event) -> None:
    keys = itertools.cycle(POPULAR)
    while not stopping.wait(_READ_PAUSE):
        await reader.get(next(keys))
        await reader.get_many(POPULAR)
    await reader.close()


async def _write(writer: Recorder, stopping: threading.Event) -> None:
    keys = itertools.cycle(POPULAR)
    await writer.put_many(POPULAR)
    while not stopping.wait(_WRITE_PAUSE):
        await writer.put(next(keys))
    await writer.close()


def _watch(url: str, lending: Lending, stopping: threading.Event) -> None:
    with Client(url, timeout=_LOOK_TIMEOUT) as client:
        while not stopping.wait(_LOOK_PAUSE):
            with contextlib.suppress(Unavailable):
                lending.note(client.status().nodes)
