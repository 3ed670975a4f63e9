import socket

import pytest

import rjcache
from rjcache import CacheError, Unavailable

pytestmark = pytest.mark.cluster


SCHEMES = ["rjcache", "rjcache+grpc", "etcd", "etcd+grpc"]
MALFORMED_URLS = [
    "127.0.0.1:7400",
    "redis://127.0.0.1",
    "rjcache://",
    "rjcache://127.0.0.1:port",
    "rjcache://127.0.0.1:65536",
    "rjcache://127.0.0.1,,127.0.0.1",
    "rjcache://[::1",
    "etcd:///cluster",
    "etcd://127.0.0.1",
    "rjcache://127.0.0.1/a/b",
]


@pytest.fixture
def dead_address():
    """Bound, so that nothing else can take it, but not listening."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{holder.getsockname()[1]}"


def url_of(cluster, scheme):
    urls = {"rjcache": cluster.url, "rjcache+grpc": cluster.grpc_url}
    return urls.get(scheme) or cluster.etcd_url.replace("etcd://", f"{scheme}://")


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_form_of_url_reaches_the_same_data(new_client, cluster, scheme):
    cache, other = new_client(url_of(cluster, scheme)), new_client(cluster.url)
    batch = {str(number): number for number in range(20)}
    cache.put_many(batch)
    assert other.get_many(batch) == batch
    other.put("key", "value")
    assert cache.get("key") == "value"


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_dead_host_in_a_url_is_passed_over(new_client, cluster, scheme, dead_address):
    cache = new_client(url_of(cluster, scheme).replace("://", f"://{dead_address},"))
    assert cache.incr("key") == 1


def test_a_url_that_names_a_cluster_reaches_that_one_or_none(new_client, url):
    assert new_client(f"{url}/default").incr("key") == 1
    with pytest.raises(Unavailable, match="belongs to the cluster 'default', not 'other'"):
        new_client(f"{url}/other").incr("key")


def test_the_url_defaults_to_the_environment(new_client, cluster, monkeypatch):
    monkeypatch.setenv("RJCACHE_URL", cluster.url)
    new_client().put("key", "value")
    monkeypatch.setenv("RJCACHE_URL", "ignored when there is an argument")
    assert new_client(cluster.url).get("key") == "value"


def test_a_client_is_a_context_manager_and_may_be_closed_twice(connect):
    with pytest.raises(ZeroDivisionError), connect() as cache:
        cache.put("key", "value")
        raise ZeroDivisionError
    cache.close()
    assert connect().get("key") == "value"


@pytest.mark.parametrize("url", MALFORMED_URLS)
def test_a_malformed_url_raises_even_when_not_strict(new_client, url):
    with pytest.raises(ValueError, match="URL"):
        new_client(url, strict=False)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_with_no_cluster_reads_miss_and_writes_raise(new_client, scheme, dead_address):
    url = f"{scheme}://{dead_address}" + ("/cluster" if scheme.startswith("etcd") else "")
    lenient = new_client(url, strict=False, timeout=0.1)
    assert lenient.get("key", "fallback") == "fallback"
    with pytest.raises(Unavailable, match=dead_address):
        lenient.put("key", "value")
    with pytest.raises(Unavailable, match=dead_address):
        new_client(url, timeout=0.1).get("key")


def test_with_no_cluster_a_batch_lists_every_key(new_client, dead_address):
    cache = new_client(f"rjcache://{dead_address}", strict=False, timeout=0.1)
    assert cache.get_many(["a", b"b"]) == {}
    with pytest.raises(Unavailable) as caught:
        cache.put_many({"a": 1, b"b": 2})
    assert caught.value.keys == ["a", b"b"]
    with pytest.raises(Unavailable):
        cache.status()


def test_an_etcd_without_that_cluster_is_named_in_the_error(new_client, cluster):
    url = cluster.etcd_url.rpartition("/")[0] + "/misspelt"
    with pytest.raises(Unavailable, match="misspelt"):
        new_client(url, timeout=0.5).get("key")


@pytest.mark.parametrize("name", ["KeyTooLarge", "ValueTooLarge", "Unavailable", "Unauthorized"])
def test_errors_share_a_base(name):
    assert issubclass(getattr(rjcache, name), CacheError)
