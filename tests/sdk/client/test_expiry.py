import math
import time
from datetime import timedelta

import pytest

from tests.support import wait_until

pytestmark = pytest.mark.cluster


DAY = 86_400
SHORT = 0.2


def write_every_way(cache, label, **ttl):
    """Store one key through each method that takes a TTL, and return the keys."""
    keys = [f"{label}-{method}" for method in ("put", "put_many", "add", "replace", "incr")]
    cache.put(keys[0], 1, **ttl)
    cache.put_many({keys[1]: 1}, **ttl)
    cache.add(keys[2], 1, **ttl)
    cache.put(keys[3], 0, ttl=600)
    assert cache.replace(keys[3], 1, cache.get_versioned(keys[3]).version, **ttl)
    assert cache.incr(keys[4], **ttl) == 1
    return keys


def test_a_ttl_is_relative_and_never_for_ever_or_at_once(cache):
    lasting = []
    for ttl in (31 * DAY, 3650 * DAY, timedelta(days=31), None):
        lasting += write_every_way(cache, ttl, ttl=ttl)
    brief = write_every_way(cache, "tiny", ttl=0.0004)
    brief += write_every_way(cache, "timedelta", ttl=timedelta(seconds=SHORT))
    start = time.monotonic()
    cache.put("half", 1, ttl=0.5)
    stored = time.monotonic()

    def has_expired():
        asked = time.monotonic()
        found = cache.get("half")
        assert not (found and asked > stored + 0.5), "read after its expiry"
        return not found

    wait_until(has_expired)
    assert time.monotonic() - start >= 0.5
    assert cache.get_many(brief + lasting) == dict.fromkeys(lasting, 1)


def test_default_ttl_applies_only_where_ttl_is_left_out(connect):
    cache = connect(default_ttl=SHORT)
    lasting = write_every_way(cache, "none", ttl=None) + write_every_way(cache, "long", ttl=600)
    brief = write_every_way(cache, "default")
    wait_until(lambda: not cache.get_many(brief))
    assert cache.get_many(lasting) == dict.fromkeys(lasting, 1)


def test_a_ttl_of_zero_or_less_leaves_the_key_absent(cache):
    for ttl in (0, -5, timedelta(0), timedelta(seconds=-5)):
        cache.put_many({"put": "old", "put_many": "old", "touch": "old"})
        cache.put("put", "new", ttl=ttl)
        cache.put_many({"put_many": "new"}, ttl=ttl)
        assert cache.touch("touch", ttl) is True
        keys = write_every_way(cache, "fresh", ttl=ttl)
        assert cache.get_many(["put", "put_many", "touch", *keys]) == {}


def test_a_bad_ttl_changes_nothing(cache):
    cache.put("key", 1)
    before = cache.get_versioned("key")
    for ttl, error in ((math.nan, ValueError), ("60", TypeError)):
        for method, *arguments in (
            (cache.put, "key", 2),
            (cache.put_many, {"key": 2}),
            (cache.add, "key", 2),
            (cache.replace, "key", 2, before.version),
            (cache.incr, "key"),
            (cache.touch, "key"),
        ):
            with pytest.raises(error):
                method(*arguments, ttl=ttl)
    assert cache.get_versioned("key") == before


def test_put_and_touch_reset_the_ttl_but_incr_and_a_refused_add_do_not(cache):
    cache.put_many({"counter": 0, "added": 1, "shortened": 1})
    cache.incr("counter", ttl=SHORT)
    cache.add("added", 2, ttl=SHORT)
    cache.put_many({"rewritten": 0, "extended": 1, "unlimited": 1, "brief": 0}, ttl=1)
    cache.put("rewritten", 1)
    assert cache.touch("extended", 600) is True
    assert cache.touch("unlimited", None) is True
    assert cache.incr("brief", ttl=600, initial=None) == 1
    assert cache.touch("shortened", 1) is True
    wait_until(lambda: not cache.get_many(["shortened", "brief"]))
    lasting = ["counter", "added", "rewritten", "extended", "unlimited"]
    assert cache.get_many(lasting) == dict.fromkeys(lasting, 1)


def test_an_expired_key_is_absent_for_every_method(cache):
    cache.put_many(dict.fromkeys(["touch", "delete", "add", "incr", "locate"], 7), ttl=0.01)
    cache.put("last", 7, ttl=0.01)
    wait_until(lambda: cache.get("last") is None)
    assert cache.touch("touch", 600) is False
    assert cache.get("touch") is None
    assert cache.delete("delete") is False
    assert cache.add("add", 1) is True
    assert cache.incr("incr") == 1
    assert cache.locate("locate").holder is None
