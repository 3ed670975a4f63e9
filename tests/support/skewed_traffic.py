"""Skewed traffic, and how evenly the nodes serve it."""

import asyncio
import itertools
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from rjcache import AsyncClient, Client
from rjcache.testing import LocalCluster
from tests.support import wait_until

KEYS = [f"key:{number}" for number in range(10_000)]
MOST_OVER_MEAN = 1.35
# Seconds from a change of traffic until the bound has to hold.
SETTLING = 3.0
_TASKS = 32
# Enough that chance moves a node's share by about 3% of the mean.
_LEAST_MEASURED = 8000
_ZIPF = list(itertools.accumulate(rank**-1.2 for rank in range(1, len(KEYS) + 1)))


def uniform():
    return random.choice(KEYS)


def zipf():
    return random.choices(KEYS, cum_weights=_ZIPF)[0]


def one_hot(key):
    return lambda: key if random.random() < 0.3 else uniform()


@contextmanager
def eight_nodes(kind=LocalCluster):
    # The lease outlasts any freeze, so the ring never changes.
    with kind(8, epsilon=0.25, lease_ttl=30) as cluster:
        with Client(cluster.url, timeout=10) as client:
            client.put_many({key: key for key in KEYS})
        yield cluster


class Traffic:
    """Single requests for the keys that `draw` gives, as a batch would merge a key's repeats."""

    def __init__(self, url, draw, write_share=0.0):
        self._url = url
        self._write_share = write_share
        self.misses = 0
        self.change(draw)

    def change(self, draw):
        self._draw, self._since = draw, time.monotonic()

    def wait_out_settling(self):
        time.sleep(max(0, self._since + SETTLING - time.monotonic()))

    def __enter__(self):
        self._ends = time.monotonic() + 90
        self._thread = ThreadPoolExecutor(1)
        self._running = self._thread.submit(asyncio.run, self._run())
        return self

    def __exit__(self, *_):
        self._ends = 0
        self._thread.shutdown()
        self._running.result()

    async def _run(self):
        async with AsyncClient(self._url, timeout=10) as client:
            await asyncio.gather(*(self._keep_asking(client) for _ in range(_TASKS)))

    async def _keep_asking(self, client):
        while time.monotonic() < self._ends:
            key = self._draw()
            if random.random() < self._write_share:
                await client.put(key, key)
            elif await client.get(key) is None:
                self.misses += 1


def nodes_with(client, field):
    """The nodes that have anything `lent`, or `borrowed`, and how much."""
    return {node.id: count for node in client.status().nodes if (count := getattr(node, field))}


def busiest_over_mean(client):
    """Of the requests served in the next two seconds, or longer if they are few."""
    before, start = _requests(client), time.monotonic()

    def enough_requests():
        served = [count - before[id] for id, count in _requests(client).items()]
        return time.monotonic() - start >= 2 and sum(served) >= _LEAST_MEASURED and served

    served = wait_until(enough_requests, timeout=40, interval=0.25)
    ratio = max(served) * len(served) / sum(served)
    print(f"busiest/mean {ratio:.2f} at {sum(served) / (time.monotonic() - start):,.0f} a second")
    return ratio


def _requests(client):
    nodes = client.status().nodes
    assert [node.state for node in nodes] == ["serving"] * 8
    return {node.id: node.requests for node in nodes}
