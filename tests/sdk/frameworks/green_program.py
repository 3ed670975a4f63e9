"""`python -m … gevent|eventlet URL GRPC_URL`: an application whose standard library is patched."""

import sys

if sys.argv[1] == "gevent":
    import gevent as green
    import gevent.monkey

    gevent.monkey.patch_all()
    join = green.Greenlet.get
else:
    import eventlet as green

    green.monkey_patch()
    join = green.greenthread.GreenThread.wait

import contextlib
import os
import signal
import socket
import time

from rjcache import Client, Unavailable
from rjcache._net.failures import IDLE_CHECK
from tests.support import sockets_open, wait_until
from tests.support.near import hold, read

name, url, grpc_url, *pids = sys.argv[1:]
cache = Client(url, namespace=name, strict=True, timeout=20)
unconnected = sockets_open()


@contextlib.contextmanager
def nodes_frozen():
    for pid in pids:
        os.kill(int(pid), signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in pids:
            os.kill(int(pid), signal.SIGCONT)


cache.put("key", "value")
time.sleep(2 * IDLE_CHECK)
assert cache.get("key") == "value"

# A write on a broken connection must fail, so that the call can go on another.
for idle in cache._network._pool.idle.values():
    idle[-1].socket.shutdown(socket.SHUT_WR)
assert cache.get("key") == "value"

with nodes_frozen():
    calls = [green.spawn(cache.incr, "count") for _ in range(100)]
    wait_until(lambda: sockets_open() - unconnected >= 100, what="the calls to overlap")
assert sorted(map(join, calls)) == list(range(1, 101))

runs = []
fills = [
    green.spawn(cache.get_or_compute, "slow", lambda: runs.append(time.sleep(0.05)))
    for _ in range(10)
]
assert [join(each) for each in fills] == [None] * 10 and len(runs) == 1

with Client(grpc_url, namespace=name, strict=True, timeout=20) as other:
    batch = {f"key {number}": number for number in range(20)}
    other.put_many(batch)
    assert join(green.spawn(other.get_many, batch)) == batch

# The application's own deadline, thrown from the hub and not raised by a signal handler.
deadline, raised = TimeoutError("timed out"), None
cache.get("key")
try:
    with nodes_frozen(), green.Timeout(0.1, deadline):
        cache.incr("count")
except TimeoutError as error:
    raised = error
assert raised is deadline
assert cache.get("key") == "value"


def is_cut_off(call):
    try:
        join(call)
    except Unavailable as error:
        return "forked" in str(error)
    return False


# Calls that are under way live on in a child, and must leave their replies to the parent.
cache.close()
with nodes_frozen():
    before = sockets_open()
    calls = [green.spawn(cache.get, "forked") for _ in range(5)]
    wait_until(lambda: sockets_open() - before >= 5, what="a connection for each call")
assert list(map(join, calls)) == [None] * 5
newcomer = Client(url, namespace=name, strict=True, timeout=20)
newcomer.get("key")
newcomer.close()
with nodes_frozen():
    before = sockets_open()
    calls = [green.spawn(cache.incr, "forked") for _ in range(5)]
    greeting = green.spawn(newcomer.incr, "greeted")
    wait_until(lambda: sockets_open() > before, what="the newcomer to connect")
    child = os.fork()
if child == 0:
    os._exit(not (all(map(is_cut_off, [*calls, greeting])) and cache.get("key") == "value"))
# This blocks every green thread until the child ends, so the child has the first chance to read.
os.waitid(os.P_PID, child, os.WEXITED | os.WNOWAIT)
assert os.waitpid(child, 0)[1] == 0
assert sorted(map(join, calls)) == [1, 2, 3, 4, 5]
assert join(greeting) == cache.get("greeted") == 1

# The listener is a greenlet here, and a child that inherits it must leave the recalls alone.
near = Client(url, namespace=name, strict=True, timeout=20, near_cache="1MiB")
hold(near, "key")
if (child := os.fork()) == 0:
    is_sound = read(near, "key") == ("value", False)
    hold(near, "key")
    near.put("key", "the child's")
    os._exit(not (is_sound and near.get("key") == "the child's"))
assert os.waitpid(child, 0)[1] == 0
assert near.get("key") == "the child's"
hold(near, "key")
cache.put("key", "new")
assert [join(green.spawn(near.get, "key")) for _ in range(10)] == ["new"] * 10
