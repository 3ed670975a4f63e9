import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from rjcache.testing import LocalCluster
from tests.sdk.frameworks.serving import serving
from tests.support import wait_until

pytestmark = pytest.mark.cluster


WORKERS, CALLERS, KEYS = 4, 6, 60
GUNICORN = (
    f"gunicorn --preload --workers {WORKERS} --bind fd://{{fd}} --no-control-socket "
    "tests.sdk.frameworks.preloaded_site:application"
)


def test_no_request_hangs_or_fails_while_a_node_is_killed():
    replies, over = [], threading.Event()

    def keep_asking(first):
        for number in itertools.cycle(range(first, KEYS, CALLERS)):
            if over.is_set():
                return
            reply = request(f"/{number}")
            assert reply["square"] == number * number
            replies.append({**reply, "number": number})

    def wait_for_hits_on_every_key_and_worker():
        start = len(replies)

        def all_hit():
            for caller in callers:
                if caller.done():
                    caller.result()
            hits = [reply for reply in replies[start:] if reply["hit"]]
            keys, workers = ({hit[field] for hit in hits} for field in ("number", "worker"))
            return len(keys) == KEYS and len(workers) >= WORKERS

        wait_until(all_hit, timeout=60, interval=0.1)

    with (
        LocalCluster(3, lease_ttl=3) as cluster,
        serving(GUNICORN, cluster) as request,
        ThreadPoolExecutor(CALLERS) as pool,
    ):
        request("/0", timeout=60)
        callers = [pool.submit(keep_asking, first) for first in range(CALLERS)]
        try:
            wait_for_hits_on_every_key_and_worker()
            before = len(replies)
            cluster.kill(cluster.node_ids[0])
            cluster.wait_stable()
            wait_for_hits_on_every_key_and_worker()
        finally:
            over.set()
        for caller in callers:
            caller.result()

    assert not all(reply["hit"] for reply in replies[before:]), "the node held none of the keys"
    assert len({reply["worker"] for reply in replies}) == WORKERS, "a worker was replaced"
