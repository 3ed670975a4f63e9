from datetime import UTC, date, datetime
from decimal import Decimal
from fractions import Fraction
from uuid import UUID

import pytest

from rjcache import CacheError, KeyTooLarge, ValueTooLarge
from tests.support.values import CompressedJson, exactly

pytestmark = pytest.mark.cluster


MAX_VALUE = 16 * 2**20
VALUES = [
    *(None, b"", "", 0, False, [], (), {}, set(), 0.0),
    *(True, -1, 2**63, -(2**200), float("nan"), "12", b"12", "é😀", "\ud800", bytes(range(256))),
    *(datetime(2024, 1, 2, 3, tzinfo=UTC), date(2024, 1, 2), Decimal("1.50"), UUID(int=7)),
    {"list": [1, (2, {3})], (4, 5): {6: None}},
]
KEYS = [
    *(" ", "a b", "a", "A", "a\r\n", "a\0", "a\0b", "😀", "é", "e\u0301", b"\xff\xfe", b"\0"),
    *("k" * 4095, "k" * 4096, "k" * 4095 + "x", "😀" * 1024),
]


def calls_with_key(cache, key, version):
    return [
        lambda: cache.get(key),
        lambda: cache.put(key, 1),
        lambda: cache.delete(key),
        lambda: cache.get_many([key]),
        lambda: cache.put_many({key: 1}),
        lambda: cache.delete_many([key]),
        lambda: cache.add(key, 1),
        lambda: cache.get_versioned(key),
        lambda: cache.replace(key, 1, version),
        lambda: cache.incr(key),
        lambda: cache.touch(key, 60),
        lambda: cache.locate(key),
    ]


def test_every_value_is_a_hit_of_the_same_type(cache):
    for value in VALUES:
        cache.put("key", value)
        assert exactly(cache.get("key", "absent")) == exactly(value)
        assert exactly(cache.get_versioned("key").value) == exactly(value)
    batch = {str(number): value for number, value in enumerate(VALUES)}
    cache.put_many(batch)
    found = cache.get_many(batch)
    assert exactly({key: found[key] for key in batch}) == exactly(batch)


def test_a_value_that_would_not_come_back_leaves_the_old_one(cache):
    cache.put("key", "old")
    for value in (object(), [Fraction(1, 3)], memoryview(b"x")):
        with pytest.raises(TypeError):
            cache.put("key", value)
    assert cache.get("key") == "old"


def test_only_a_client_with_the_serializer_reads_its_values(cache, connect):
    for serializer, value in (("pickle", Fraction(1, 3)), (CompressedJson(), {"a": [1]})):
        writer = connect(serializer=serializer)
        writer.put("key", value)
        with pytest.raises(CacheError, match="serializer="):
            cache.get("key")
        assert writer.get("key") == value


def test_a_value_may_be_exactly_at_the_limit(cache):
    value = bytes(range(256)) * (MAX_VALUE // 256)
    cache.put("k" * 4096, value)
    intact = cache.get("k" * 4096) == value  # A failed assert would print all 16 MiB.
    assert intact
    cache.delete("k" * 4096)


def test_overwriting_with_too_large_a_value_removes_the_old_one(cache):
    huge = bytes(MAX_VALUE + 1)
    for overwrite in (
        lambda: cache.put("key", huge),
        lambda: cache.put_many({"key": huge}),
        lambda: cache.replace("key", huge, cache.get_versioned("key").version),
    ):
        cache.put("key", "old")
        with pytest.raises(ValueTooLarge, match="limit"):
            overwrite()
        assert cache.get("key") is None


def test_too_large_a_value_removes_nothing_that_it_would_not_have_replaced(cache):
    huge = bytes(MAX_VALUE + 1)
    cache.put("key", "first")
    outdated = cache.get_versioned("key").version
    cache.put("key", "second")
    with pytest.raises(ValueTooLarge):
        cache.add("key", huge)
    with pytest.raises(ValueTooLarge):
        cache.replace("key", huge, outdated)
    assert cache.get("key") == "second"


def test_keys_of_any_content_stay_distinct(cache):
    for number, key in enumerate(KEYS):
        cache.put(key, number)
    assert [cache.get(key) for key in KEYS] == list(range(len(KEYS)))


def test_a_text_key_and_its_utf8_are_one_key(cache):
    cache.put("clé", "value")
    assert cache.get("clé".encode()) == "value"
    assert cache.delete("clé".encode()) is True
    assert cache.get("clé") is None


def test_every_method_refuses_a_bad_key_even_when_not_strict(connect):
    cache = connect(strict=False)
    cache.put("k" * 4096, "kept")
    version = cache.get_versioned("k" * 4096).version
    for error, keys in (
        (KeyTooLarge, ["k" * 4097, b"k" * 4097, "😀" * 1024 + "k"]),
        (ValueError, ["", b"", "\ud800"]),
        (TypeError, [7, None, ("a",)]),
    ):
        for key in keys:
            for call in calls_with_key(cache, key, version):
                with pytest.raises(error, match="key"):
                    call()
    assert cache.get("k" * 4096) == "kept"
