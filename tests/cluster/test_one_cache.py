"""Redis clients share their entries with the SDK and the gRPC service, wherever a value is held."""

import grpc
import pytest
import redis

from rjcache._core.limits import DEFAULT_MAX_VALUE, max_frame
from rjcache._net.framing import frame
from rjcache.v1 import cache_pb2, cache_pb2_grpc
from rjcache.v1 import node_pb2 as pb
from tests.support import wait_until
from tests.support.clusters import KEYS, LONG_LEASE_TTL, PATIENCE, Cluster, connect, on_the_wire
from tests.support.near import hold, read
from tests.support.wire import Wire

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def cluster():
    with Cluster(3, lease_ttl=LONG_LEASE_TTL) as running:
        yield running


@pytest.fixture
def sdk(cluster):
    with connect(cluster.url) as client:
        client.clear()
        yield client


@pytest.fixture
def other(cluster):
    with redis.Redis.from_url(cluster.redis_url) as client:
        yield client


@pytest.mark.parametrize(
    ("value", "seen"), [(b"\xff\x00", b"\xff\x00"), ("naïve", "naïve".encode()), (-7, b"-7")]
)
def test_what_the_sdk_writes_is_read_over_redis(sdk, other, value, seen):
    sdk.put_many(dict.fromkeys(KEYS, value), ttl=1000)
    assert other.mget(KEYS) == [other.get(key) for key in KEYS] == [seen] * len(KEYS)
    assert 900 < other.ttl(KEYS[0]) <= 1000


def test_what_redis_clients_write_is_bytes_to_the_sdk_and_to_grpc(cluster, sdk, other):
    for key in KEYS:
        other.set(key, "naïve")
    assert sdk.get_many(KEYS) == dict.fromkeys(KEYS, "naïve".encode())
    with grpc.insecure_channel(cluster.addresses("node-1").grpc) as channel:
        stub = cache_pb2_grpc.CacheStub(channel)
        assert stub.Get(cache_pb2.GetRequest(key=KEYS[0].encode())).value == "naïve".encode()
        stub.Put(cache_pb2.PutRequest(key=b"n", value=b"41", encoding=cache_pb2.ENCODING_INTEGER))
    assert other.incr("n") == 42


def test_incr_keeps_the_type_that_the_sdk_sees(sdk, other):
    sdk.put_many({"integer": 1, "text": "1", "bytes": b"1"})
    assert [other.incr(key) for key in ("integer", "text", "bytes", "new")] == [2, 2, 2, 1]
    assert [sdk.get(key) for key in ("integer", "text", "bytes", "new")] == [2, "2", b"2", 1]
    assert sdk.incr("new") == 2
    with pytest.raises(TypeError, match="not an integer"):
        sdk.incr("bytes")


def test_databases_are_namespaces_and_flushall_clears_no_other(cluster, sdk, other):
    with (
        connect(cluster.url, namespace="15") as last,
        connect(cluster.url, namespace="16") as beyond,
        redis.Redis.from_url(f"{cluster.redis_url}/15") as selected,
    ):
        for number, client in enumerate((sdk, last, beyond)):
            client.put("key", number)
        assert (other.get("key"), selected.get("key")) == (b"0", b"1")
        other.flushall()
        assert [client.get("key") for client in (sdk, last, beyond)] == [None, None, 2]


def test_an_append_that_its_home_could_not_read_is_refused_for_its_size(sdk, other):
    key = next(key for key in KEYS if sdk.locate(key).home != "node-0")
    with pytest.raises(redis.ResponseError, match="over its node's limit"):
        other.append(key, bytes(max_frame(DEFAULT_MAX_VALUE)))


def test_slow_keys_are_deferred_and_each_is_applied_once(cluster, sdk, other):
    key = next(key for key in KEYS if sdk.locate(key).home == "node-1")
    sdk.put(key, bytes(2**23))
    write = pb.Write(edit=pb.EDIT_APPEND, value=b"x")
    with Wire(cluster.addresses("node-1").direct) as wire:
        request = wire.request(pb.OP_EDIT, keys=[on_the_wire(key)] * 512, writes=[write] * 512)
        outcomes = [result.outcome for result in wire.ask(request).results]
    done = outcomes.count(pb.OUTCOME_DONE)
    assert 0 < done < 512
    assert outcomes[done:] == [pb.OUTCOME_DEFERRED] * (512 - done)
    assert (other.strlen(key), other.exists(*[key] * 512)) == (2**23 + done, 512)

    pipeline = other.pipeline(transaction=False)
    for name in KEYS * 2:
        pipeline.execute_command("INCRBYFLOAT", f"float {name}", "1e4900")
    pipeline.execute()
    assert {value[:3] for value in other.mget([f"float {name}" for name in KEYS])} <= {
        b"200",
        b"199",
    }


@pytest.mark.parametrize(
    ("command", "left"),
    [("SET", None), ("SET XX", None), ("GETSET", None), ("SET NX", b"old"), ("APPEND", b"old")],
)
def test_a_value_over_the_limit_removes_only_what_it_would_have_replaced(other, command, left):
    name, *options = command.split()
    other.set("key", "old")
    with pytest.raises(redis.ResponseError, match="--max-value"):
        other.execute_command(name, "key", bytes(DEFAULT_MAX_VALUE + 1), *options)
    assert other.get("key") == left


WRITES = {
    "SET key 2": b"2",
    "SET key 2 XX GET": b"2",
    "SETEX key 1000 2": b"2",
    "MSET key 2 other 3": b"2",
    "INCR key": b"2",
    "INCRBYFLOAT key 0.5": b"1.5",
    "APPEND key 0": b"10",
    "GETDEL key": None,
    "DEL key": None,
    "EXPIRE key -1": None,
    "EXPIRE key -1 LT": None,
    "FLUSHDB ASYNC": None,
}


@pytest.mark.parametrize("command", WRITES)
def test_a_write_recalls_near_copies(cluster, sdk, other, command):
    # The node that takes the command, and then one that it forwards to.
    at_home = next(key for key in KEYS if sdk.locate(key).home == "node-0")
    elsewhere = next(key for key in KEYS if sdk.locate(key).home != "node-0")
    with connect(cluster.url, near_cache="1MiB") as near:
        for key in (at_home, elsewhere):
            sdk.put(key, b"1")
            hold(near, key)
            other.execute_command(*command.replace("key", key).split())
            assert read(near, key)[0] == WRITES[command]


def test_every_command_finds_a_value_that_has_spilled():
    with (
        Cluster(3, max_items=100, lease_ttl=LONG_LEASE_TTL) as cluster,
        connect(cluster.url) as sdk,
        redis.Redis.from_url(cluster.redis_url) as other,
    ):
        names = (f"key:{number}" for number in range(600))
        keys = [key for key in names if sdk.locate(key).home == "node-1"][:130]

        def spilled():
            for key in keys:
                other.set(key, "10", ex=1000)
            places = {key: sdk.locate(key) for key in keys}
            found = [key for key, place in places.items() if place.holder not in (None, place.home)]
            return len(found) >= 9 and found

        a, b, c, d, e, f, g, h, unread, *_ = wait_until(spilled, PATIENCE, "values to spill")
        assert (other.strlen(a), other.type(a), other.append(a, "0")) == (2, b"string", 3)
        assert (other.incr(b), other.incrbyfloat(c, 0.5)) == (11, 10.5)
        assert other.set(d, "new", keepttl=True, get=True) == b"10"
        assert (other.getdel(e), other.getex(f, persist=True)) == (b"10", b"10")
        assert (other.expire(g, 5000, gt=True), other.expire(h, 0, nx=True)) == (True, False)
        assert other.set(h, "new", nx=True, get=True) == b"10"
        values = [b"100", b"11", b"10.5", b"new", None, b"10", b"10", b"10"]
        assert other.mget(a, b, c, d, e, f, g, h) == values
        thousands = [round(other.ttl(key), -3) for key in (a, b, c, d, g, h)]
        assert (thousands, other.ttl(f)) == ([1000, 1000, 1000, 1000, 5000, 1000], -1)

        # A write that waits for its holder must not land on a put that came after it.
        # A value that has been read may have come home, if the bound has risen meanwhile.
        holder, key = sdk.locate(unread).holder, on_the_wire(unread)
        with Wire(cluster.addresses("node-1").direct) as wire:
            first = wire.request(pb.OP_SET, keys=[key], writes=[pb.Write(value=b"1", evict=True)])
            first.timeout = PATIENCE
            then = wire.request(pb.OP_PUT, keys=[key], writes=[pb.Write(value=b"2", evict=True)])
            cluster.freeze(holder)
            wire.socket.sendall(frame(first.SerializeToString()))
            assert wire.ask(then).results[0].outcome == pb.OUTCOME_DONE
            cluster.thaw(holder)
            assert wire.receive().results[0].outcome == pb.OUTCOME_NOT_HOME
        assert other.get(unread) == b"2"
