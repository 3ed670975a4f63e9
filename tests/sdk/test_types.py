"""The application's own classes, under the default serializer."""

import collections
import dataclasses
import enum
import functools
import zlib
from datetime import date
from typing import Annotated, Generic, Literal, NamedTuple, NewType, Optional, TypedDict, TypeVar

import pydantic
import pytest

from rjcache import CacheError, Client
from rjcache._client.annotations import returned_classes
from rjcache._codec import Codec

T = TypeVar("T")


class Color(enum.Enum):
    RED = object()


class Access(enum.IntFlag):
    READ = 1
    WRITE = 2


class Point(NamedTuple):
    x: int
    y: int = 0


@dataclasses.dataclass(frozen=True, slots=True)
class Tag:
    name: str
    color: Color = Color.RED


@dataclasses.dataclass
class Order:
    cents: int
    tags: frozenset
    rate: dataclasses.InitVar[int] = 2

    def __post_init__(self, rate):
        self.cents *= rate
        self.undeclared = "kept"

    @functools.cached_property
    def lock(self):
        return object()


@dataclasses.dataclass
class Box(Generic[T]):
    item: T


class User(pydantic.BaseModel, extra="allow"):
    name: str = pydantic.Field(alias="userName")
    born: date | None = None
    _visits: int = 0

    @pydantic.field_validator("name")
    @classmethod
    def shout(cls, name):
        return name + "!"


class Page(pydantic.BaseModel, Generic[T]):
    items: list[T]


Numbers = pydantic.RootModel[list[int]]
Pair = collections.namedtuple("Pair", "left right")
TYPES = [Color, Access, Point, Tag, Order, Box, User, Page[User], Numbers, Pair]
VALUES = [
    Color.RED,
    Access.READ,
    Access.READ | Access.WRITE,
    Access(0),
    Point(1),
    Pair(Point(1), [Tag("a")]),
    Tag("a"),
    Order(5, frozenset({Tag("a")})),
    Box[int](1),
    User(userName="ada", nickname="extra"),
    Page[User](items=[User(userName="ada", born=date(1815, 12, 10))]),
    Numbers([1]),
]


def round_trip(value, types=TYPES):
    return Codec(None, types).decode(*Codec(None, TYPES).encode(value))


@pytest.mark.parametrize("value", VALUES, ids=lambda value: type(value).__name__)
def test_an_instance_comes_back_equal_if_its_class_is_listed(value):
    back = round_trip({"in": [value]})["in"][0]
    assert (type(back), back, repr(back)) == (type(value), value, repr(value))
    with pytest.raises(TypeError, match=r"types=\[.*pickle"):
        Codec().encode(value)
    with pytest.raises(CacheError, match="not among this client's types="):
        round_trip(value, types=[])


def test_the_stored_format_never_changes():
    codec, marker = Codec(None, TYPES), b"\x0d%btests.sdk.test_types.%b"
    point = b"\x93\xc7\x1e" + marker % (zlib.crc32(b"x y").to_bytes(4), b"Point") + b"\x01\x02"
    color = b"\x92\xc7\x1e" + marker % (bytes(4), b"Color") + b"\xa3RED"
    box = b"\x92\xc7\x1c" + marker % (zlib.crc32(b"item").to_bytes(4), b"Box") + b"\x81\xa4item\x01"
    assert [codec.encode(each)[0] for each in (Point(1, 2), Color.RED, Box(1))] == [
        point,
        color,
        box,
    ]


def test_state_beside_the_fields_is_kept_but_not_what_can_be_worked_out():
    order, user = Order(5, frozenset()), User(userName="ada")
    assert order.lock
    user._visits = 3
    assert vars(round_trip(order)) == {"cents": 10, "tags": frozenset(), "undeclared": "kept"}
    assert round_trip(user)._visits == 3
    assert round_trip(user).model_dump(exclude_unset=True) == {"name": "ada!"}


def test_no_attribute_is_dropped_in_silence():
    overriding = dataclasses.make_dataclass(
        "Overriding", [("lock", int, dataclasses.field(kw_only=True))], bases=(Order,)
    )
    codec = Codec(None, [overriding, noted := type("Noted", (Point,), {})])
    assert codec.decode(*codec.encode(overriding(1, frozenset(), lock=5))).lock == 5
    point = noted(1)
    point.note = "beside its items"
    with pytest.raises(TypeError, match="pickle"):
        codec.encode(point)


def test_a_subclass_of_a_listed_class_is_refused():
    with pytest.raises(TypeError, match=r"types=\[Special\]"):
        Codec(None, TYPES).encode(type("Special", (Point,), {})(1))


@pytest.mark.parametrize("make", [dataclasses.make_dataclass, collections.namedtuple])
def test_a_class_whose_fields_have_changed_is_not_built(make):
    old, new = make("Thing", ["a", "b"]), make("Thing", ["a", "c"])
    with pytest.raises(CacheError, match=r"fields of .*Thing have changed"):
        Codec(None, [new]).decode(*Codec(None, [old]).encode(old(1, 2)))
    with pytest.raises(ValueError, match="two classes"):
        Codec(None, [old, new])


def test_reading_runs_no_setter_that_a_writer_names():
    @dataclasses.dataclass
    class Account:
        id: int
        password = property(fset=lambda *_: pytest.fail("it ran"))

    forged = Account(1)
    vars(forged).update(password="x", __class__="y")
    codec = Codec(None, [Account])
    assert type(codec.decode(*codec.encode(forged))) is Account


@pytest.mark.parametrize(
    "types",
    [
        Point,
        "Point",
        None,
        [int],
        [Point(1)],
        *(
            [dataclasses.make_dataclass("D", [], bases=(base,))]
            for base in (dict, collections.deque)
        ),
    ],
)
def test_types_that_cannot_be_taken_are_refused_at_once(types):
    with pytest.raises(TypeError, match="types"):
        Client(types=types)


@pytest.mark.parametrize(
    ("annotation", "classes"),
    [
        (Point, {Point}),
        ("dict[Color, list[Point | None]]", {Color, Point}),
        (Optional["Tag"], {Tag, Color}),
        (Annotated[tuple[Order, ...], "note"], {Order}),
        (Literal[Color.RED], {Color}),
        (Box[Tag], {Box, Tag, Color}),
        (Page[User], {Page[User], User}),
        (TypedDict("Row", {"at": NewType("Place", Point)}), {Point}),
        ("Undefined", set()),
        (int, set()),
    ],
)
def test_the_classes_in_a_return_annotation_are_found(annotation, classes):
    def function(argument: "OnlyForTypeCheckers") -> annotation: ...  # noqa: F821

    assert set(returned_classes(function)) == classes
