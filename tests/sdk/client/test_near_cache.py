"""A near cache, for both clients and both stores."""

import _thread
import asyncio
import gc
import logging
import pickle
import sys
import time

import grpc
import pytest

from rjcache import AsyncClient, Client
from rjcache._net.failures import IDLE_CHECK
from rjcache.v1 import cache_pb2, cache_pb2_grpc
from tests.support import wait_until
from tests.support.awaited import in_threads
from tests.support.clusters import connect, seconds_pass
from tests.support.near import hold, read

pytestmark = pytest.mark.cluster


@pytest.fixture
def near(new_client, cluster):
    return new_client(cluster.url, near_cache="1MiB")


@pytest.fixture
def writer(cluster, namespace):
    with connect(cluster.url, namespace=namespace) as client:
        yield client


def requests_served(cache):
    return sum(node.requests for node in cache.status().nodes)


def test_a_held_key_is_read_without_a_request(near, writer):
    writer.put("key", "value")
    hold(near, "key")
    before, hits = requests_served(writer), near.counters.hits
    reads = [read(near, "key") for _ in range(200)]
    assert {value for value, _ in reads} == {"value"}
    # Only a renewal of the lease goes out.
    assert requests_served(writer) - before == sum(not is_local for _, is_local in reads) < 20
    assert near.counters.hits == hits + 200


WRITES = {
    "put": (lambda cache: cache.put("key", 2), 2),
    "put_many": (lambda cache: cache.put_many({"key": 2, "other": 3}), 2),
    "put with no life": (lambda cache: cache.put("key", 2, ttl=0), None),
    "incr": (lambda cache: cache.incr("key"), 2),
    "replace": (lambda cache: cache.replace("key", 2, cache.get_versioned("key").version), 2),
    "touch": (lambda cache: cache.touch("key", 0), None),
    "delete": (lambda cache: cache.delete("key"), None),
    "delete_many": (lambda cache: cache.delete_many(["key"]), None),
    "delete_prefix": (lambda cache: cache.delete_prefix("k"), None),
    "clear": (lambda cache: cache.clear(), None),
}


@pytest.mark.parametrize("write", WRITES)
def test_every_write_recalls_the_copy_whoever_makes_it(near, writer, write):
    change, expected = WRITES[write]
    for cache in (writer, near):
        writer.put("key", 1)
        hold(near, "key")
        change(cache)
        assert near.get("key") == expected


def test_a_plain_grpc_caller_recalls_the_copy(near, writer, cluster, namespace):
    writer.put("key", b"old")
    hold(near, "key")
    with grpc.insecure_channel(cluster.grpc_url.rpartition("/")[2].split(",")[0]) as channel:
        put = cache_pb2.PutRequest(namespace=namespace, key=b"key", value=b"new")
        cache_pb2_grpc.CacheStub(channel).Put(put, timeout=20)
    assert near.get("key") == b"new"


def test_a_batch_asks_only_for_what_is_not_held(near, writer):
    values = {f"key {number}": number for number in range(30)}
    writer.put_many(values)

    def asks_for_two():
        near.get_many(values)
        writer.put("key 7", values["key 7"])
        before = requests_served(writer)
        assert near.get_many([*values, "absent"]) == values
        return requests_served(writer) - before == 2

    wait_until(asks_for_two)
    writer.put("key 8", "new")
    assert near.get_many(values) == values | {"key 8": "new"}


def test_get_or_compute_reads_a_copy(near, writer):
    def reads_a_copy():
        before = near.counters.near_hits
        assert near.get_or_compute("key", lambda: "computed") == "computed"
        return near.counters.near_hits > before

    wait_until(reads_a_copy, interval=0)
    writer.put("key", "written")
    assert near.get_or_compute("key", lambda: "computed") == "written"


def test_a_cached_function_and_a_cached_coroutine_read_copies(cluster, namespace):
    with connect(cluster.url, namespace=namespace, near_cache="1MiB") as cache:
        source = ["old"]

        @cache.cached()
        def plain():
            return source[0]

        @cache.cached()
        async def awaited():
            return source[0]

        async def main():
            while cache.counters.near_hits < 20:
                assert await awaited() == "old"
            while cache.counters.near_hits < 40:
                assert plain() == "old"
            source[0] = "new"
            plain.invalidate()
            await awaited.invalidate()
            assert (plain(), await awaited()) == ("new", "new")

        asyncio.run(main())


def test_changing_a_value_that_was_read_changes_no_later_read(near, writer):
    writer.put("key", {"list": [1]})
    hold(near, "key")
    near.get("key")["list"].append(2)
    near.get_many(["key"])["key"]["list"].append(3)
    assert near.get("key") == {"list": [1]}


def test_a_copy_does_not_outlive_its_entry(near, writer):
    writer.put("key", "value", ttl=1)
    has_expired = seconds_pass(1)
    while not has_expired():
        near.get("key")
    assert near.counters.near_hits
    assert near.get("key") is None


def test_a_value_too_large_to_keep_is_read_from_its_home(new_client, cluster, writer):
    writer.put_many({"large": bytes(2**16), "huge": bytes(2**19), "small": b""})
    for size, key in (("32KiB", "large"), ("8MiB", "huge")):
        near = new_client(cluster.url, near_cache=size)
        hold(near, "small")
        assert [read(near, key) for _ in range(3)] == [(writer.get(key), False)] * 3


def test_a_key_that_is_written_often_is_not_granted_until_that_stops(near, writer):
    def is_refused():
        writer.put("busy", 1)
        return not any(read(near, "busy")[1] for _ in range(5)) and read(near, "calm")[1]

    writer.put("calm", 1)
    hold(near, "calm")
    wait_until(is_refused, interval=0)
    hold(near, "busy")


def test_threads_that_share_one_never_read_behind_an_acknowledged_write(near, writer):
    keys = [f"key {number}" for number in range(100)]
    acknowledged = dict.fromkeys(keys, 0)
    writer.put_many(acknowledged)
    has_finished = []

    def work(thread):
        if thread == 0:
            for key in keys * 3:
                acknowledged[key] = writer.incr(key)
            has_finished.append(True)
        while not has_finished:
            for key in keys:
                floor = acknowledged[key]
                assert near.get(key) >= floor
                time.sleep(0)

    in_threads(work, 4)
    assert near.counters.near_hits


def test_closing_gives_the_copies_up_and_a_later_read_starts_afresh(near, writer):
    writer.put("key", "old")
    hold(near, "key")
    near.close()
    writer.put("key", "new")
    assert read(near, "key") == ("new", False)
    hold(near, "key")


def test_one_thread_starts_on_first_use_and_none_without_a_near_cache(cluster, writer, namespace):
    keys = dict.fromkeys(map(str, range(30)), 1)
    writer.put_many(keys)
    wait_until(lambda: not listeners(), 20, "earlier tests' listeners to end")
    before = _thread._count()
    with connect(cluster.url, namespace=namespace, near_cache="1MiB") as near:
        for off in (None, 0):
            with connect(cluster.url, namespace=namespace, near_cache=off) as plain:
                assert plain.get_many(keys) == plain.get_many(keys) == keys
                assert plain.counters.near_hits == 0
                assert _thread._count() <= before
        hold(near, *keys)
        wait_until(lambda: len(listeners()) == 1, what="one listener")
    wait_until(lambda: not listeners(), what="the listener to end")


def test_a_client_that_is_dropped_unclosed_leaves_no_thread(cluster, writer, namespace, request):
    writer.put("key", "value")
    wait_until(lambda: not listeners(), 20, "earlier tests' listeners to end")
    # No cycle may keep it, even one made by the check on a connection that has been idle.
    gc.disable()
    request.addfinalizer(gc.enable)
    near = Client(cluster.url, namespace=namespace, near_cache="1MiB")
    hold(near, "key")
    wait_until(listeners, what="its listener")
    time.sleep(2 * IDLE_CHECK)
    near.get("another")
    del near
    # An idle listener would end by itself, but only after ten seconds.
    wait_until(lambda: not listeners(), 5, "its listener to end")


def listeners():
    def is_listener(frame):
        return frame and (frame.f_code.co_qualname == "Listener._run" or is_listener(frame.f_back))

    return list(filter(is_listener, sys._current_frames().values()))


def test_over_grpc_it_keeps_no_copies_and_says_so_once(new_client, cluster, caplog):
    with caplog.at_level(logging.WARNING, "rjcache"):
        near = new_client(cluster.grpc_url, near_cache="1MiB")
        near.put("key", "value")
        assert [read(near, "key") for _ in range(5)] == [("value", False)] * 5
    assert ["gRPC cannot carry" in message for message in caplog.messages] == [True]


def test_a_pickled_client_has_an_empty_near_cache_of_its_own(cluster, writer, namespace):
    writer.put("key", "value")
    with connect(cluster.url, namespace=namespace, near_cache="1MiB") as near:
        hold(near, "key")
        with pickle.loads(pickle.dumps(near)) as twin:
            assert read(twin, "key") == ("value", False)
            hold(twin, "key")


@pytest.mark.parametrize("kind", [Client, AsyncClient])
@pytest.mark.parametrize(
    ("size", "error", "cause"),
    [
        (True, TypeError, "near_cache .* not bool"),
        (1.5, TypeError, "near_cache .* not float"),
        (-1, ValueError, "near_cache cannot be negative"),
        (64, ValueError, "at least 4 KiB .* not 64 bytes"),
        pytest.param(10**400, ValueError, "that memory can hold", id="vast"),
        ("plenty", ValueError, "plenty"),
    ],
)
def test_a_bad_size_is_refused(kind, size, error, cause):
    with pytest.raises(error, match=cause):
        kind(near_cache=size)
