import pytest

from rjcache import Location, Versioned
from tests.support.awaited import keys_by_home
from tests.support.values import CompressedJson

pytestmark = pytest.mark.cluster


LARGEST, SMALLEST = 2**63 - 1, -(2**63)


def test_get_returns_the_latest_put_of_any_client(cache, connect):
    other = connect()
    assert cache.get("key") is None
    assert cache.get("key", "fallback") == "fallback"
    assert cache.put("key", "first") is None
    assert other.get("key", default="fallback") == "first"
    other.put("key", "second")
    assert cache.get("key") == "second"


def test_delete_says_whether_the_key_was_there(cache):
    cache.put("key", None)
    assert cache.delete("key") is True
    assert cache.delete("key") is False
    assert cache.get("key", "absent") == "absent"


def test_add_stores_only_if_absent(cache):
    assert cache.add("key", None) is True
    assert cache.add("key", "second") is False
    assert cache.get("key", "absent") is None
    cache.delete("key")
    assert cache.add("key", "third") is True
    assert cache.get("key") == "third"


def test_replace_stores_only_at_the_same_version(cache, connect):
    assert cache.get_versioned("key") is None
    cache.put("key", ["first"])
    first = cache.get_versioned("key")
    assert first == Versioned(["first"], first.version) == cache.get_versioned("key")
    assert connect().replace("key", "second", first.version) is True
    assert cache.replace("key", "third", first.version) is False
    assert cache.get("key") == "second"


def test_replace_does_not_bring_back_a_deleted_key(cache):
    cache.put("key", "first")
    version = cache.get_versioned("key").version
    cache.delete("key")
    assert cache.replace("key", "second", version) is False
    assert cache.get("key") is None


def test_every_write_makes_a_new_version_even_of_the_same_value(cache):
    writes = [
        lambda: cache.put("key", 1),
        lambda: cache.put_many({"key": 1}),
        lambda: (cache.delete("key"), cache.add("key", 1)),
        lambda: (cache.clear(), cache.put("key", 1)),
        lambda: (cache.incr("key"), cache.incr("key", -1)),
        lambda: cache.replace("key", 1, versions[-1]),
    ]
    versions = []
    for write in writes:
        write()
        value, version = cache.get_versioned("key")
        assert value == 1
        assert version not in versions
        versions.append(version)


def test_incr_starts_a_missing_key_from_initial(cache):
    assert cache.incr("plain") == 1
    assert cache.incr("key", 5, initial=10) == 15
    assert cache.incr("key", -20, initial=1000) == -5
    assert cache.incr("key", 0) == cache.get("key") == -5


def test_incr_without_initial_needs_the_key(cache):
    with pytest.raises(KeyError):
        cache.incr("key", initial=None)
    assert cache.get("key") is None
    cache.put("key", 0)
    assert cache.incr("key", initial=None) == 1


def test_incr_works_under_every_serializer(connect):
    for serializer in (None, "pickle", CompressedJson()):
        cache = connect(serializer=serializer)
        cache.put("key", 41)
        assert cache.incr("key") == cache.get("key") == 42


def test_incr_leaves_other_types_alone(cache):
    for value in ("1", b"1", 1.0, True, None, [1]):
        cache.put("key", value)
        with pytest.raises(TypeError):
            cache.incr("key")
        assert repr(cache.get("key", "absent")) == repr(value)


def test_incr_refuses_to_overflow(cache):
    for edge, step in ((LARGEST, 1), (SMALLEST, -1)):
        cache.put("key", edge - step)
        assert cache.incr("key", step) == edge
        with pytest.raises(OverflowError):
            cache.incr("key", step)
        assert cache.get("key") == edge
    for delta, initial in ((1, LARGEST), (2**64, 0), (0, 2**64)):
        with pytest.raises(OverflowError):
            cache.incr("missing", delta, initial=initial)
    assert cache.get("missing") is None


def test_incr_takes_only_integers(cache):
    for arguments in ({"delta": 1.5}, {"delta": "1"}, {"initial": 1.5}):
        with pytest.raises(TypeError):
            cache.incr("key", **arguments)
    assert cache.get("key") is None


def test_namespaces_are_apart_and_clear_empties_only_its_own(cache, connect, namespace):
    longer = connect(namespace=f"{namespace}:")
    keys = [f"key-{number}" for number in range(40)]
    cache.put_many({f":{key}": "short" for key in keys})
    assert longer.get_many(keys) == {}
    longer.put_many(dict.fromkeys(keys, "long"))
    cache.clear()
    assert cache.get_many(f":{key}" for key in keys) == {}
    assert longer.get_many(keys) == dict.fromkeys(keys, "long")
    assert cache.add(":key-0", "again") is True
    assert cache.get(":key-0") == "again"


def test_clearing_the_default_namespace_spares_the_others(cache, connect):
    default = connect(namespace="")
    default.put("key", "default")
    cache.put("key", "named")
    default.clear()
    assert (default.get("key"), cache.get("key")) == (None, "named")


def test_locate_names_the_home_and_the_holder(cache, cluster):
    home, holder = cache.locate("key")
    assert holder is None
    cache.put("key", "value")
    assert cache.locate("key") == Location(home=home, holder=home)
    assert set(keys_by_home(cache, 60)) == set(cluster.node_ids)


def test_status_is_as_of_the_call(cache, cluster):
    home = cache.locate("key").home
    before = cache.status()
    cache.put("key", bytes(1000))
    cache.get("key")
    after = cache.status()
    assert after.epoch == before.epoch > 0
    assert sorted(node.id for node in after.nodes) == sorted(cluster.node_ids)
    assert all(node.state and node.full is False for node in after.nodes)
    assert all(node.address.startswith("127.0.0.1:") for node in after.nodes)
    served = {node.id: node.requests for node in before.nodes}
    for node in after.nodes:
        assert node.requests - served[node.id] == (2 if node.id == home else 0)
    (held,) = (node for node in after.nodes if node.id == home)
    assert held.items >= 1
    assert held.bytes >= 1000
