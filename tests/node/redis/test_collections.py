"""Collections beside values, at their limits, and with a node dead."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from rjcache import CacheError, Client
from rjcache._net.channels import blocking_channel
from rjcache.v1 import cache_pb2
from rjcache.v1.cache_pb2_grpc import CacheStub
from tests.node.redis.nodes import FRONT, MIB, RedisCluster
from tests.support import run_rjcache, wait_until
from tests.support.resp import Error

pytestmark = pytest.mark.cluster

SMALL, LARGE = 3, 1000
ADDS = {"hash": "HSET", "set": "SADD", "zset": "ZADD", "list": "RPUSH"}
COUNTS = {"hash": "HLEN", "set": "SCARD", "zset": "ZCARD", "list": "LLEN"}
each_type = pytest.mark.parametrize("type_", ADDS)
each_size = pytest.mark.parametrize("size", [SMALL, LARGE])
each_home = pytest.mark.parametrize("home", [FRONT, "node-1"])


@pytest.fixture(scope="module")
def cluster():
    with RedisCluster(2, {"RJCACHE_MAX_VALUE": "2MiB"}) as cluster:
        yield cluster
        cluster.assert_no_failure_was_logged()


@pytest.fixture
def caller(cluster):
    with cluster.caller() as caller:
        yield caller
        caller.ask("FLUSHDB")


def adding(type_, key, numbers, width=0):
    """A zset's scores are its numbers, and so are a hash's fields."""
    words = [ADDS[type_], key]
    for number in numbers:
        text = f"{number:0{width}}"
        words += [number, text] if type_ in ("hash", "zset") else [text]
    return words


@each_type
@each_size
def test_the_sdk_cannot_get_a_collection_but_can_replace_or_delete_it(cluster, caller, type_, size):
    with Client(cluster.url) as cache, Client(cluster.url, near_cache="1MiB") as near:
        cache.put("key", "before")
        assert near.get("key") == "before"
        caller.ask_all([["DEL", "key"], adding(type_, "key", range(size))])
        reads = [cache.get, near.get, near.get, cache.get_versioned]
        reads += [lambda key: cache.get_many([key]), lambda key: cache.get_or_compute(key, int)]
        for read in reads:
            with pytest.raises(CacheError, match=f"holds a Redis {type_}") as caught:
                read("key")
        assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
        with pytest.raises(TypeError):
            cache.incr("key")
        assert not cache.add("key", 1)
        assert cache.touch("key", 100)
        assert (cache.inspect("key").encoding, list(cache.scan())) == (type_, ["key"])
        assert caller.ask_all([[COUNTS[type_], "key"], ["TTL", "key"]]) == [size, 100]

        cache.put("key", b"after")
        assert (near.get("key"), caller.ask("TYPE", "key")) == (b"after", "string")
        caller.ask_all([["DEL", "key"], adding(type_, "key", range(size))])
        assert cache.delete("key")
        assert caller.ask(COUNTS[type_], "key") == 0


@each_home
def test_nor_can_grpc_get_one(cluster, caller, home):
    (key,) = cluster.keys_at(home, 1)
    caller.ask("SADD", key, "a")
    with blocking_channel(cluster.grpc_url.partition("://")[2].split(",")[0], None) as channel:
        stub = CacheStub(channel)
        for method, request in (
            (stub.Get, cache_pb2.GetRequest(key=key.encode())),
            (stub.GetMany, cache_pb2.GetManyRequest(keys=[b"other", key.encode()])),
        ):
            with pytest.raises(grpc.RpcError, match="holds a Redis set") as caught:
                method(request, timeout=30)
            assert caught.value.code() == grpc.StatusCode.FAILED_PRECONDITION


def test_inspect_and_top_name_the_type(cluster, caller):
    caller.ask(*adding("zset", "board", range(LARGE)))
    shown = json.loads(run_rjcache("inspect", "board", "--json", "--url", cluster.url).stdout)
    assert (shown["encoding"], shown["members"]) == ("zset", LARGE)
    assert "members  1,000" in run_rjcache("inspect", "board", "--url", cluster.url).stdout
    top = run_rjcache("top", "--seconds", 0.1, "--json", "--url", cluster.url)
    largest = json.loads(top.stdout)["largest"][0]
    assert (largest["key"], largest["type"], largest["size"]) == ("board", "zset", shown["size"])
    assert caller.ask("MEMORY", "USAGE", "board") == pytest.approx(shown["size"], rel=0.05)


@each_type
@each_home
def test_a_collection_at_its_limit_keeps_what_it_had(cluster, caller, type_, home):
    (key,), before = cluster.keys_at(home, 1), cluster.figure("refused_total", home)
    caller.ask_all([adding(type_, key, range(1500), 1000), ["EXPIRE", key, 100]])
    refusal = caller.ask(*adding(type_, key, range(1500, 2500), 1000))
    assert isinstance(refusal, Error)
    assert "limit of 2 MiB, and was not changed" in refusal and "--max-value" in refusal
    assert caller.ask(COUNTS[type_], key) == 1500
    assert 0 < caller.ask("TTL", key) <= 100
    assert cluster.figure("refused_total", home) > before
    assert not isinstance(caller.ask(*adding(type_, key, [2500])), Error)


@each_type
@each_size
def test_a_script_that_is_stopped_leaves_the_collection_as_it_was(caller, type_, size):
    caller.ask(*adding(type_, "key", range(size)))
    script = "redis.call(ARGV[1], KEYS[1], unpack(ARGV, 2)); redis.call('GET', 'undeclared')"
    command, _, *more = adding(type_, "key", range(size, size + 200))
    assert "nothing was changed" in caller.ask("EVAL", script, 1, "key", command, *more)
    assert caller.ask(COUNTS[type_], "key") == size


@each_home
def test_a_write_whose_reply_is_large_is_applied_once(cluster, caller, home):
    (key,), elements = cluster.keys_at(home, 1), [b"%0100d" % number for number in range(6000)]
    caller.ask("RPUSH", key, *elements)
    pop = ["LPOP", key, 1000]
    replies = caller.ask_all(
        [pop, pop, ["MULTI"], pop, ["LLEN", key], pop, ["EXEC"], ["LLEN", key]]
    )
    assert replies[:2] == [elements[:1000], elements[1000:2000]]
    assert replies[-2:] == [[elements[2000:3000], 3000, elements[3000:4000]], 2000]


@each_home
def test_a_reply_past_the_limit_is_an_error_and_is_never_built(cluster, caller, home):
    (key,), grown = cluster.keys_at(home, 1), cluster.watch_memory()
    caller.ask("HSET", key, "field", bytes(MIB))
    for command in (["HMGET", key, *["field"] * 5000], ["HRANDFIELD", key, -5000, "WITHVALUES"]):
        assert "the reply is over the limit" in caller.ask(*command)
    assert "at most" in caller.ask("HRANDFIELD", key, -(2**40))
    assert grown() < 100 * MIB


def test_work_on_too_many_members_at_once_is_refused_and_changes_nothing(keep):
    caller = keep(keep(RedisCluster(1)).caller())
    for start in range(0, 270_000, 30_000):
        numbers = range(start, start + 30_000)
        caller.ask("RPUSH", "list", *[0] * len(numbers))
        caller.ask("ZADD", "zset", *[word for number in numbers for word in (0, number)])
    for line in (
        "SORT list LIMIT 0 1",
        "LPOS list 0 COUNT 0",
        "ZRANDMEMBER zset 140000",
        "ZREMRANGEBYRANK zset 0 135000",
    ):
        assert "at most 131,072 members" in caller.ask(*line.split())
    assert caller.ask_all([["LPOS", "list", 0, "RANK", 131_072], ["LREM", "list", 0, 0]]) == [
        131_071,
        270_000,
    ]
    assert caller.ask("ZREMRANGEBYRANK", "zset", 5, -1) == 269_995


def test_a_script_may_change_a_collection_that_it_could_not_read_whole(caller):
    caller.ask(*adding("list", "key", range(100_000)))
    script = "redis.call('LPOP', KEYS[1]); return redis.call(ARGV[1], KEYS[1], unpack(ARGV, 2))"
    assert caller.ask("EVAL", script, 1, "key", "LINDEX", 0) == b"1"
    assert "nothing was changed" in caller.ask("EVAL", script, 1, "key", "LRANGE", 0, -1)
    assert caller.ask("LLEN", "key") == 99_999


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("SINTER a", "across keys"),
        ("LMOVE a b LEFT LEFT", "across keys"),
        ("ZUNIONSTORE a 1 b", "across keys"),
        ("SORT a STORE b", "across keys"),
        ("BLPOP a 0", "no command that blocks"),
        ("GEOADD a 0 0 b", "no geo"),
        ("PFADD a b", "no HyperLogLog"),
    ],
)
def test_what_a_cache_lacks_is_refused_with_the_reason(caller, line, reason):
    assert reason in caller.ask(*line.split())


def test_no_member_is_lost_or_popped_twice_in_a_crowd(cluster, caller):
    def work(number):
        with cluster.caller(cluster.node_ids[number % 2]) as own:
            own.ask_all([["SADD", "key", f"{number}:{each}"] for each in range(40)])
            return own.ask_all([["SPOP", "key"]] * 20)

    with ThreadPoolExecutor(50) as pool:
        popped = [member for some in pool.map(work, range(50)) for member in some]
    everything = [b"%d:%d" % (number, each) for number in range(50) for each in range(40)]
    assert sorted(popped + caller.ask("SMEMBERS", "key")) == sorted(everything)


def test_a_collection_on_a_dead_node_is_an_error_and_never_empty(keep):
    with RedisCluster(2) as cluster:
        (key,), caller = cluster.keys_at("node-1", 1), keep(cluster.caller())
        caller.ask("SADD", key, "a")
        cluster.kill("node-1")
        wait_until(lambda: caller.ask("GET", key) is None, what="a plain read to miss")
        for line in ("SMEMBERS", "SCARD", "HGETALL", "SSCAN 0", "LRANGE 0 -1", "ZSCORE a"):
            name, *rest = line.split()
            assert "could not be read" in caller.ask(name, key, *rest)
