import asyncio
import math
import subprocess
import sys
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from rjcache import AsyncClient, CacheError, Client
from rjcache._core.limits import FILL_LEASE
from rjcache.testing import LocalCluster
from tests.support import wait_until

pytestmark = pytest.mark.cluster


CROWD = """
import asyncio, sys, time
from concurrent.futures import ThreadPoolExecutor
from rjcache import AsyncClient, Client

url, namespace, style = sys.argv[1:]
options = {"namespace": namespace, "strict": True, "timeout": 20}
cache = Client(url, **options)

def compute():
    run = cache.incr("runs")
    time.sleep(0.1)
    return f"run {run}"

async def tasks():
    shared = AsyncClient(url, **options)
    calls = [shared.get_or_compute("key", lambda: asyncio.to_thread(compute)) for _ in range(50)]
    return await asyncio.gather(*calls)

print(cache.status().epoch, flush=True)
sys.stdin.readline()
with ThreadPoolExecutor(50) as threads:
    calls = lambda: threads.map(lambda _: cache.get_or_compute("key", compute), range(50))
    print(*(asyncio.run(tasks()) if style == "tasks" else calls()), sep="\\n")
"""


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(2) as cluster:
        yield cluster


@pytest.fixture
def options(cluster):
    return {"url": cluster.url, "namespace": uuid.uuid4().hex, "strict": True, "timeout": 5}


@pytest.fixture
def cache(options):
    with Client(**options) as cache:
        yield cache


def never():
    raise AssertionError("it was computed again")


def python(script, *arguments):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", script, *arguments], **pipes)


def test_200_callers_in_four_processes_compute_once(cache, options):
    styles = ["threads", "threads", "tasks", "tasks"]
    crowd = [python(CROWD, options["url"], options["namespace"], style) for style in styles]
    assert all(process.stdout.readline() for process in crowd)
    for process in crowd:
        process.stdin.write("go\n")
        process.stdin.flush()
    results = [line for process in crowd for line in process.communicate()[0].splitlines()]
    assert results == ["run 1"] * 200
    assert cache.get("runs") == 1


def test_none_is_a_value_like_any_other(cache):
    assert cache.get_or_compute("key", lambda: None) is None
    assert cache.get_or_compute("key", never) is None


@pytest.mark.parametrize(("compute", "error"), [(never, AssertionError), (object, TypeError)])
def test_a_failure_is_not_cached_and_frees_the_key_at_once(cache, compute, error):
    with pytest.raises(error):
        cache.get_or_compute("key", compute)
    assert cache.get_or_compute("key", lambda: "second", wait=0) == "second"
    assert cache.get("key") == "second"


def test_a_cancelled_caller_frees_the_key_at_once(options):
    async def main():
        cache, computing = AsyncClient(**options), asyncio.Event()

        async def forever():
            computing.set()
            await asyncio.Future()

        first = asyncio.create_task(cache.get_or_compute("key", forever))
        await computing.wait()
        first.cancel()
        await asyncio.wait([first])
        await cache.get_or_compute("key", lambda: "second", wait=0)
        return await cache.get("key")

    assert asyncio.run(main()) == "second"


def test_a_claim_that_is_granted_after_its_caller_was_cancelled_is_given_back(cluster, options):
    async def main():
        cache = AsyncClient(**options)
        home, fetch = (await cache.locate("key")).home, cache._here().fetch
        claiming = asyncio.Event()

        async def fetch_then_freeze(key):
            cache._here().fetch = fetch
            got = await fetch(key)
            cluster.freeze(home)
            claiming.set()
            return got

        cache._here().fetch = fetch_then_freeze
        first = asyncio.create_task(cache.get_or_compute("key", never))
        await claiming.wait()
        first.cancel()
        await asyncio.wait([first])
        cluster.thaw(home)
        await cache.get_or_compute("key", lambda: "second", wait=FILL_LEASE / 2)
        return await cache.get("key")

    assert asyncio.run(main()) == "second"


def test_a_computation_that_asks_for_its_own_key_does_not_wait_for_itself(cache, options):
    def outer():
        return cache.get_or_compute("key", lambda: "inner", wait=math.inf) + " and outer"

    assert cache.get_or_compute("key", outer) == "inner and outer" == cache.get("key")

    async def main():
        shared = AsyncClient(**options)

        def in_a_task():
            return asyncio.create_task(shared.get_or_compute("other", lambda: 1, wait=math.inf))

        return await shared.get_or_compute("other", in_a_task)

    assert asyncio.run(main()) == 1


class Removed:
    pass


@pytest.mark.parametrize("serializer", [None, "pickle"])
def test_an_entry_that_cannot_be_read_is_replaced_unless_strict(
    options, monkeypatch, caplog, serializer
):
    with Client(**options, serializer="pickle") as writer:
        writer.put("key", Removed())
    monkeypatch.delitem(globals(), "Removed")
    with Client(**options, serializer=serializer) as strict, pytest.raises(CacheError):
        strict.get_or_compute("key", never)
    with Client(**options | {"strict": False}, serializer=serializer) as cache:
        assert cache.get_or_compute("key", lambda: "new") == "new"
        assert cache.get_or_compute("key", never) == "new"
        assert (cache.counters.misses, cache.counters.hits) == (1, 1)
    assert caplog.text.count("computing 'key' again") == 1


def test_a_slow_caller_keeps_its_right_until_it_dies(cache, options):
    script = (
        "import sys, rjcache\n"
        "cache = rjcache.Client(sys.argv[1], namespace=sys.argv[2], timeout=5)\n"
        "cache.get_or_compute('key', lambda: (print(flush=True), sys.stdin.read()))"
    )
    with python(script, options["url"], options["namespace"]) as slow:
        slow.stdout.readline()
        assert cache.get_or_compute("key", lambda: "mine", wait=1.5 * FILL_LEASE) == "mine"
        assert cache.get("key") is None
        slow.kill()
    assert cache.get_or_compute("key", lambda: "heir") == "heir"
    assert cache.get("key") == "heir"


@pytest.mark.parametrize(
    ("meanwhile", "left"),
    [
        (lambda cache: cache.put("key", "new"), "new"),
        (lambda cache: cache.put_many({"key": "new"}), "new"),
        (lambda cache: cache.put("key", "new", ttl=0), None),
        (lambda cache: cache.touch("key", 0), None),
        (lambda cache: cache.delete("key"), None),
        (lambda cache: cache.clear(), None),
        (lambda cache: cache.delete_prefix("ke"), None),
        (lambda cache: cache.delete_prefix("keys"), "old"),
    ],
)
def test_a_write_meanwhile_keeps_the_old_data_out(cache, meanwhile, left):
    def compute():
        meanwhile(cache)
        return "old"

    assert cache.get_or_compute("key", compute) == "old"
    assert cache.get("key") == left


def test_a_change_of_home_ends_a_fill(cluster, cache):
    keys, moved = [f"key {number}" for number in range(30)], threading.Event()
    homes, started = {key: cache.locate(key).home for key in keys}, []

    def compute():
        started.append(None)
        return moved.wait(60)

    with ThreadPoolExecutor(len(keys)) as threads:
        fills = [threads.submit(cache.get_or_compute, key, compute) for key in keys]
        wait_until(lambda: len(started) == len(keys))
        cluster.add_node()
        moved.set()
        assert all(fill.result() for fill in fills)
    stayed = {key for key in keys if cache.locate(key).home == homes[key]}
    assert set(cache.get_many(keys)) == stayed != set(keys)


def test_with_the_cluster_down_it_computes_and_returns():
    with LocalCluster(1) as cluster, Client(cluster.url) as cache:
        assert cache.get_or_compute("key", lambda: cluster.close() or "first") == "first"
        assert cache.get_or_compute("key", lambda: "second") == "second"
        assert (cache.counters.failed_writes, cache.counters.failed_reads) == (1, 1)
