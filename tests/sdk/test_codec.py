import collections.abc
import decimal
import enum
import importlib.resources
import json
import math
import pickle
import random
import struct
import tracemalloc
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from uuid import UUID
from zoneinfo import ZoneInfo

import dateutil.tz
import pytest
import pytz

from rjcache._codec import Codec
from rjcache._codec.packing import MAX_DEPTH
from rjcache._errors import CacheError
from tests.support.values import CompressedJson, exactly

# Spelled out, since the numbers are part of the stored format.
BYTES, TEXT, INTEGER, MSGPACK, PICKLE, CUSTOM = range(6)
BERLIN = ZoneInfo("Europe/Berlin")
MOMENT = datetime(2024, 10, 27, 2, 30, 5, 6)
MOMENT_HEX = "07e8 0a 1b 02 1e 05 00000006"

PACKED = [
    (None, "c0"),
    (False, "c2"),
    (True, "c3"),
    (1.5, "cb 3ff8000000000000"),
    (-0.0, "cb 8000000000000000"),
    (math.nan, "cb 7ff8000000000000"),
    ([], "90"),
    ([1, -1, "a", b"a"], "94 01 ff a161 c40161"),
    ({"b": 1, 2: None}, "82 a162 01 02 c0"),
    ((), "91 c70001"),
    ((1, 2), "93 c70001 01 02"),
    ({7}, "92 c70002 07"),
    ({(1,): []}, "81 92 c70001 01 90"),
    (2**63, "cf 8000000000000000"),
    (2**64, "c70903 010000000000000000"),
    (-(2**63) - 1, "c70903 ff7fffffffffffffff"),
    (Decimal("1.50"), "d604 312e3530"),
    (Decimal("1e3"), "d604 31452b33"),
    (UUID(int=1), "d805 00000000000000000000000000000001"),
    (date(2024, 2, 29), "d606 07e8 02 1d"),
    (MOMENT, f"c70c07 {MOMENT_HEX} 00"),
    (MOMENT.replace(tzinfo=UTC), f"c71507 {MOMENT_HEX} 00 4f 0000000000000000"),
    (
        MOMENT.replace(tzinfo=timezone(timedelta(hours=1), "CET")),
        f"c71807 {MOMENT_HEX} 00 4e 00000000d693a400 434554",
    ),
    (
        MOMENT.replace(tzinfo=BERLIN, fold=1),
        f"c71a07 {MOMENT_HEX} 01 5a 4575726f70652f4265726c696e",
    ),
    ("\ud800", "c70308 eda080"),
    (timedelta(-1, 2, 3), "c70c09 ffffffff 00000002 00000003"),
    (time(2, 30, 5, 6), "d70a 02 1e 05 00000006 00"),
    (time(2, tzinfo=UTC, fold=1), "c7110a 02 00 00 00000000 01 4f 0000000000000000"),
    (frozenset({7}), "92 c7000b 07"),
    (bytearray(b"a"), "d40c 61"),
]
VECTORS = [
    (b"", b"", BYTES),
    (b"\x00\xff", b"\x00\xff", BYTES),
    ("", b"", TEXT),
    ("é", b"\xc3\xa9", TEXT),
    (0, b"0", INTEGER),
    (2**63 - 1, b"9223372036854775807", INTEGER),
    (-(2**63), b"-9223372036854775808", INTEGER),
    *((value, bytes.fromhex(data), MSGPACK) for value, data in PACKED),
]


def round_trip(value, serializer=None):
    return Codec(serializer).decode(*Codec(serializer).encode(value))


def random_text(rng):
    return "".join(rng.choices("a\0\né😀\ud83d\ude00", k=rng.choice([0, 1, 3, 40])))


def random_datetime(rng):
    offset = timedelta(seconds=rng.uniform(-86_399, 86_399))
    zone = rng.choice([None, UTC, BERLIN, timezone(offset), timezone(offset, random_text(rng))])
    moment = datetime.min + (datetime.max - datetime.min) * rng.random()
    return moment.replace(tzinfo=zone, fold=rng.randrange(2))


SCALARS = [
    lambda rng: rng.choice([None, True, False, math.inf, Decimal("NaN"), Decimal("-Infinity")]),
    lambda rng: rng.choice([1, -1]) * 2 ** rng.randrange(130) + rng.randint(-1, 1),
    lambda rng: struct.unpack("d", rng.randbytes(8))[0],
    lambda rng: rng.randbytes(rng.choice([0, 2, 300])),
    lambda rng: Decimal(f"{rng.randint(-(10**40), 10**40)}e{rng.randint(-500, 500)}"),
    lambda rng: UUID(int=rng.getrandbits(128)),
    lambda rng: date.fromordinal(rng.randint(1, date.max.toordinal())),
    random_text,
    random_datetime,
    lambda rng: random_datetime(rng).timetz(),
    lambda rng: timedelta.max * rng.uniform(-0.9, 0.9) ** 9,
]


def random_value(rng, depth=4, hashable=False):
    if depth == 0 or rng.random() < 0.3:
        return rng.choice(SCALARS)(rng)
    kind = tuple if hashable else rng.choice([list, tuple, set, frozenset, dict])
    count = rng.randrange(5)
    items = [
        random_value(rng, depth - 1, hashable or kind in (set, frozenset)) for _ in range(count)
    ]
    if kind is dict:
        return {random_value(rng, depth - 1, hashable=True): item for item in items}
    return kind(items)


@pytest.mark.parametrize(("value", "data", "encoding"), VECTORS, ids=ascii)
def test_the_stored_format_never_changes(value, data, encoding):
    assert Codec().encode(value) == (data, encoding)
    assert exactly(Codec().decode(data, encoding)) == exactly(value)


@pytest.mark.parametrize("seed", range(5))
def test_random_values_come_back_exactly(seed):
    rng = random.Random(seed)
    for _ in range(300):
        value = random_value(rng)
        assert exactly(round_trip(value)) == exactly(value)


@pytest.mark.parametrize(
    "value",
    [
        pytest.param(-(10**5000), id="more digits than str() allows"),
        pytest.param([list(range(70_000))] * 2, id="one long list twice"),
        [Decimal("-0.00"), Decimal("sNaN12"), Decimal("1e999999999")],
        [datetime.min.replace(tzinfo=timezone.max), datetime.max.replace(tzinfo=BERLIN)],
        [(), [()], ([],), set(), {()}, {(): ()}],
    ],
)
def test_extreme_values_come_back_exactly(value):
    assert exactly(round_trip(value)) == exactly(value)


def test_a_repeated_hour_comes_back_equal_on_both_passes():
    for fold in (0, 1):
        moment = MOMENT.replace(tzinfo=BERLIN, fold=fold)
        assert round_trip(moment) == moment
        assert round_trip(moment).utcoffset() == timedelta(hours=2 - fold)


def test_the_decimal_context_has_no_effect():
    with decimal.localcontext(prec=2, capitals=0, traps=[]):
        assert round_trip(Decimal("1.2345")) == Decimal("1.2345")
        assert Codec().encode(Decimal("1e3"))[0].endswith(b"1E+3")
        with pytest.raises(CacheError):
            Codec().decode(b"\xd4\x04x", MSGPACK)


def subclass_of(base, *arguments):
    return type(f"My{base.__name__}", (base,), {})(*arguments)


@pytest.mark.parametrize(
    "value",
    [
        *(subclass_of(base) for base in (int, float, str, bytes, list, tuple, set, dict, Decimal)),
        *(subclass_of(base) for base in (bytearray, frozenset, time, timedelta)),
        subclass_of(date, 2024, 1, 1),
        subclass_of(datetime, 2024, 1, 1),
        subclass_of(UUID, "0" * 32),
        enum.IntEnum("Colour", "RED").RED,
        collections.namedtuple("Point", "x")(1),
        collections.OrderedDict(),
        *(1j, Fraction(1), range(1), object()),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_type_that_would_not_come_back_is_refused_at_any_depth(value):
    holders = [value, [value], (1, {"key": value})]
    if isinstance(value, collections.abc.Hashable):
        holders += [{value}, {value: 1}]
    for holder in holders:
        with pytest.raises(TypeError, match=f"{type(value).__name__}.*pickle"):
            Codec().encode(holder)


@pytest.mark.parametrize("key", [None, "Nowhere/Known", "Asia/Tokyo"])
def test_a_zone_that_its_key_does_not_name_comes_back_as_its_offset(key):
    with importlib.resources.files("tzdata").joinpath("zoneinfo/Europe/Berlin").open("rb") as file:
        zone = ZoneInfo.from_file(file, key=key)
    back = round_trip(datetime(2024, 1, 1, tzinfo=zone))
    assert exactly(back) == exactly(datetime(2024, 1, 1, tzinfo=timezone(timedelta(hours=1))))


@pytest.mark.parametrize(
    "moment",
    [
        pytz.timezone("Asia/Kolkata").localize(MOMENT),
        MOMENT.replace(tzinfo=pytz.utc),
        MOMENT.replace(tzinfo=dateutil.tz.gettz("America/New_York")),
        MOMENT.replace(tzinfo=dateutil.tz.tzlocal()),
        time(1, tzinfo=dateutil.tz.tzoffset("odd", 3661)),
    ],
    ids=str,
)
def test_a_foreign_class_of_zone_comes_back_as_its_offset(moment):
    back = round_trip(moment)
    assert (back, back.isoformat(), type(back.tzinfo)) == (moment, moment.isoformat(), timezone)


def test_a_cycle_is_refused():
    cycle = {"items": []}
    cycle["items"].append((cycle,))
    with pytest.raises(TypeError, match="contains itself"):
        Codec().encode(cycle)


@pytest.mark.parametrize("wrap", [lambda x: [x], lambda x: (x,), lambda x: {"key": x}])
def test_writer_and_reader_have_the_same_nesting_limit(wrap):
    value = None
    for _ in range(MAX_DEPTH):
        value = wrap(value)
    data, _ = Codec().encode(value)
    assert Codec().decode(data, MSGPACK) == value
    with pytest.raises(TypeError, match="nested"):
        Codec().encode([value])
    with pytest.raises(CacheError, match="nested"):
        Codec().decode(b"\x91" + data, MSGPACK)


@pytest.mark.parametrize(
    ("data", "encoding"),
    [
        (b"\xff", TEXT),
        *((data, INTEGER) for data in (b"", b"1.0", b" 1", b"1_0", b"9223372036854775808")),
        pytest.param(b"\x91" * 100_000 + b"\xc0", MSGPACK, id="very deep"),
        pytest.param(b"\xc0\xc0", MSGPACK, id="trailing data"),
        pytest.param(b"\xd4\x63\x00", MSGPACK, id="unknown extension"),
        pytest.param(b"\xd6\xff\x00\x00\x00\x00", MSGPACK, id="timestamp extension"),
        pytest.param(b"\x92\x01\xc7\x00\x01", MSGPACK, id="misplaced marker"),
        pytest.param(b"\x81\x90\x01", MSGPACK, id="list as a key"),
        pytest.param(bytes.fromhex(f"c70e07 {MOMENT_HEX} 00 5a 3f"), MSGPACK, id="unknown zone"),
        (b"", 99),
    ],
)
def test_undecodable_data_is_a_cache_error_with_a_mend(data, encoding):
    with pytest.raises(CacheError, match="overwrite"):
        Codec().decode(data, encoding)


def test_false_array_headers_claim_no_memory():
    data = (b"\xdc\xff\xff" * 100).ljust(70_000, b"\xc0")
    tracemalloc.start()
    try:
        with pytest.raises(CacheError):
            Codec().decode(data, MSGPACK)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 20 * len(data)


@pytest.mark.parametrize("seed", range(3))
def test_damaged_data_is_refused_or_gives_a_storable_value(seed):
    rng = random.Random(seed)
    for _ in range(500):
        data, _ = Codec().encode([random_value(rng, depth=2)])
        cut = rng.randrange(len(data))
        with pytest.raises(CacheError):
            Codec().decode(data[:cut], MSGPACK)
        try:
            value = Codec().decode(data[:cut] + rng.randbytes(1) + data[cut + 1 :], MSGPACK)
        except CacheError:
            continue
        assert exactly(round_trip(value)) == exactly(value)


@pytest.mark.parametrize("serializer", [None, "pickle", CompressedJson()])
def test_every_serializer_leaves_counters_to_the_node(serializer):
    assert Codec(serializer).encode(-7) == (b"-7", INTEGER)
    for value in (True, 2**63, "\ud800"):
        assert Codec(serializer).encode(value)[1] >= MSGPACK
        assert exactly(round_trip(value, serializer)) == exactly(value)


@pytest.mark.parametrize("serializer", ["pickle", CompressedJson()])
def test_every_serializer_reads_what_the_default_wrote(serializer):
    for value, data, encoding in VECTORS:
        assert exactly(Codec(serializer).decode(data, encoding)) == exactly(value)


@pytest.mark.parametrize("serializer", [None, CompressedJson()])
def test_only_a_client_that_asked_for_pickle_unpickles(serializer, capsys):
    class Talker:
        def __reduce__(self):
            return print, ("ran",)

    stored = Codec("pickle").encode(Talker())
    with pytest.raises(CacheError, match='serializer="pickle"'):
        Codec(serializer).decode(*stored)
    assert capsys.readouterr().out == ""
    Codec("pickle").decode(*stored)
    assert capsys.readouterr().out == "ran\n"


def test_pickle_takes_other_types_and_reports_its_failures():
    codec = Codec("pickle")
    assert codec.encode(Fraction(1, 3)) == (pickle.dumps(Fraction(1, 3), 5), PICKLE)
    assert codec.encode("text") == (b"text", TEXT)
    with pytest.raises(TypeError, match="pickle cannot store"):
        codec.encode(lambda: None)
    with pytest.raises(CacheError, match="cannot be decoded"):
        codec.decode(b"\x80\x05", PICKLE)


def test_a_custom_serializer_sees_strings_and_its_failures_are_reported():
    codec = Codec(CompressedJson())
    assert codec.encode("text") == (CompressedJson().dumps("text"), CUSTOM)
    with pytest.raises(TypeError, match="cannot store this bytes"):
        codec.encode(b"not JSON")
    with pytest.raises(TypeError, match="must return bytes"):
        Codec(json).encode([])
    with pytest.raises(CacheError, match="cannot be decoded"):
        codec.decode(b"damaged", CUSTOM)
    with pytest.raises(CacheError, match="custom serializer"):
        Codec().decode(*codec.encode([]))


def test_a_wrong_serializer_is_refused_at_once():
    with pytest.raises(ValueError, match="unknown serializer 'json'"):
        Codec("json")
    with pytest.raises(TypeError, match="dumps"):
        Codec(object())
