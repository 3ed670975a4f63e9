import asyncio
import subprocess
import sys

import pytest

from rjcache import AsyncClient
from tests.support.awaited import in_threads

pytestmark = pytest.mark.cluster


# In a process of its own, since this one has threads and has loaded gRPC.
FORKING_PROGRAM = """
import os, signal, sys, traceback
from rjcache import Client

def work(name):
    for number in range(100):
        cache.put(name, [name, number])
        assert cache.get(name) == [name, number]

cache = Client(sys.argv[1], namespace=sys.argv[2], timeout=20, strict=True)
work("before")
assert "grpc" not in sys.modules
children = []
for name in "abc":
    if (child := os.fork()) == 0:
        signal.alarm(60)
        try:
            work(name)
            cache.close()
            os._exit(0)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    children.append(child)
work("meanwhile")
assert [os.waitpid(child, 0)[1] for child in children] == [0, 0, 0]
work("after")
"""


LOOP_FORKING_PROGRAM = """
import asyncio, os, signal, sys
from rjcache import AsyncClient

cache = AsyncClient(sys.argv[1], namespace=sys.argv[2], timeout=20, strict=True)
loop = asyncio.new_event_loop()
run = loop.run_until_complete

def signal_nodes(number):
    for pid in sys.argv[3:]:
        os.kill(int(pid), number)

assert run(cache.incr("count")) == 1
# The loop stops with the request sent, and its reply not yet read.
signal_nodes(signal.SIGSTOP)
try:
    counting = loop.create_task(cache.incr("count"))
    for _ in range(10):
        run(asyncio.sleep(0))
finally:
    signal_nodes(signal.SIGCONT)
if (child := os.fork()) == 0:
    signal.alarm(60)
    counting.cancel()
    while run(cache.get("count")) != 2:
        pass
    os._exit(0)
assert os.waitpid(child, 0)[1] == 0
assert run(counting) == 2
"""


def test_callers_that_share_a_client_get_their_own_replies(cache):
    def work(caller):
        for number in range(20):
            value = [caller, number, bytes(number * 1000)]
            cache.put(str(caller), value)
            assert cache.get(str(caller)) == value

    in_threads(work)


def test_incr_is_atomic(cache):
    counts = in_threads(lambda _: [cache.incr("key") for _ in range(20)])
    assert sorted(count for seen in counts for count in seen) == list(range(1, 161))


def test_one_add_wins(cache):
    won = in_threads(lambda caller: cache.add("key", caller))
    assert won.count(True) == 1
    assert cache.get("key") == won.index(True)


def test_one_replace_wins(cache):
    cache.put("key", None)
    version = cache.get_versioned("key").version
    won = in_threads(lambda caller: cache.replace("key", caller, version))
    assert won.count(True) == 1
    assert cache.get("key") == won.index(True)


@pytest.mark.parametrize("program", [FORKING_PROGRAM, LOOP_FORKING_PROGRAM], ids=["plain", "loop"])
def test_a_used_client_works_on_both_sides_of_a_fork(cluster, namespace, program):
    pids = [str(cluster.pid(node)) for node in cluster.node_ids]
    command = [sys.executable, "-c", program, cluster.url, namespace, *pids]
    result = subprocess.run(command, capture_output=True, text=True, timeout=90)
    assert result.returncode == 0, result.stderr


def test_an_async_client_outlives_its_event_loop(url, namespace):
    cache = AsyncClient(url, namespace=namespace, timeout=20, strict=True)
    assert [asyncio.run(cache.incr("key")) for _ in range(3)] == [1, 2, 3]
    asyncio.run(cache.close())
