from rjcache._core.cluster.loads import LoadTable, Pressure, should_spill
from rjcache.v1 import control_pb2 as pb
from rjcache.v1.cache_pb2 import ENCODING_BYTES, ENCODING_INTEGER
from rjcache_coordinator.core.load_table import judge


def table(*, items=(), sizes=(), limits=(1000,) * 4, epsilon=0.25, settled=True):
    loads = [
        pb.Load(
            incarnation=n, max_items=limit if items else 0, max_memory=limit if sizes else 10**9
        )
        for n, limit in enumerate(limits, start=1)
    ]
    for load, used in zip(loads, items or sizes, strict=True):
        setattr(load, "items" if items else "bytes", used)
    return LoadTable(judge(loads, epsilon, settled=settled)[1].table)


def test_a_node_is_full_from_the_bound_on():
    assert table(items=(125, 92, 92, 91)).full == {1: Pressure.ITEMS}
    assert table(items=(124, 92, 92, 92)).full == {}
    assert table(sizes=(125, 92, 92, 91)).full == {1: Pressure.BYTES}


def test_the_bound_is_not_rounded_up_by_floats():
    assert table(items=(55, 45), limits=(100, 100), epsilon=0.1).full == {1: Pressure.ITEMS}


def test_a_larger_node_has_a_larger_fair_share():
    assert table(items=(300, 100), limits=(3000, 1000)).full == {}


def test_a_nearly_empty_cluster_has_no_full_node():
    assert table(items=(49, 0, 0, 0)).full == {}


def test_only_hard_limits_count_during_a_hand_off():
    assert table(items=(1000, 900, 0, 0), settled=False).full == {1: Pressure.ITEMS}


def test_nothing_spills_in_a_nearly_full_cluster():
    crowded = table(items=(1000, 1000, 900, 900))
    assert (crowded.crowded, crowded.full) == (True, {})
    assert not table(items=(1000, 1000, 900, 899)).crowded


def test_integers_never_spill_and_small_values_only_for_items():
    assert not should_spill(Pressure.ITEMS, ENCODING_INTEGER, 1)
    assert should_spill(Pressure.ITEMS, ENCODING_BYTES, 1)
    assert not should_spill(Pressure.BYTES, ENCODING_BYTES, 1)
    assert should_spill(Pressure.BYTES, ENCODING_BYTES, 1000)
