"""CacheLib's counts of repeats, and the columns that an error offers."""

import json

import pytest

from rjcache._tools.traces import Request, TraceError

CACHELIB = "key,op,size,op_count\n"


def wide_log(**last):
    """One JSON object of 60 fields, with these at its end."""
    filler = {f"upstream_header_{number}": "x" for number in range(60 - len(last))}
    return json.dumps(filler | last)


def test_a_row_is_as_many_requests_as_its_op_count(read):
    requests = read(f"{CACHELIB}a,GET,10,7\nb,SET,20,1\nc,GET,30,\n")
    assert requests == [*[Request(b"a", 10)] * 7, Request(b"b", 20), Request(b"c", 30)]
    assert "repeats from 'op_count'" in read.kinds[0]


@pytest.mark.parametrize("count", ["1200", '"1,200"', "1200.0", "1.2E+03"])
def test_an_op_count_may_be_spelled_as_a_size_may(read, count):
    assert len(read(f"{CACHELIB}a,GET,10,{count}\n")) == 1200


def test_a_row_with_an_op_count_of_0_is_passed_over_with_a_note(read):
    assert read(f"{CACHELIB}a,GET,10,0\nb,GET,10,1\n") == [Request(b"b", 10)]
    (note,) = read.notes
    assert "1 in all, from line 2" in note


@pytest.mark.parametrize("count", ["many", "-1", "1.5", str(2**32)])
def test_a_bad_op_count_is_named(read, count):
    with pytest.raises(TraceError, match=f"line 2 has the op_count '{count}'"):
        read(f"{CACHELIB}a,GET,10,{count}\n")


def test_an_op_count_that_is_chosen_as_another_column_repeats_nothing(read):
    assert read(f"{CACHELIB}a,GET,10,7\n", size_column="op_count") == [Request(b"a", 7)]


@pytest.mark.parametrize(
    ("needed", "layout"),
    [
        ("ClientRequestURI", {}),
        ("http.target", {}),
        ("item_id", {}),
        ("sku_number", {"key_column": "sku_numbr"}),
        ("EdgeResponseBytes", {"key_column": "upstream_header_1", "size_column": "size"}),
    ],
)
def test_the_likely_fields_of_a_wide_log_are_offered_first(read, needed, layout):
    with pytest.raises(TraceError, match=f"choose among '{needed}', .* and 40 more with --"):
        read(wide_log(**{needed: "1"}), **layout)


def test_a_key_is_likelier_than_many_ids(read):
    ids = {f"span_{number}_id": "1" for number in range(30)}
    with pytest.raises(TraceError, match="choose among 'lookup_key', 'span_0_id'"):
        read(wide_log(**ids, lookup_key="a"))
