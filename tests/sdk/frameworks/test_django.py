import asyncio
import pickle
import uuid
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import pytest
from django.core.cache import CacheHandler
from django.core.exceptions import ImproperlyConfigured

from rjcache import Client, Unavailable
from rjcache.testing import LocalCluster
from rjcache.testing._ports import Ports
from tests.support import wait_until
from tests.support.near import hold

pytestmark = pytest.mark.cluster


class Unpicklable:
    def __reduce__(self):
        raise pickle.PicklingError("not this one")


def handler(url, **settings):
    return CacheHandler(
        {"default": {"BACKEND": "rjcache.django.RJCache", "LOCATION": url, **settings}}
    )


@pytest.fixture(scope="module")
def url():
    with LocalCluster(2) as cluster:
        yield cluster.url


@pytest.fixture
def caches(url):
    return handler(url, OPTIONS={"namespace": uuid.uuid4().hex, "timeout": 10})


def test_threads_share_one_client_and_count_atomically(caches):
    caches["default"].set("count", 0)

    def count(_):
        caches["default"].incr("count")
        return caches["default"]

    with ThreadPoolExecutor(8) as pool:
        backends = {caches["default"], *pool.map(count, range(200))}
    assert len(backends) > 1
    assert len({backend._client for backend in backends}) == 1
    assert caches["default"].get("count") == 200


def test_delete_prefix_keeps_to_its_version_and_needs_keys_that_keep_their_start(caches, url):
    cache, values = caches["default"], {"user:1:a": 1, "user:1:b": 2, "user:10": 3}
    cache.set_many(values)
    cache.set_many(values, version=2)
    cache.delete_prefix("user:1:")
    assert (cache.get_many(values), cache.get_many(values, version=2)) == ({"user:10": 3}, values)
    asyncio.run(cache.adelete_prefix("user", version=2))
    assert cache.get_many(values, version=2) == {}
    with pytest.raises(ValueError, match="empty"):
        cache.delete_prefix("")
    with pytest.raises(ImproperlyConfigured, match="KEY_FUNCTION"):
        handler(url, KEY_FUNCTION=lambda key, *_: str(hash(key)))["default"].delete_prefix("user")


def test_the_plain_and_the_async_methods_share_one_near_cache(url, namespace):
    options = {"namespace": namespace, "timeout": 10}
    near = handler(url, OPTIONS=options | {"near_cache": "1MiB"})["default"]
    writer, counters = handler(url, OPTIONS=options)["default"], near._client.counters

    def an_async_read_finds_the_copy():
        hold(near._client, near.make_key("key"))
        before = counters.near_hits
        assert asyncio.run(near.aget("key")) == near.get("key") == "old"
        return counters.near_hits == before + 2

    writer.set("key", "old")
    wait_until(an_async_read_finds_the_copy)
    writer.set("key", "new")
    assert asyncio.run(near.aget("key")) == near.get("key") == "new"


def test_the_async_methods(caches):
    cache = caches["default"]

    async def use():
        await cache.aset("third", Fraction(1, 3))
        assert await cache.aget("third") == cache.get("third") == Fraction(1, 3)
        assert not await cache.aadd("third", 0)
        assert await cache.aadd("third", 0, version=2)
        assert await cache.aset_many({"count": 0, 7: None}) == []
        await asyncio.gather(*(cache.aincr("count") for _ in range(50)))
        assert await cache.aget_many(["count", 7, "absent"]) == {"count": 50, 7: None}
        assert await cache.aget_or_set("made", lambda: [1]) == [1]
        assert await cache.aget_or_set("made", [2]) == [1]
        assert await cache.atouch("made", 0)
        assert await cache.adelete("third")
        await cache.adelete_many(["count"])
        assert cache.get_many(["made", "third", "count", 7]) == {7: None}
        await cache.aclear()
        assert not await cache.ahas_key(7)
        with pytest.raises(ValueError, match="'count' not found"):
            await cache.adecr("count")
        with pytest.raises(pickle.PicklingError):
            await cache.aset("bad", Unpicklable())

    asyncio.run(use())


def test_timeout_is_the_default_and_clear_spares_other_namespaces(url):
    cache = handler(url, TIMEOUT=1, OPTIONS={"timeout": 10})["default"]
    cache.set("lasting", 1, None)
    cache.set("brief", 1)
    wait_until(lambda: "brief" not in cache, what="the key to expire")
    assert "lasting" in cache
    with Client(url, timeout=10) as other:
        other.put("key", 1)
        cache.clear()
        assert other.get("key") == 1
    assert "lasting" not in cache


def test_with_the_cluster_down():
    ports = Ports()
    cache = handler(f"rjcache://{ports.reserve()}", OPTIONS={"timeout": 0.1})["default"]
    assert cache.get("key", "missed") == "missed"
    assert cache.get_or_set("key", lambda: "computed") == "computed"
    assert cache.set_many({"a": 1, 2: 2}) == ["a", 2]
    with pytest.raises(Unavailable):
        cache.set("key", 1)
    ports.close()


@pytest.mark.parametrize(
    ("location", "options", "cause"),
    [
        ("redis://127.0.0.1", {}, "redis"),
        (["rjcache://127.0.0.1"], {}, "one URL"),
        ("rjcache://127.0.0.1", {"pool_size": 3}, "pool_size"),
        ("rjcache://127.0.0.1", {"default_ttl": 3}, "TIMEOUT"),
    ],
)
def test_bad_settings_are_named(location, options, cause):
    with pytest.raises(ImproperlyConfigured, match=cause):
        handler(location, OPTIONS=options)["default"]
