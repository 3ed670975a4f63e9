"""What the tests on real processes share."""

import asyncio
import contextlib
import time

from rjcache import Client
from rjcache._core.keys import prefix_for, qualify
from rjcache._tools.chaos.load import Load
from rjcache._tools.chaos.verdict import judge
from tests.support import wait_until

KEYS = 20_000
OPERATIONS = {"get", "put", "add", "replace", "delete", "incr", "touch", "clear"}


@contextlib.contextmanager
def checked_load(cluster, **options):
    """Load on the cluster throughout the block. Afterwards its history must pass the checker."""
    with Load(cluster, KEYS, seed=0, **options) as load:
        wait_for_every_client(load)
        yield load
        wait_for_every_client(load)
        calls = load.history.calls
        wait_until(lambda: {call.kind for call in calls} >= OPERATIONS, 30, "every operation")
        load.sweep()
    verdict = judge(load.history)
    assert not verdict.objection, "\n".join([verdict.objection, *map(str, verdict.violations[:3])])


def wait_for_every_client(load):
    """Until each has both read and written, from now on."""
    since, calls = time.monotonic(), load.history.calls
    first = len(calls)

    def every_client_reads_and_writes():
        new = (call for call in calls[first:] if call.start > since)
        seen = {(call.client, call.kind) for call in new}
        return all((client, kind) in seen for client in load.clients for kind in ("get", "incr"))

    wait_until(every_client_reads_and_writes, timeout=30, interval=0.1)


class Probe:
    """A client for a test's own calls, which go through the checker with the rest."""

    def __init__(self, load, url, **options):
        self._recorder = load.recorder("probe", Client, url, **options)

    def read(self, keys):
        """None for a miss. A key whose read failed is left out."""
        return asyncio.run(self._recorder.get_many(keys))

    def write(self, keys, ttl=None):
        return asyncio.run(self._recorder.put_many(keys, ttl))


def homes(cluster, keys):
    ring = cluster.ring()
    return {key: ring.home(qualify(prefix_for(b""), key)).id for key in keys}


def lost_keys(load):
    """The resident keys on which any client has ever missed."""
    reads = (call for call in load.history.calls if call.kind == "get")
    return {call.key for call in reads if call.result is None} & set(load.resident)


def errors(load):
    return [error.message for error in load.history.errors]


def finish(steps):
    for _ in steps:
        pass
