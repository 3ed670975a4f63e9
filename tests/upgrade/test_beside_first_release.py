"""What works in a ring that still has a node of the first release, and what says to upgrade."""

import contextlib
import itertools
import subprocess

import pytest

from rjcache import CacheError, Client
from rjcache._tools.chaos.redis_client import Connection
from rjcache._tools.chaos.redis_wire import ErrorReply
from tests.support import error_line, run_rjcache
from tests.support.near import hold, read
from tests.upgrade.releases import FIRST, THIS_CODE, MixedCluster

pytestmark = pytest.mark.cluster


def test_calls_that_a_released_node_lacks_say_to_upgrade_it_and_delete_nothing_else():
    kept = {f"kept:{number}": number for number in range(100)}
    with MixedCluster(FIRST, 1) as cluster, Client(cluster.url, timeout=10, strict=True) as cache:
        cluster.add_new_node()
        cache.put_many(kept)
        at_old = next(key for key in kept if cache.locate(key).home == "node-0")
        for call in (cache.delete_prefix, lambda prefix: list(cache.scan(prefix)), cache.inspect):
            with pytest.raises(CacheError, match=r"node node-0 .* upgrade it"):
                call(at_old if call == cache.inspect else "other:")
        assert "upgrade it" in error_line(run_rjcache("top", "--seconds=0.1", "--url", cluster.url))
        assert cache.get_many(kept) == kept
        assert [node.version for node in cache.status().nodes] == [None, THIS_CODE.version]


def test_plain_redis_commands_reach_a_released_home_and_the_others_say_to_upgrade_it():
    with MixedCluster(FIRST, 1) as cluster, Client(cluster.url, timeout=10, strict=True) as cache:
        new = cluster.add_new_node()
        keys = (f"key:{number}" for number in itertools.count())
        key = next(key for key in keys if cache.locate(key).home == "node-0")
        with contextlib.closing(Connection(cluster._redis_address(new), 10)) as redis:

            def send(*lines):
                return list(redis.exchange([line.format(key).split() for line in lines]))

            assert send("GET {}", "SET {} a", "SETNX {} b", "GET {}") == [None, b"OK", 0, b"a"]
            assert cache.get(key) == b"a"
            assert send("DEL {}", "DEL {}", "EXPIRE {} 100", "GET {}") == [1, 0, 0, None]
            assert send("SETNX {} b", "EXPIRE {} 100", "GET {}") == [1, 1, b"b"]
            assert send("EXPIRE {} 0", "GET {}") == [1, None]

            too_old = ErrorReply(
                "ERR node node-0 runs a release that lacks this call: upgrade it; "
                "a write may or may not have been applied"
            )
            assert send("INCR {}", "GET {}") == [too_old, None]
            cache.put(key, 5)
            for line in ("INCR {}", "SET {} 7 XX", "GETDEL {}"):
                assert send(line, "GET {}") == [too_old, b"5"]
            assert cache.incr(key) == 6


def test_a_near_cache_skips_a_released_node_and_a_released_client_recalls_its_copies(caplog):
    keys = [f"key:{number}" for number in range(100)]
    with MixedCluster(FIRST, 1) as cluster:
        cluster.add_new_node()
        with Client(cluster.url, timeout=10, strict=True, near_cache="1MiB") as near:
            near.put_many(dict.fromkeys(keys, "old"))
            at_old = [key for key in keys if near.locate(key).home == "node-0"]
            hold(near, *{*keys} - {*at_old})
            assert {read(near, key) for key in at_old * 2} == {("old", False)}
            assert near.get_many(keys) == dict.fromkeys(keys, "old")

            put = f"import rjcache; rjcache.Client({cluster.url!r}, timeout=10).put_many"
            code = f"{put}({dict.fromkeys(keys, 'new')})"
            subprocess.run([FIRST.python, "-P", "-c", code], check=True, timeout=60)
            hold(near, *{*keys} - {*at_old})
            assert near.get_many(keys) == dict.fromkeys(keys, "new")
    assert ["no copies from node node-0" in message for message in caplog.messages] == [True]
