"""Everything that the second release could do works in a ring that it shares with this code."""

import contextlib
import itertools
import subprocess

import pytest

from rjcache._tools.chaos.redis_client import Connection
from rjcache._tools.chaos.redis_wire import ErrorReply
from tests.support.clusters import connect
from tests.support.near import hold
from tests.upgrade.releases import SECOND, MixedCluster

pytestmark = pytest.mark.cluster


OLD, NEW = "node-0", "node-1"
REDIS_DIALOGUE = [
    ("SET {} a XX", None),
    ("SET {} a NX EX 100", b"OK"),
    ("APPEND {} b", 2),
    ("SET {} 5 KEEPTTL GET", b"ab"),
    ("INCRBY {} 2", 7),
    ("PERSIST {}", 1),
    ("EXPIRE {} 100 NX", 1),
    ("EXPIRE {} 50 GT", 0),
    ("EXISTS {}", 1),
    ("GETDEL {}", b"7"),
    ("TTL {}", -2),
]


@pytest.fixture(scope="module")
def cluster():
    with MixedCluster(SECOND, 1) as cluster:
        cluster.add_new_node()
        yield cluster


def key_at(cache, node):
    keys = (f"key:{number}" for number in itertools.count())
    return next(key for key in keys if cache.locate(key).home == node)


@pytest.mark.parametrize(("asked", "home"), [(OLD, NEW), (NEW, OLD)])
def test_redis_commands_are_forwarded_to_the_other_release(cluster, asked, home):
    with connect(cluster.url) as cache:
        key = key_at(cache, home)
    with contextlib.closing(Connection(cluster._redis_address(asked), 10)) as redis:
        replies = redis.exchange([line.format(key).split() for line, _ in REDIS_DIALOGUE])
        assert list(replies) == [reply for _, reply in REDIS_DIALOGUE]


def test_a_released_home_serves_transactions_and_is_named_for_new_commands(cluster):
    with connect(cluster.url) as cache:
        key = key_at(cache, OLD)
    with contextlib.closing(Connection(cluster._redis_address(NEW), 10)) as redis:

        def send(*lines):
            return list(redis.exchange([line.format(key).split() for line in lines]))

        dialogue = send("MULTI", *(line for line, _ in REDIS_DIALOGUE), "EXEC")
        assert dialogue[-1] == [reply for _, reply in REDIS_DIALOGUE]
        assert send("MSET {} 5 other 1", "MGET {} other", "DEL other absent") == [
            b"OK",
            [b"5", b"1"],
            1,
        ]
        new = [
            "EVAL return(1) 1 {}",
            "SETBIT {} 0 1",
            "GETRANGE {} 0 0",
            "EXPIRETIME {}",
            "WATCH {}",
        ]
        too_old = ErrorReply(
            "ERR node node-0 runs a release that lacks this call: upgrade it; nothing was changed"
        )
        for line in new:
            assert send(line, "INCRBY {} 0", "UNWATCH") == [too_old, 5, b"OK"]
        assert send("MULTI", "INCR {}", "SETBIT {} 0 1", "EXEC")[-1] == [too_old] * 2
        assert send("GETDEL {}") == [b"5"]


def test_scans_and_deletions_by_prefix_cover_both_releases(cluster, namespace):
    with connect(cluster.url, namespace=namespace) as cache:
        keys = [key_at(cache, node) for node in (OLD, NEW)]
        cache.put_many(dict.fromkeys([*keys, "kept"], 1))
        assert sorted(cache.scan("key:")) == sorted(keys)
        assert all(cache.inspect(key) for key in keys)
        cache.delete_prefix("key:")
        assert list(cache.scan()) == ["kept"]


def test_a_released_client_recalls_near_copies_from_both_releases(cluster, namespace):
    with connect(cluster.url, namespace=namespace, near_cache="1MiB") as near:
        keys = [key_at(near, node) for node in (OLD, NEW)]
        near.put_many(dict.fromkeys(keys, "old"))
        hold(near, *keys)
        client = f"rjcache.Client({cluster.url!r}, namespace={namespace!r}, timeout=10)"
        code = f"import rjcache; {client}.put_many({dict.fromkeys(keys, 'new')})"
        subprocess.run([SECOND.python, "-P", "-c", code], check=True, timeout=60)
        assert near.get_many(keys) == dict.fromkeys(keys, "new")
