"""`delete_prefix`, `scan` and `inspect`."""

import pytest

from rjcache import EntryInfo, KeyTooLarge
from tests.support import wait_until

pytestmark = pytest.mark.cluster


def test_a_prefix_goes_from_its_namespace_alone_and_later_writes_stay(cache, connect, namespace):
    other = connect(namespace=namespace + "user:")
    doomed = {f"user:4:{number}": number for number in range(50)} | {
        "user:4:": 1,
        b"user:4:\xff": 1,
    }
    spared = {"user:4": 1, "user:42:0": 1, "a user:4:": 1}
    for each in (cache, other):
        each.put_many(doomed | spared)
    assert cache.delete_prefix("user:4:") is None
    cache.put("user:4:1", "later")
    assert cache.get_many(doomed | spared) == spared | {"user:4:1": "later"}
    assert other.get_many(doomed | spared) == doomed | spared


def test_a_scan_meets_each_key_that_counts_once(cache):
    keys = [*(f"key:{number}" for number in range(3000)), "é\n", b"\xff", "x" * 4096]
    cache.put_many(dict.fromkeys([*keys, "deleted", "under a prefix"], 1))
    cache.put("expired", 1, ttl=0.01)
    cache.delete("deleted")
    cache.delete_prefix(b"under")
    wait_until(lambda: cache.inspect("expired") is None, what="the expiry")
    assert sorted(cache.scan(), key=repr) == sorted(keys, key=repr)
    assert sorted(cache.scan("key:299")) == ["key:299", *(f"key:299{n}" for n in range(10))]
    assert list(cache.scan(b"\xc3")) == ["é\n"]
    assert list(cache.scan("absent")) == []


def test_inspect(cache):
    cache.put("text", "café", ttl=60)
    cache.put("list", [1])
    info = cache.inspect("text")
    assert 50 < info.ttl <= 60
    assert (info.size, info.encoding) == (5, "text")
    version = cache.get_versioned("list").version
    assert cache.inspect("list") == EntryInfo(ttl=None, size=2, encoding="msgpack", version=version)
    assert cache.inspect("absent") is None


def test_a_bad_prefix_is_refused_at_once_and_deletes_nothing(cache):
    cache.put("key", "value")
    for prefix, error in ((None, TypeError), ("\ud800", ValueError), ("k" * 4097, KeyTooLarge)):
        for call in (cache.delete_prefix, cache.scan):
            with pytest.raises(error):
                call(prefix)
    for empty in ("", b""):
        with pytest.raises(ValueError, match="empty"):
            cache.delete_prefix(empty)
    assert cache.get("key") == "value"
