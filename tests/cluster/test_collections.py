"""Collections keep their members and TTLs through joins, drains and rolling restarts."""

import contextlib
import itertools
import time
from concurrent import futures

import pytest

from rjcache._tools.chaos import redis_collections as collections
from rjcache._tools.chaos.collection import COLLECTION_TYPES
from rjcache._tools.chaos.redis_client import Connection
from rjcache._tools.chaos.redis_members import BULK, Group
from rjcache_node.core.collections.packing import PART_SIZE
from tests.support.checked_load import homes
from tests.support.clusters import LONG_LEASE_TTL, PATIENCE, Cluster, connect
from tests.support.stores import BOTH_STORES

pytestmark = pytest.mark.cluster

TTL = 3600
# A move shortens a TTL by the time that it took.
MOST_TTL_LOST = 5
# The sizes of the groups of members that are inserted. All but the last are removed again.
SHAPES = {"small": [3], "large": [BULK], "of many pages": [4 * BULK], "shrunk": [BULK, 3]}
COPIES = 4


class Kept:
    """Collections of every type and shape, and what each should hold."""

    def __init__(self, cluster, shapes=SHAPES):
        self._cluster = cluster
        self._serials = itertools.count()
        self.values = {}
        # By key: the earliest and the latest that it should expire.
        self._expiries = {}
        with self.connect() as redis:
            for type, shape, copy in itertools.product(COLLECTION_TYPES, shapes, range(COPIES)):
                key = f"{shape} {type} {copy}"
                self._create(redis, key, type, shapes[shape])
                if copy % 2:
                    start = time.monotonic()
                    assert ask(redis, "EXPIRE", key, str(TTL)) == 1
                    self._expiries[key] = start + TTL, time.monotonic() + TTL

    def connect(self):
        """To the newest node, which is the last to leave."""
        address = self._cluster._redis_address(self._cluster.node_ids[-1])
        return contextlib.closing(Connection(address, PATIENCE))

    def grow(self, redis, key):
        group = Group(self.values[key].type, next(self._serials), 1)
        assert result_of(redis, collections.insert(key, group)) is True
        self.values[key] = group.value.added_to(self.values[key])

    def check(self):
        with self.connect() as redis:
            found = {
                key: result_of(redis, collections.read(key, value.type))
                for key, value in self.values.items()
            }
            assert found == self.values
            for key in self.values:
                self._check_ttl(redis, key)

    def _create(self, redis, key, type, sizes):
        *passing, last = groups = [Group(type, next(self._serials), size) for size in sizes]
        commands = [collections.insert(key, group) for group in groups]
        commands += [collections.remove(key, group) for group in passing]
        assert {result_of(redis, command) for command in commands} == {True}
        self.values[key] = last.value

    def _check_ttl(self, redis, key):
        start, left, end = time.monotonic(), ask(redis, "PTTL", key), time.monotonic()
        if key not in self._expiries:
            assert left == -1, key
            return
        earliest, latest = self._expiries[key]
        # A node rounds to the millisecond.
        assert earliest - end - MOST_TTL_LOST <= left / 1000 <= latest - start + 0.002, key


def ask(redis, *words):
    (reply,) = redis.exchange([words])
    return reply


def result_of(redis, command):
    (effect,) = command.outcomes([ask(redis, *command.words)])
    assert hasattr(effect, "result"), effect
    return effect.result


def join(cluster):
    cluster.add_node()
    cluster.wait_stable()


def drain(cluster):
    cluster.drain(cluster.node_ids[0])
    cluster.wait_stable()


def rolling_restart(count):
    return [drain, join] * count


def check_through(cluster, kept, steps, before_each=lambda: None):
    """Half of the keys grow meanwhile, and so are fetched on demand. The sweep moves the others."""
    busy = [key for key in kept.values if int(key[-1]) < COPIES / 2]
    for step in steps:
        before_each()
        before = homes(cluster, kept.values)
        with kept.connect() as redis, futures.ThreadPoolExecutor(1) as thread:
            change = thread.submit(step, cluster)
            # Paced, so that the small ones stay small.
            for key in itertools.islice(itertools.cycle(busy), 15 * len(busy)):
                kept.grow(redis, key)
                if futures.wait([change], timeout=0.004).done:
                    break
            change.result()
        assert homes(cluster, kept.values) != before
        kept.check()


@pytest.mark.parametrize("store", BOTH_STORES)
def test_a_join_a_drain_and_a_rolling_restart_keep_every_collection(store):
    with Cluster(2, store=store, lease_ttl=LONG_LEASE_TTL) as cluster:
        check_through(cluster, Kept(cluster), [join, drain, *rolling_restart(2)])


@pytest.mark.long
@pytest.mark.parametrize("store", BOTH_STORES)
def test_they_keep_one_that_is_handed_off_in_several_parts(store):
    cluster = Cluster(2, store=store, lease_ttl=LONG_LEASE_TTL)
    cluster._max_value = 2**23
    with cluster:
        # Each member has more than ten bytes.
        kept = Kept(cluster, {"of many parts": [PART_SIZE // 10]})
        check_through(cluster, kept, [drain, join, drain])


def strings(cache, _redis, keys):
    cache.put_many(dict.fromkeys(keys, bytes(16_000)))


def lists(_cache, redis, keys):
    """Small ones and large ones."""
    pushes = [["RPUSH", key, *["." * 4000] * (2 + at % 2 * 4)] for at, key in enumerate(keys)]
    assert set(redis.exchange(pushes)) == {2, 6}


@pytest.mark.long
@pytest.mark.parametrize("filler", [strings, lists])
@pytest.mark.parametrize("store", BOTH_STORES)
def test_they_keep_them_in_a_cache_that_is_full_of_colder_entries(store, filler):
    cold_keys = (f"cold:{number}" for number in itertools.count())

    def evictions():
        return [node.evictions for node in cache.status().nodes]

    def fill():
        before = evictions()
        with kept.connect() as redis:
            while any(old == new for old, new in zip(before, evictions(), strict=True)):
                filler(cache, redis, list(itertools.islice(cold_keys, 200)))
                kept.check()

    with (
        Cluster(2, store=store, max_memory="16MiB", lease_ttl=LONG_LEASE_TTL) as cluster,
        connect(cluster.url) as cache,
    ):
        kept = Kept(cluster)
        check_through(cluster, kept, [join, drain, *rolling_restart(2)], before_each=fill)
