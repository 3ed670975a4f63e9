"""redis-py's locks, transactions and scripts, with callers at every node."""

import contextlib
import uuid
from functools import partial

import pytest
import redis
from redis.exceptions import LockNotOwnedError

from tests.redis_protocol.threads import share_out
from tests.support import long

pytestmark = pytest.mark.cluster


@pytest.fixture(params=[long(2), 3], ids=["resp2", "resp3"])
def clients(request, urls):
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(redis.from_url(url, protocol=request.param)) for url in urls]


def test_a_lock_has_one_holder_at_a_time(clients, keys):
    def add_one(key, client):
        with client.lock(key, timeout=60, sleep=0.002, blocking_timeout=30):
            client.set("count", int(client.get("count") or 0) + 1)

    for key in keys:
        share_out(30, clients, partial(add_one, key))
    assert clients[0].mget("count", *keys) == [b"90", None, None, None]


def test_a_lock_s_owner_extends_reacquires_and_releases_it(clients, keys):
    for client in clients:
        for key in keys:
            lock = client.lock(key, timeout=1000)
            assert lock.acquire(blocking=False)
            assert lock.extend(2000)
            assert 2800 < client.ttl(key) <= 3000
            assert lock.extend(5000, replace_ttl=True)
            assert 4800 < client.ttl(key) <= 5000
            assert lock.reacquire()
            assert 800 < client.ttl(key) <= 1000
            lock.release()
            assert not lock.locked()


def test_a_former_owner_cannot_touch_a_lock(clients, keys):
    for key in keys:
        former, owner = clients[0].lock(key, timeout=5000), clients[1].lock(key, timeout=1000)
        assert former.acquire(blocking=False)
        assert not owner.acquire(blocking=False)
        # As when it times out.
        clients[2].delete(key)
        assert owner.acquire(blocking=False)
        for attempt in (partial(former.extend, 5000), former.reacquire, former.release):
            with pytest.raises(LockNotOwnedError):
                attempt()
        assert owner.owned()
        assert 800 < clients[2].ttl(key) <= 1000


def test_transactions_lose_no_update(clients, keys):
    def add_one(key, client):
        def attempt(pipeline):
            count = int(pipeline.get(key) or 0) + 1
            pipeline.multi()
            pipeline.set(key, count)
            return count

        return client.transaction(attempt, key, value_from_callable=True)

    for key in keys:
        assert sorted(share_out(36, clients, partial(add_one, key))) == list(range(1, 37))
    assert clients[0].mget(keys) == [b"36"] * 3


@pytest.mark.parametrize("transaction", [True, False])
def test_a_script_loaded_at_one_node_runs_in_a_pipeline_at_another(clients, keys, transaction):
    for runs, (loader, runner) in enumerate(zip(clients, [*clients[1:], clients[0]], strict=True)):
        # No node can know this one from an earlier test.
        sha = loader.script_load(f"return redis.call('incr', KEYS[1]) -- {uuid.uuid4()}")
        pipeline = runner.pipeline(transaction)
        for key in keys:
            pipeline.evalsha(sha, 1, key)
        assert pipeline.execute() == [runs + 1] * 3
