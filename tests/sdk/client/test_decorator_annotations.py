"""Annotations with names that cannot be resolved. Python 3.14 evaluates them only when asked."""

import asyncio
import dataclasses
import inspect
import sys
import types

import pytest

from rjcache import Client
from rjcache._client.annotations import returned_classes
from rjcache.testing import LocalCluster

pytestmark = pytest.mark.cluster

START = """
import dataclasses, enum, functools, typing
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple, TypedDict

if TYPE_CHECKING:
    import decimal
    from collections.abc import Sequence
    from decimal import Decimal

@dataclasses.dataclass
class Item:
    name: str

def passing(function):
    return functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))
"""
# With the import an annotation is text. Without it, it is deferred, which older Pythons lack.
STYLES = [
    pytest.param("from __future__ import annotations", id="text"),
    pytest.param(
        "",
        id="deferred",
        marks=pytest.mark.skipif(sys.version_info < (3, 14), reason="needs Python 3.14"),
    ),
]


@pytest.fixture(scope="module")
def url():
    with LocalCluster(nodes=1) as cluster:
        yield cluster.url


@pytest.fixture(params=STYLES)
def load(request, url, namespace, monkeypatch):
    """Runs source as a module that has `cache`, and `runs` for its functions to append to."""

    def run(source):
        exec(f"{request.param}{START}{inspect.cleandoc(source)}", vars(module))
        return module

    module = types.ModuleType("shop")
    monkeypatch.setitem(sys.modules, "shop", module)
    with Client(url, namespace=namespace, strict=True, timeout=20) as module.cache:
        module.runs = []
        yield run


def test_arguments_may_have_types_that_only_a_type_checker_imports(load):
    shop = load("""
        @cache.cached
        def plain(price: Decimal, rate: Annotated[decimal.Decimal, f"to {2} places"] = 1) -> Item:
            runs.append("plain")
            return Item("tea")

        @cache.cached
        async def later(price: Decimal) -> Item:
            runs.append("later")
            return Item("tea")

        def by_price(price: Decimal) -> Decimal:
            return price

        @cache.cached(key=by_price)
        @passing
        def wrapped(price: Decimal) -> Item:
            runs.append("wrapped")
            return Item("tea")
    """)
    for _ in range(2):
        assert shop.plain(1) == asyncio.run(shop.later(1)) == shop.wrapped(1) == shop.Item("tea")
    assert shop.runs == ["plain", "later", "wrapped"]
    assert shop.plain.invalidate(price=1)


def test_a_method_may_return_its_own_class(load):
    shop = load("""
        @dataclasses.dataclass
        class Basket:
            size: int

            @cache.cached
            def doubled(self) -> Basket:
                runs.append("doubled")
                return Basket(2 * self.size)

            @classmethod
            @cache.cached
            def empty(cls) -> list[Basket] | None:
                runs.append("empty")
                return [cls(0)]
    """)
    for _ in range(2):
        assert shop.Basket(1).doubled() == shop.Basket(2)
        assert shop.Basket.empty() == [shop.Basket(0)]
    assert shop.runs == ["doubled", "empty"]


def test_a_class_with_such_a_field_is_an_argument_and_a_result(load):
    shop = load("""
        @dataclasses.dataclass(slots=True)
        class Line:
            price: Decimal
            item: Item

        @cache.cached
        def same(line: Line) -> Line:
            runs.append(line)
            return line
    """)
    line = shop.Line(1, shop.Item("tea"))
    assert shop.same(line) == shop.same(dataclasses.replace(line)) == line
    assert shop.runs == [line]


@pytest.mark.parametrize(
    ("annotation", "names"),
    [
        ("Decimal", ""),
        ("tuple[Item, Decimal]", "Item"),
        ("Item | decimal.Decimal | None", "Item"),
        ("Decimal | Item", "Item"),
        ("Sequence[Item]", "Item"),
        ("Sequence[dict[Decimal, list[Item]]]", "Item"),
        ("tuple[Item, typing.NotInThisPython]", "Item"),
        ("Pair", "Item Pair"),
        ("Row", "Item"),
        ("Child", "Child Item"),
        ("Literal['Item', 'runs.append(1)']", ""),
        ("Annotated[Decimal, 'runs.append(1)']", ""),
        ("Sequence[Item, 'runs.append(1)']", "Item"),
    ],
)
def test_an_unknown_name_hides_no_class_beside_it(load, annotation, names):
    shop = load(f"""
        class Pair(NamedTuple):
            price: Decimal
            item: Item

        class Row(TypedDict):
            price: Decimal
            items: Sequence[Item]

        @dataclasses.dataclass
        class Parent:
            item: Item | Decimal

        @dataclasses.dataclass
        class Child(Parent):
            parts: Sequence[Child]

        def function(price: Decimal) -> {annotation}: ...
    """)
    assert sorted(each.__name__ for each in returned_classes(shop.function)) == names.split()
    assert not shop.runs


@pytest.mark.skipif(sys.version_info < (3, 12), reason="needs the `type` statement")
def test_an_alias_may_have_an_unknown_name(load):
    shop = load("""
        type Price = Decimal
        type Items = Sequence[Item]

        def function() -> tuple[Price, Item]: ...
        def through_the_alias() -> Items: ...
    """)
    assert returned_classes(shop.function) == [shop.Item]
    if sys.version_info >= (3, 14):
        assert returned_classes(shop.through_the_alias) == [shop.Item]
