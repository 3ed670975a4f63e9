"""A full cluster under Zipf reads: how many of its hottest keys outlast a drain, and a roll."""

import contextlib
import random
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from benchmarks.figures import TTL, Effort, Figure, check, key, value
from rjcache import Client
from rjcache._core.keys import prefix_for, qualify
from rjcache._net.etcd import read_ring
from rjcache.testing import LocalCluster

HOTTEST = range(1000)
LEAST_KEPT = 95

_NODES = 3
_VALUE_SIZE = 1000
# By store, about what an entry is charged beyond its value.
_OVERHEADS = {"auto": 72, "cachetools": 488}
_BATCH = 200
# For each entry that the cluster has room for, so many keys exist.
_KEYS_AN_ENTRY = 3
# A store that has only just filled still has most entries in its small queue, where a hand-off
# does little harm. After so many reads that queue is down to its tenth, as in a long-running cache.
_READS_AN_ENTRY = 20
_PATIENCE = 120


def measure(effort: Effort) -> list[Figure]:
    figures = []
    for store in _OVERHEADS:
        room = entries_in(_NODES * effort.max_memory, store)
        name = "" if store == "auto" else f", {store} store"
        with (
            LocalCluster(_NODES, max_memory=effort.max_memory, store=store) as cluster,
            Client(cluster.url, strict=True, timeout=10) as cache,
        ):
            reader = ZipfReader(cache, room)
            reader.fill()
            leaving = cluster.node_ids[0]
            its_share = hottest_at(cluster, leaving)
            with reader.reading():
                cluster.drain(leaving)
                cluster.wait_stable(_PATIENCE)
            figures += [
                kept(f"the 1,000 hottest keys, after a drain{name}", cache, HOTTEST),
                kept(f"the drained node's share of them{name}", cache, its_share),
            ]
            join(cluster)
            reader.fill(_READS_AN_ENTRY // 2)
            with reader.reading():
                roll(cluster)
            figures.append(kept(f"the 1,000 hottest keys, after a roll{name}", cache, HOTTEST))
    return figures


class ZipfReader:
    """Reads key n in proportion to 1 / (n + 1), and stores what it misses."""

    def __init__(self, cache: Client, room: int) -> None:
        self._cache = cache
        self._room = room
        self._rng = random.Random(1)

    def fill(self, reads_an_entry: int = _READS_AN_ENTRY) -> None:
        for _ in range(reads_an_entry * self._room // _BATCH):
            self._read(refills_from=0)
        check(all(node.evictions for node in self._cache.status().nodes), True)

    @contextlib.contextmanager
    def reading(self, despite: tuple[type[Exception], ...] = ()) -> Iterator[None]:
        """In the background. It stores none of the hottest keys, which would hide their loss."""

        def keep_reading() -> None:
            while not is_over.is_set():
                with contextlib.suppress(*despite):
                    self._read(refills_from=len(HOTTEST))

        is_over = threading.Event()
        with ThreadPoolExecutor(1) as background:
            reads = background.submit(keep_reading)
            try:
                yield
            finally:
                is_over.set()
            reads.result()

    def _read(self, refills_from: int) -> None:
        keys = _KEYS_AN_ENTRY * self._room
        numbers = [int(keys ** self._rng.random()) - 1 for _ in range(_BATCH)]
        found = self._cache.get_many(map(key, numbers))
        missed = [n for n in numbers if n >= refills_from and key(n) not in found]
        self._cache.put_many({key(n): value(n, _VALUE_SIZE) for n in missed}, TTL)


def entries_in(memory: int, store: str = "auto") -> int:
    return memory // (_VALUE_SIZE + _OVERHEADS[store])


def join(cluster: LocalCluster) -> None:
    cluster.add_node()
    cluster.wait_stable(_PATIENCE)


def roll(cluster: LocalCluster) -> None:
    """Each node stops before its successor starts, so the cluster is a node short meanwhile."""
    for old in cluster.node_ids:
        cluster.drain(old)
        join(cluster)


def hottest_at(cluster: LocalCluster, node: str) -> list[int]:
    """By the ring, since `locate` would count as a use."""
    ring = read_ring(cluster._etcd_endpoints(), "default", _PATIENCE)
    assert ring is not None
    return [n for n in HOTTEST if ring.home(qualify(prefix_for(b""), key(n))).id == node]


def percent_kept(cache: Client, numbers: Sequence[int]) -> float:
    """By `inspect`, which is not a use."""
    found = [info for number in numbers if (info := cache.inspect(key(number)))]
    check({info.size for info in found} <= {_VALUE_SIZE}, True)
    return 100 * len(found) / len(numbers)


def kept(name: str, cache: Client, numbers: Sequence[int]) -> Figure:
    return Figure(f"kept of {name}", percent_kept(cache, numbers), "%", at_least=LEAST_KEPT)
