"""Django's `ignore_failed_sets`."""

import asyncio
import contextlib
import pickle

import pytest
from django.core.exceptions import ImproperlyConfigured

from rjcache import Client, Unavailable, ValueTooLarge
from rjcache._net import clocks
from rjcache.testing import LocalCluster
from rjcache.testing._ports import Ports
from tests.sdk.frameworks.serving import serving
from tests.sdk.frameworks.test_django import Unpicklable, handler

pytestmark = pytest.mark.cluster

TOO_LARGE = 17 * 2**20
GUNICORN = "gunicorn --bind fd://{fd} --no-control-socket tests.sdk.frameworks.paged_site"


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(1) as running:
        yield running


@pytest.fixture
def dead_url():
    with contextlib.closing(Ports()) as ports:
        yield f"rjcache://{ports.reserve()}"


@pytest.fixture(params=["plain", "async"])
def call(request):
    """Calls a backend's method, or its async form."""
    if request.param == "plain":
        return lambda cache, method, *args: getattr(cache, method)(*args)
    return lambda cache, method, *args: asyncio.run(getattr(cache, f"a{method}")(*args))


@pytest.fixture
def backend(namespace):
    def make(url, timeout, ignore_failed_sets=True):
        options = {"timeout": timeout, "ignore_failed_sets": ignore_failed_sets}
        return handler(url, OPTIONS={"namespace": namespace, **options})["default"]

    return make


def dropped(caplog):
    return [message for message in caplog.messages if "not cached" in message]


def test_a_site_gives_its_pages_while_a_node_is_dead():
    # The lease outlasts the test, so the dead node stays in the ring.
    with LocalCluster(2, lease_ttl=120) as cluster, serving(GUNICORN, cluster) as request:
        assert request("/ignoring/0", timeout=60) == ""
        cluster.kill(cluster.node_ids[0])
        # Three pages in four have one of their two keys on the dead node.
        with pytest.raises(AssertionError, match="500"):
            for size in range(1, 20):
                request(f"/raising/{size}")
        assert [len(request(f"/ignoring/{size}")) for size in range(1, 11)] == [*range(1, 11)]


def test_a_site_gives_a_page_that_is_too_large_to_cache(cluster):
    with serving(GUNICORN, cluster) as request:
        assert len(request(f"/ignoring/{TOO_LARGE}", timeout=60)) == TOO_LARGE
        with pytest.raises(AssertionError, match="500"):
            request(f"/raising/{TOO_LARGE}", timeout=60)


def test_sets_that_fail_are_counted_and_logged_once_a_minute(
    backend, dead_url, call, caplog, monkeypatch
):
    cache = backend(dead_url, 0.05)
    assert call(cache, "set", "key", 1) is None
    assert call(cache, "add", "key", 1) is False
    assert call(cache, "touch", "key") is False
    assert call(cache, "set_many", {"a": 1, 2: 2}) == ["a", 2]
    assert call(cache, "get_or_set", "key", "computed") == "computed"
    assert cache._client.counters.failed_writes == 5
    assert len(dropped(caplog)) == 1

    now = clocks.now
    monkeypatch.setattr(clocks, "now", lambda: now() + 61)
    call(cache, "set", "key", 1)
    assert "6 so far" in dropped(caplog)[1]


def test_values_that_are_too_large_are_counted_and_logged_once(backend, cluster, call, caplog):
    cache, large = backend(cluster.url, 20), bytes(TOO_LARGE)
    cache.set("key", "old")
    assert call(cache, "set", "key", large) is None
    assert "key" not in cache
    assert call(cache, "add", "key", large) is False
    assert call(cache, "set_many", {"key": large, "small": 1}) == ["key"]
    assert call(cache, "get_or_set", "key", large) == large
    assert cache._client.counters.failed_writes == 4
    [message] = caplog.messages
    assert "too large" in message


def test_sets_that_work_answer_as_ever(backend, cluster, call, caplog):
    cache = backend(cluster.url, 20)
    assert [call(cache, "add", "key", 1), call(cache, "add", "key", 2)] == [True, False]
    assert [call(cache, "touch", "key"), call(cache, "touch", "absent")] == [True, False]
    assert (cache._client.counters.failed_writes, caplog.messages) == (0, [])


def test_set_many_returns_keys_that_failed_for_either_cause(backend, namespace):
    with LocalCluster(2, lease_ttl=120) as cluster, Client(cluster.url, namespace=namespace) as own:
        cache = backend(cluster.url, 2)
        by_home = {own.locate(cache.make_key(key)).home: key for key in range(40)}
        lost, large = (by_home[node] for node in cluster.node_ids)
        cluster.kill(cluster.node_ids[0])
        assert set(cache.set_many({lost: 1, large: bytes(TOO_LARGE)})) == {lost, large}
        assert cache._client.counters.failed_writes == 2


def test_deletes_counters_and_mistakes_still_raise(backend, dead_url, call):
    cache = backend(dead_url, 0.05)
    for method, *args in [
        ("delete", "key"),
        ("delete_many", ["key"]),
        ("delete_prefix", "key"),
        ("clear",),
        ("incr", "key"),
        ("decr", "key"),
    ]:
        with pytest.raises(Unavailable):
            call(cache, method, *args)
    with pytest.raises(pickle.PicklingError):
        call(cache, "set", "key", Unpicklable())


def test_an_alias_without_the_option_raises_though_it_shares_the_client(backend, cluster):
    ignoring, raising = backend(cluster.url, 20), backend(cluster.url, 20, False)
    assert ignoring._client is raising._client
    with pytest.raises(ValueTooLarge):
        raising.set("key", bytes(TOO_LARGE))


def test_the_option_is_true_or_false(backend, dead_url):
    with pytest.raises(ImproperlyConfigured, match="ignore_failed_sets must be True or False"):
        backend(dead_url, 1, "False")
