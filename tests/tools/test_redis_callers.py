"""The Redis clients of a chaos run record enough to catch a node that misbehaves."""

import asyncio
import contextlib
import random
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.servers import redis_servers
from rjcache import Client
from rjcache._net.addresses import join_address
from rjcache._tools.chaos import redis_collections as collections
from rjcache._tools.chaos import redis_commands as redis
from rjcache._tools.chaos.call import UNKNOWN
from rjcache._tools.chaos.cluster import ProxiedCluster
from rjcache._tools.chaos.collection import COLLECTION_TYPES
from rjcache._tools.chaos.collection_mix import CollectionMix
from rjcache._tools.chaos.proxy import CLIENTS
from rjcache._tools.chaos.recording import History, Recorder, RedisCounts
from rjcache._tools.chaos.redis_client import RedisClient
from rjcache._tools.chaos.redis_members import BULK, Group
from rjcache._tools.chaos.redis_recording import RedisRecorder
from rjcache._tools.chaos.verdict import judge
from tests.support import wait_until

pytestmark = pytest.mark.cluster

PATIENCE = 20


class Doubling(RedisClient):
    def exchange(self, commands):
        doubled = ("INCR", "APPEND", "HSET", "SADD", "ZADD", "RPUSH")
        list(super().exchange([words for words in commands if words[0] in doubled]))
        return super().exchange(commands)


class Remembering(RedisClient):
    first = None

    def exchange(self, commands):
        for words, reply in zip(commands, super().exchange(commands), strict=True):
            if words[0] == "GET":
                reply = self.first = self.first or reply
            yield reply


class Forgetting(RedisClient):
    def exchange(self, commands):
        for words, reply in zip(commands, super().exchange(commands), strict=True):
            yield {"GET": None, "MGET": [None], "EXISTS": 0}.get(words[0], reply)


class DroppingTtls(RedisClient):
    def exchange(self, commands):
        replies = list(super().exchange(commands))
        list(super().exchange([["PERSIST", words[1]] for words in commands]))
        return replies


class Reversing(RedisClient):
    def exchange(self, commands):
        return reversed(list(super().exchange(commands[::-1])))


class Interrupted(RedisClient):
    """Runs a transaction's commands one by one, with a DEL after the first."""

    def exchange(self, commands):
        if commands[0] != ["MULTI"]:
            return super().exchange(commands)
        first, *rest = commands[1:-1]
        results = list(super().exchange([first, ["DEL", first[1]], *rest]))
        del results[1]
        return [b"OK", *[b"QUEUED"] * len(results), results]


@pytest.fixture(scope="module")
def cluster():
    # No lease lapses, so a dead node stays its keys' home.
    with ProxiedCluster(2, lease_ttl=60) as cluster:
        yield cluster


@pytest.fixture(params=["nodes", "redis-server"])
def servers(request, cluster):
    """Gives addresses. Redis itself shows that what is asked of a run is no more than it does."""
    if request.param == "nodes":
        yield cluster.redis_addresses
        return
    if not shutil.which("redis-server"):
        pytest.skip("needs redis-server")
    with redis_servers(1) as running:
        yield lambda: [join_address(*running.addresses[0])]


@pytest.fixture
def history():
    return History()


@pytest.fixture
def key(request):
    return request.node.name


@pytest.fixture
def sdk(cluster, history):
    with Client(cluster.url, strict=True, timeout=PATIENCE) as client:
        yield Recorder(history, "sdk", client)


@pytest.fixture
def connect(cluster, history):
    with contextlib.ExitStack() as clients:

        def connect(
            kind=RedisClient, addresses=cluster.redis_addresses, timeout=PATIENCE, **options
        ):
            client = clients.enter_context(contextlib.closing(kind(addresses, timeout)))
            wait_until(client.connect, PATIENCE)
            return RedisRecorder(history, "redis", client, **options)

        yield connect


def blamed(history):
    return [(each.call.client, each.call.kind) for each in judge(history).violations]


def test_every_command_is_explained_beside_the_sdks_calls(connect, sdk, history, key):
    caller, new, counter = connect(), history.new_value, f"{key} counter"
    on_absent = [redis.get(key), redis.exists(key), redis.set_xx(key, new()), redis.getdel(key)]
    caller.send(*on_absent, redis.set_get(key, new()), redis.set_nx(key, new()), redis.exists(key))
    asyncio.run(sdk.replace(key))
    caller.send(redis.set_get(key, new(), 60), redis.persist(key), redis.persist(key))
    caller.send(redis.pexpire(key, 60), redis.getdel(key), redis.delete(key), redis.incr(counter))
    asyncio.run(sdk.incr(counter))
    caller.send(redis.mset({key: new()}), redis.incr(counter), redis.mget([key, counter]))
    assert history.calls[-1].result == 3
    caller.send(redis.append(key), redis.set_keepttl(key, new()), redis.append(key))
    asyncio.run(sdk.replace(key))
    caller.send(redis.delete_many([key, counter]), redis.set_keepttl(key, new()), redis.append(key))
    verdict = judge(history)
    assert (verdict.objection, history.errors) == ("", [])
    assert verdict.redis == RedisCounts(hits=4, nils=2, judged_nils=2, writes=19, increments=2)
    assert verdict.misses == 2


@pytest.mark.parametrize("is_begun_by_sdk", [False, True])
def test_an_incr_applied_twice_is_caught(connect, sdk, history, key, is_begun_by_sdk):
    if is_begun_by_sdk:
        asyncio.run(sdk.incr(key))
    connect().send(redis.incr(key))
    assert blamed(history) == []
    connect(Doubling).send(redis.incr(key))
    assert blamed(history) == [("redis", "incr")]


def test_an_append_applied_twice_is_caught(connect, sdk, history, key):
    asyncio.run(sdk.put(key))
    connect().send(redis.append(key))
    assert blamed(history) == []
    connect(Doubling).send(redis.append(key))
    assert blamed(history) == [("redis", "append")]


@pytest.mark.parametrize("kind", [RedisClient, DroppingTtls])
@pytest.mark.parametrize("command", ["APPEND", "KEEPTTL"])
def test_a_ttl_that_should_have_been_kept_is_checked(connect, history, key, kind, command):
    caller, writer, new, ttl = connect(), connect(kind), history.new_value, 0.5
    caller.send(redis.set_(key, new(), ttl))
    writer.send(redis.append(key) if command == "APPEND" else redis.set_keepttl(key, new()))
    time.sleep(ttl)
    caller.send(redis.get(key))
    assert blamed(history) == [("redis", "get")] * (kind is DroppingTtls)


@pytest.mark.parametrize("judges_nils", [True, False])
@pytest.mark.parametrize(
    "read", [redis.get, redis.exists, lambda key: redis.mget([key])], ids=["GET", "EXISTS", "MGET"]
)
def test_a_value_that_comes_back_after_a_nil_is_caught(
    connect, sdk, history, key, read, judges_nils
):
    asyncio.run(sdk.put(key))
    connect(Forgetting, judges_nils=judges_nils).send(read(key))
    asyncio.run(sdk.get(key))
    assert blamed(history) == [("sdk", "get")] * judges_nils
    assert judge(history).misses == 1


def test_a_stale_get_is_caught(connect, sdk, history, key):
    caller = connect(Remembering)
    caller.send(redis.set_(key, history.new_value()), redis.get(key))
    asyncio.run(sdk.put(key))
    assert blamed(history) == []
    caller.send(redis.get(key))
    assert blamed(history) == [("redis", "get")]


def test_a_pipeline_run_out_of_order_is_caught(connect, history, key):
    connect().send(redis.set_(key, history.new_value()))
    connect(Reversing).send(redis.set_(key, history.new_value()), redis.get(key))
    assert blamed(history) == [("redis", "get")]


def test_every_run_is_explained(connect, servers, history, key):
    caller, new, counter = connect(addresses=servers), history.new_value, f"{key} counter"
    caller.send(redis.redeem(key), redis.release(key, new()), redis.set_if_unchanged(key, new()))
    caller.send(redis.swap(key, new(), new(), 60), redis.incr_twice(counter), redis.redeem(key))
    caller.send(redis.swap_by_script(key, new(), new(), 60), redis.release(key, new()))
    caller.send(redis.swap_and_count(key, new(), token := new(), counter))
    caller.send(redis.release(key, token), redis.mget([key, counter]))
    assert [call.result for call in history.calls[-2:]] == [None, 4]
    assert (blamed(history), history.errors) == ([], [])
    assert judge(history).redis.runs == 11


def test_runs_on_the_same_keys_from_many_callers_are_explained(connect, servers, history, key):
    new, counter = history.new_value, f"{key} counter"

    def keep_calling(caller):
        for _ in range(30):
            caller.send(redis.swap(key, new(), new()), redis.incr_twice(counter), redis.get(key))
            caller.send(redis.set_if_unchanged(key, new()), redis.redeem(key))

    callers = [connect(addresses=lambda n=n: servers()[n:] or servers()) for n in (0, 1, 0, 1)]
    with ThreadPoolExecutor(len(callers)) as threads:
        list(threads.map(keep_calling, callers))
    assert (blamed(history), history.errors) == ([], [])


@pytest.mark.parametrize("script", [redis.write_and_loop, redis.write_and_stray])
def test_a_script_that_is_stopped_leaves_no_trace(connect, history, key, script):
    new = history.new_value
    connect().send(redis.set_(key, kept := new()), script(key, new()), redis.get(key))
    assert history.calls[-1].result == kept
    assert history.errors[0].message.endswith("nothing was changed")


def test_a_transaction_that_is_interrupted_is_caught(connect, history, key):
    connect().send(redis.set_(key, history.new_value()))
    connect(Interrupted).send(redis.redeem(key))
    assert blamed(history) == [("redis", "get")]


@pytest.mark.parametrize("is_watching", [True, False])
def test_an_update_lost_in_spite_of_watch_is_caught(connect, servers, history, key, is_watching):
    other, new = connect(addresses=servers), history.new_value

    class Raced(RedisClient):
        def exchange(self, commands):
            watch, read, *transaction = commands
            yield from super().exchange([watch if is_watching else ["PING"], read])
            other.send(redis.swap(key, new(), new()))
            yield from super().exchange(transaction)

    other.send(redis.set_(key, new()))
    connect(Raced, addresses=servers).send(redis.set_if_unchanged(key, new()))
    assert blamed(history) == [("redis", "get")] * (not is_watching)


def test_collections_that_many_callers_share_are_explained(connect, servers, history, key):
    mix = CollectionMix([f"{key} {number}" for number in range(2)], history.serials)

    def keep_calling(seed, caller):
        rng = random.Random(seed)
        for _ in range(40):
            # Redis would let a script stray, and would undo nothing.
            caller.send(*(each for each in mix.requests(rng, 4) if redis.STRAY not in str(each)))

    callers = [connect(addresses=lambda n=n: servers()[n:] or servers()) for n in (0, 1, 0)]
    with ThreadPoolExecutor(len(callers)) as threads:
        list(threads.map(keep_calling, range(len(callers)), callers))
    verdict = judge(history)
    assert (list(map(str, verdict.violations)), history.errors) == ([], [])
    assert 0 < verdict.redis.large_collections < verdict.redis.collections


@pytest.mark.parametrize("type", COLLECTION_TYPES)
def test_an_insert_applied_twice_is_caught(connect, history, key, type):
    connect().send(collections.insert(key, Group(type, 1, 2)), collections.read(key, type))
    assert blamed(history) == []
    connect(Doubling).send(collections.insert(key, Group(type, 2, 2)), collections.read(key, type))
    assert blamed(history) == [("redis", "get" if type == "list" else "insert")]


@pytest.mark.parametrize("size", [2, BULK])
@pytest.mark.parametrize("type", COLLECTION_TYPES)
def test_a_stopped_script_and_the_sdks_get_leave_a_collection_be(
    connect, sdk, history, key, type, size
):
    caller, kept = connect(), Group(type, 1, size)
    caller.send(collections.insert(key, kept))
    caller.send(collections.change_and_stray(key, kept, Group(type, 2, BULK)))
    asyncio.run(sdk.get(key))
    caller.send(collections.read(key, type))
    assert [call.result for call in history.calls] == [True, {type}, kept.value]


def test_an_incr_with_no_reply_is_unknown_and_is_not_sent_again(cluster, connect, history, key):
    impatient, reader = connect(timeout=0.3), connect()
    cluster.proxy.cut(CLIENTS, cluster.node_ids[0])
    try:
        assert not impatient.send(redis.incr(key))
        # It stays, though the other node would answer.
        assert not impatient.send(redis.incr(key))
    finally:
        cluster.proxy.mend()
    assert [call.result for call in history.calls] == [UNKNOWN, UNKNOWN]
    wait_until(lambda: reader.send(redis.get(key)) and history.calls[-1].result == 2)
    assert blamed(history) == []


def test_it_leaves_a_dead_node_and_gets_an_error_and_no_nil_from_another(cluster, connect, history):
    """Last, since it spoils the cluster."""
    addresses, dead = cluster.redis_addresses(), cluster.node_ids[0]
    with Client(cluster.url, timeout=PATIENCE) as client:
        key = next(key for key in map(str, range(100)) if client.locate(key).home == dead)
    caller = connect(addresses=lambda: addresses)
    cluster.kill(dead)
    assert not caller.send(redis.incr("other"))
    assert caller.send(redis.get(key))
    assert caller.send(redis.incr(key))
    assert [error.maybe_applied for error in history.errors] == [True, False, False]
    assert [(call.key, call.result) for call in history.calls] == [("other", UNKNOWN)]
    assert judge(history).redis == RedisCounts()
