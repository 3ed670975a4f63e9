"""A rollback drops collections. No release ever reads one as a string, and none comes back."""

import contextlib
import itertools
import json
import subprocess
from pathlib import Path

import grpc
import pytest

from rjcache._tools.chaos import redis_collections as collections
from rjcache._tools.chaos.collection import COLLECTION_TYPES
from rjcache._tools.chaos.redis_client import Connection
from rjcache._tools.chaos.redis_members import BULK, Group
from rjcache._tools.chaos.redis_wire import ErrorReply
from rjcache.v1 import cache_pb2, cache_pb2_grpc
from tests.support import wait_until
from tests.support.clusters import LONG_LEASE_TTL, PATIENCE, connect
from tests.upgrade.releases import FIRST, RELEASES, SECOND, THIS_CODE, MixedCluster

pytestmark = [pytest.mark.cluster, pytest.mark.timeout(300)]

STRINGS = {f"string:{number}": b"warm %d" % number for number in range(100)}
# Enough of each kind that any one node is the home of some.
GROUPS = {
    f"{type}:{size}:{copy}": Group(type, copy, size)
    for type, size, copy in itertools.product(COLLECTION_TYPES, (3, BULK), range(16))
}
# What a released node answers for a key that is absent.
ON_ABSENT = {
    "GET {}": None,
    "MGET {}": [None],
    "GETEX {} EX 100": None,
    "GETDEL {}": None,
    "GETSET {} new": None,
    "APPEND {} new": 3,
    "INCR {}": 1,
}
# What the key then holds.
WRITTEN = {"GETSET {} new": b"new", "APPEND {} new": b"new", "INCR {}": b"1"}
EACH_RELEASE = pytest.mark.parametrize("old", RELEASES, ids=lambda release: release.name)


class Reader:
    """A release's SDK, in a process of its own."""

    def __init__(self, process):
        self._process = process
        self.near_hits = 0

    def expect(self, strings):
        """Every way of reading finds these, and nothing at any other key."""
        print(json.dumps([*STRINGS, *GROUPS]), file=self._process.stdin, flush=True)
        answer = json.loads(self._process.stdout.readline())
        self.near_hits = answer["near_hits"]
        for way, found in answer["found"].items():
            assert found == {key: repr(value) for key, value in strings.items()}, way


@contextlib.contextmanager
def reader_of(release, cluster):
    clients = {"direct": {"url": cluster.url}, "grpc": {"url": cluster.grpc_url}}
    if release is not FIRST:
        clients["near"] = {"url": cluster.url, "near_cache": "1MiB"}
    script = Path(__file__).with_name("released_reader.py")
    command = [release.python, "-P", script, json.dumps(clients)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as sdk:
        yield Reader(sdk)


def send(cluster, node, commands):
    with contextlib.closing(Connection(cluster._redis_address(node), PATIENCE)) as redis:
        return list(redis.exchange(list(commands)))


def store(cluster, node, keys):
    commands = [line for key in keys for line in collections.rebuild(key, GROUPS[key]).lines]
    executed = [reply for reply in send(cluster, node, commands) if isinstance(reply, list)]
    assert [count for _, count in executed] == [GROUPS[key].size for key in keys]


def whole(cluster, node, keys):
    """Each key's collection, None if it has none, or the error."""
    reads = [collections.read(key, GROUPS[key].type) for key in keys]
    replies = send(cluster, node, (read.words for read in reads))
    return {
        key: reply if isinstance(reply, ErrorReply) else read.effects(reply)[0].result
        for key, read, reply in zip(keys, reads, replies, strict=True)
    }


def as_stored(keys):
    return {key: GROUPS[key].value for key in keys}


def keys_at(cluster, node):
    with connect(cluster.url) as cache:
        keys = [key for key in GROUPS if cache.locate(key).home == node]
    assert {GROUPS[key].size for key in keys} == {3, BULK}
    return keys


def read_over_grpc(cluster, node):
    keys = [key.encode() for key in [*STRINGS, *GROUPS]]
    with grpc.insecure_channel(cluster._listening[node].grpc) as channel:
        cache = cache_pb2_grpc.CacheStub(channel)
        replies = {key: cache.Get(cache_pb2.GetRequest(key=key), PATIENCE) for key in keys}
        items = cache.GetMany(cache_pb2.GetManyRequest(keys=keys), PATIENCE).items
    found = {key.decode(): reply.value for key, reply in replies.items() if reply.found}
    assert {item.key.decode(): item.value for item in items} == found
    return found


def join(cluster, release):
    cluster.release = release
    node = cluster.add_node()
    cluster.wait_stable()
    return node


def replace(cluster, node, release):
    cluster.drain(node)
    return join(cluster, release)


@pytest.fixture
def cluster():
    with MixedCluster(THIS_CODE, 2, lease_ttl=LONG_LEASE_TTL) as cluster:
        with connect(cluster.url) as cache:
            cache.put_many(STRINGS)
        yield cluster


@EACH_RELEASE
def test_a_released_sdk_misses_a_collection_and_gives_up_the_string_before_it(cluster, old):
    before = dict.fromkeys(GROUPS, b"old")
    with connect(cluster.url) as cache, reader_of(old, cluster) as reader:
        cache.put_many(before)

        def holds_near_copies():
            earlier = reader.near_hits
            reader.expect(STRINGS | before)
            # One way of reading makes the copies, and two more use them.
            return old is FIRST or reader.near_hits - earlier >= 2 * len(STRINGS | before)

        wait_until(holds_near_copies, PATIENCE)
        store(cluster, "node-0", GROUPS)
        # Again, in case the first reads made near copies.
        for _ in range(2):
            reader.expect(STRINGS)
    assert whole(cluster, "node-0", GROUPS) == as_stored(GROUPS)


@pytest.mark.parametrize("line", ON_ABSENT)
def test_a_released_nodes_redis_command_finds_no_string_in_a_collection(cluster, line):
    store(cluster, "node-0", GROUPS)
    old = join(cluster, SECOND)
    moved = keys_at(cluster, old)
    replies = send(cluster, old, (line.format(key).split() for key in GROUPS))
    strings = send(cluster, old, (["GET", key] for key in GROUPS))
    for key, reply, string in zip(GROUPS, replies, strings, strict=True):
        if key in moved or line in ("GET {}", "MGET {}"):
            assert (reply, string) == (ON_ABSENT[line], WRITTEN.get(line)), key
        else:
            # The new home refuses a write that depends on the old value.
            assert (type(reply), string) == (ErrorReply, None), key
    stayed = [key for key in GROUPS if key not in moved]
    assert whole(cluster, "node-0", stayed) == as_stored(stayed)


def test_a_scan_by_type_takes_a_released_nodes_keys_for_strings(cluster):
    def scan(type):
        found, cursor = set(), None
        while cursor != b"0":
            words = ["SCAN", (cursor or b"0").decode(), "TYPE", type]
            ((cursor, keys),) = send(cluster, "node-0", [words])
            found |= {key.decode() for key in keys}
        return found

    store(cluster, "node-0", GROUPS)
    dropped = keys_at(cluster, join(cluster, SECOND))
    assert scan("string") == STRINGS.keys()
    assert scan("hash") == {key for key in GROUPS.keys() - dropped if GROUPS[key].type == "hash"}


@EACH_RELEASE
def test_a_rollback_drops_collections_and_rolling_forward_brings_none_back(cluster, old):
    def expect_only_strings(node):
        reader.expect(STRINGS)
        assert read_over_grpc(cluster, node) == STRINGS
        if old is not FIRST:
            gets = (["GET", key] for key in [*STRINGS, *GROUPS])
            assert send(cluster, node, gets) == [*STRINGS.values(), *[None] * len(GROUPS)]

    store(cluster, "node-0", GROUPS)
    with reader_of(old, cluster) as reader:
        first = replace(cluster, "node-0", old)
        dropped = keys_at(cluster, first)
        expect_only_strings(first)
        found = whole(cluster, "node-1", GROUPS)
        assert all(isinstance(found.pop(key), ErrorReply) for key in dropped)
        assert found == as_stored(found)

        second = replace(cluster, "node-1", old)
        cluster.replace_coordinator()
        assert cluster.programs() == {old.python}
        expect_only_strings(second)

        for node in (first, second):
            new = replace(cluster, node, THIS_CODE)
        cluster.replace_coordinator()
        reader.expect(STRINGS)
        assert whole(cluster, new, GROUPS) == dict.fromkeys(GROUPS)
        store(cluster, new, GROUPS)
        assert whole(cluster, new, GROUPS) == as_stored(GROUPS)


@EACH_RELEASE
def test_a_collection_does_not_come_back_to_the_node_that_could_not_hand_it_off(cluster, old):
    store(cluster, "node-0", GROUPS)
    visitor = join(cluster, old)
    dropped = keys_at(cluster, visitor)
    # These are deleted where they are not, and so an old copy of one would be stale.
    with connect(cluster.url) as cache:
        assert cache.delete_many(dropped[::2]) == 0
    cluster.drain(visitor)
    cluster.wait_stable()
    assert whole(cluster, "node-0", GROUPS) == as_stored(GROUPS) | dict.fromkeys(dropped)
    with connect(cluster.url) as cache:
        assert cache.get_many(STRINGS) == STRINGS
