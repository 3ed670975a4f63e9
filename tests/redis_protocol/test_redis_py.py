"""redis-py, as it comes."""

import asyncio

import pytest
import redis
import redis.asyncio

from tests.daemons.security.secured import TOKEN, WRONG_TOKEN

pytestmark = pytest.mark.cluster

VALUES = {b"key:%d" % number: b"\xff\r\n%d" % number for number in range(150)}


@pytest.fixture(params=["", "?protocol=2", "?protocol=3"], ids=["default", "resp2", "resp3"])
def query(request):
    return request.param


@pytest.fixture
def client(url, query):
    with redis.from_url(url + query) as connected:
        yield connected


def test_values_counters_and_expiry(client):
    assert client.get("greeting") is None
    assert client.set("greeting", "héllo", ex=1000) is True
    assert client.set("greeting", "other", nx=True) is None
    assert client.set("greeting", "hi", keepttl=True, get=True) == "héllo".encode()
    assert 800 < client.ttl("greeting") <= 1000
    assert client.getex("greeting", persist=True) == b"hi"
    assert client.ttl("greeting") == -1
    assert [client.incr("n"), client.decr("n", 3), client.incrbyfloat("n", 0.5)] == [1, -2, -1.5]
    with pytest.raises(redis.ResponseError, match="not an integer"):
        client.incr("greeting")
    assert client.delete("greeting", "n", "absent") == 2


def test_info_has_what_redis_py_s_own_tests_read(client):
    info = client.info()
    assert (info["redis_version"], info["arch_bits"], info["cluster_enabled"]) == ("7.0.0", 64, 0)


def test_batches_and_scans_reach_every_node(client):
    assert client.mset(VALUES) is True
    assert client.mget([*VALUES, "absent"]) == [*VALUES.values(), None]
    assert client.dbsize() == len(VALUES)
    assert sorted(client.scan_iter()) == sorted(client.keys()) == sorted(VALUES)
    assert set(client.scan_iter("key:2?", count=3)) == {b"key:%d" % n for n in range(20, 30)}


@pytest.mark.parametrize("transaction", [True, False])
def test_a_pipeline_keeps_its_order_and_goes_on_after_an_error(client, transaction):
    pipeline = client.pipeline(transaction)
    for key in VALUES:
        pipeline.set(key, 1).incr(key).append(key, "x").incr(key).getdel(key).get(key)
    replies = pipeline.execute(raise_on_error=False)
    replies = [type(reply) if isinstance(reply, Exception) else reply for reply in replies]
    assert replies == [True, 2, 2, redis.ResponseError, b"2x", None] * len(VALUES)
    # A node stops reading while it works through so much, and must start again.
    assert client.dbsize() == 0


@pytest.mark.parametrize("transaction", [True, False])
def test_asyncio(url, query, transaction):
    async def use():
        async with redis.asyncio.from_url(url + query) as client:
            counts = await asyncio.gather(*(client.incr("n") for _ in range(20)))
            assert sorted(counts) == list(range(1, 21))
            assert await client.getdel("n") == b"20"
            pipeline = client.pipeline(transaction)
            for key, value in VALUES.items():
                pipeline.get(key).set(key, value, ex=1000).get(key)
            expected = [reply for value in VALUES.values() for reply in (None, True, value)]
            assert await pipeline.execute() == expected
            assert sorted([key async for key in client.scan_iter()]) == sorted(VALUES)

    asyncio.run(use())


def test_the_url_chooses_a_database_and_a_name(client, url):
    with redis.from_url(f"{url}/3?client_name=web") as third:
        third.set("where", 3)
        assert client.get("where") is None
        client.flushdb()
        assert third.get("where") == b"3"
        assert third.client_getname() == "web"


def test_a_refusal_names_its_command_and_leaves_the_client_usable(client):
    with pytest.raises(redis.ResponseError, match="unknown command 'XADD'"):
        client.pipeline().set("first", 1).xadd("stream", {"field": 1}).execute()
    assert client.exists("first") == 0


def test_a_transaction_runs_again_if_its_key_has_changed(client):
    seen = []

    def double(pipeline):
        seen.append(int(pipeline.get("n")))
        if len(seen) == 1:
            client.set("n", 5)
        pipeline.multi()
        pipeline.set("n", 2 * seen[-1]).get("n")

    client.set("n", 1)
    assert client.transaction(double, "n") == [True, b"10"]
    assert seen == [1, 5]


@pytest.mark.parametrize("user", ["", "default"])
def test_the_token_is_the_password_in_the_url(guarded_address, query, user):
    with redis.from_url(f"redis://{user}:{TOKEN}@{guarded_address}{query}") as client:
        client.mset(VALUES)
        assert client.mget(VALUES) == list(VALUES.values())


@pytest.mark.parametrize("credentials", ["", f":{WRONG_TOKEN}@"], ids=["none", "wrong"])
def test_without_the_token_it_raises_its_authentication_error(guarded_address, query, credentials):
    client = redis.from_url(f"redis://{credentials}{guarded_address}{query}")
    with client, pytest.raises(redis.AuthenticationError):
        client.get("key")
