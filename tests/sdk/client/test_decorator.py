import asyncio
import dataclasses
import functools
import inspect
import os
import pickle
import subprocess
import sys
import uuid
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from django.utils.functional import SimpleLazyObject

from rjcache import AsyncClient, Client
from rjcache._client.call_keys import CallKeys
from rjcache.testing import LocalCluster
from tests.support import ROOT

pytestmark = pytest.mark.cluster


idle = Client("rjcache://127.0.0.1:7400")  # Only decorates, so it never connects.

SCRIPT = """
import sys, uuid
from rjcache import Client

@Client(sys.argv[1], strict=True, timeout=20).cached
def token(tags):
    return uuid.uuid4()

print(token({"a", "b", "c", "d", 1, None}))
"""

TYPED = """
from typing import assert_type
from rjcache import AsyncClient, Client

@Client().cached(ttl=1)
def plain(a: int) -> str: return ""

@AsyncClient().cached
async def later(a: int) -> str: return ""

class Shop:
    @Client().cached(key=lambda self, a: a, name="shop.price")
    def price(self, a: int) -> float: return 1

    @classmethod
    @Client().cached
    def named(cls, a: int) -> bytes: return b""

    @staticmethod
    @Client().cached
    def static(a: int) -> int: return a

async def use() -> None:
    assert_type(plain(1), str)
    assert_type(plain.invalidate(a=1), bool)
    assert_type(await later(1), str)
    assert_type(await later.invalidate(1), bool)
    assert_type(plain.invalidate_all(), None)
    assert_type(await later.invalidate_all(), None)
    assert_type(Shop().price(1), float)
    assert_type(Shop.price(Shop(), 1), float)
    assert_type(Shop.named(1), bytes)
    assert_type(Shop.static(1), int)
    assert_type(Shop().static(1), int)
    plain("1")  # type: ignore[arg-type]
    Shop().price.invalidate("1")  # type: ignore[arg-type]
"""


@dataclasses.dataclass
class Point:
    x: int


@idle.cached
def importable():
    return 1


@pytest.fixture(scope="module")
def url():
    with LocalCluster(nodes=1) as cluster:
        yield cluster.url


@pytest.fixture
def cache(url):
    with Client(url, namespace=uuid.uuid4().hex, strict=True, timeout=20) as client:
        yield client


def test_a_call_runs_once_however_it_is_spelled_until_invalidated(cache):
    runs = []

    @cache.cached(ttl=60)
    def record(a, b=2, sentinel=runs.append):
        runs.append(a)

    assert [record(1), record(1, 2), record(1, b=2), record(b=2, a=1), record("1")] == [None] * 5
    assert [record.invalidate(1, b=2), record.invalidate(1)] == [True, False]
    record(1)
    record("1")
    assert runs == [1, "1", 1]


def test_invalidate_all_spares_a_function_whose_name_starts_the_same(cache):
    @cache.cached
    def token(a):
        return uuid.uuid4()

    @cache.cached
    async def tokens(a):
        return uuid.uuid4()

    before, other = {token(1), token(2)}, asyncio.run(tokens(1))
    assert token.invalidate_all() is None
    assert before.isdisjoint({token(1), token(2)})
    assert asyncio.run(tokens(1)) == other
    asyncio.run(tokens.invalidate_all())
    assert asyncio.run(tokens(1)) != other


def test_the_ttl_is_applied(cache):
    @cache.cached(ttl=0)
    def token():
        return uuid.uuid4()

    assert token() != token()


def test_a_method_needs_a_key_and_binds_invalidate(cache):
    class Shop:
        def __init__(self, id):
            self.id = id

        @cache.cached(key=lambda self, item: (self.id, item))
        def token(self, item="tea"):
            return uuid.uuid4()

        @cache.cached
        def keyless(self):
            return 1

    first = Shop(1).token()
    assert first == Shop(1).token(item="tea") != Shop(2).token()
    assert Shop(1).token.invalidate("tea")
    assert Shop(1).token() != first
    with pytest.raises(TypeError, match=r"'self'.*Shop has no stable form.*key="):
        Shop(1).keyless()


@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_concurrent_coroutines_share_one_run(url, kind):
    @kind(url, namespace=kind.__name__, strict=True, timeout=20).cached(60)
    async def token(a):
        await asyncio.sleep(0.05)
        return uuid.uuid4()

    async def use():
        [shared] = set(await asyncio.gather(*(token(1) for _ in range(10))))
        assert await token.invalidate(1)
        assert await token(1) != shared

    assert inspect.iscoroutinefunction(token)
    asyncio.run(use())


def test_processes_share_keys(url, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(SCRIPT)
    first, second = (
        subprocess.check_output(
            [sys.executable, script, url], env={**os.environ, "PYTHONHASHSEED": seed}, timeout=60
        )
        for seed in "12"
    )
    assert uuid.UUID(first.decode().strip()) == uuid.UUID(second.decode().strip())


def test_different_arguments_have_different_keys():
    keys = CallKeys(Point, None)
    values = [1, 1.0, True, "1", b"1", [1], (1,), {1}, {1: 1}, [[1]], None, "None", "\ud800"]
    values += [Point(1), Point(2), Point, Path("1"), 10**5000, ["a", "b"], ["a,b"]]
    assert len({keys.of((value,), {}) for value in values}) == len(values)
    assert keys.of(({"a": 1, 2: 3},), {}) == keys.of(({2: 3, "a": 1},), {})


def with_session(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return function("session", *args, **kwargs)

    return wrapper


@pytest.mark.parametrize("key", [None, lambda id, page=1: (id, page)])
def test_a_wrapper_beneath_may_supply_an_argument(cache, key):
    @cache.cached(key=key)
    @with_session
    def token(session, id, page=1):
        return uuid.uuid4()

    first = [token(1), token(2), token(1, 2), token(id=3)]
    assert len(set(first)) == 4
    assert [token(1), token(2), token(1, 2), token(id=3)] == first
    assert token.invalidate(1)
    assert token(1) != first[0]


def test_keys_stay_as_released():
    def passing(function):
        return functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))

    def price(item, count=1): ...

    price.__module__, price.__qualname__ = "shop", "price"
    for function in (price, passing(price)):
        assert CallKeys(function, None).of(("tea",), {}) == (
            "shop.price:b0c66b20605e8edc7d25cc253f24f005d513598307a90742f39947caa6862b3a"
        )
        assert CallKeys(function, lambda item, count: count).of(("tea",), {}) == (
            "shop.price:18a97bd257623708a35df9f42e1b89504d65c365efa44f49e073f828237e39f2"
        )


@pytest.mark.parametrize(("first", "other"), [([1], [2]), (Point(1), 1), (Path.cwd, Path.home)])
def test_a_second_closure_that_captures_other_values_is_warned_of(first, other):
    cache = Client()

    def scaler(factor, key=None):
        @cache.cached(key=key)
        @with_session
        def scale(session, number):
            return cache, factor * number

    with warnings.catch_warnings(action="error"):
        scaler(first)
        scaler(first)
        scaler(other, key=lambda number: (other, number))
    with pytest.warns(RuntimeWarning, match="another factor: .* key=") as caught:
        scaler(other)
    assert [each.filename for each in caught] == [__file__]


def test_twins_that_differ_in_a_partial_or_a_default_are_warned_of():
    def price(currency, item): ...

    def query(database):
        @cache.cached
        def rows(table, database=database): ...

    cache = Client()
    for make, first, second in (
        (lambda each: cache.cached(functools.wraps(price)(functools.partial(price, each))), 1, 2),
        (query, Path.cwd, Path.home),
    ):
        make(first)
        with pytest.warns(RuntimeWarning, match="key="):
            make(second)


def test_looking_at_what_is_captured_runs_none_of_it():
    lazy, unset = SimpleLazyObject(lambda: 1 / 0), object.__new__(Point)

    def uses():
        return lazy, unset

    assert Client().cached(uses).__wrapped__ is uses


def test_behind_a_wrapper_key_gets_the_defaults_that_it_names():
    def page(user, language="en", session=None): ...

    keys = CallKeys(functools.wraps(page)(lambda *a, **k: None), lambda user, language: language)
    assert keys.of((1,), {}) == keys.of((1, "en"), {}) != keys.of((1,), {"language": "de"})


def test_recursion_200_deep(cache):
    @cache.cached
    def total(number):
        return number and number + total(number - 1)

    @cache.cached
    async def later(number):
        return number and number + await later(number - 1)

    assert total(200) == asyncio.run(later(200)) == 20_100


def test_the_return_annotation_lists_types_for_that_function_alone(cache):
    @cache.cached
    def corners(size) -> "list[Point]":
        runs.append(size)
        return [Point(size)]

    runs = []
    assert corners(1) == corners(1) == [Point(1)]
    assert runs == [1]
    with pytest.raises(TypeError, match=r"types=\[Point\]"):
        cache.put("key", Point(1))


def test_wait_bounds_the_wait_for_another_caller(cache):
    @cache.cached(wait=0, key=lambda is_first: 0)
    def first_or_second(is_first):
        return pool.submit(first_or_second, False).result(10) + 1 if is_first else 1

    with ThreadPoolExecutor(1) as pool:
        assert first_or_second(True) == 2
    with pytest.raises(ValueError, match="wait"):
        cache.cached(wait=-1)


def test_mistakes_are_named():
    def generator():
        yield

    loop = []
    loop.append(loop)
    for mistake, message in [
        (lambda: idle.cached(generator), "generator"),
        (lambda: idle.cached(lambda: 1), "lambda"),
        (lambda: idle.cached(ttl="1"), "TTL"),
        (lambda: idle.cached(key="name"), "key must be a function"),
        (lambda: idle.cached(classmethod(generator)), "above"),
        (lambda: AsyncClient("rjcache://127.0.0.1:7400").cached(Point), "async def"),
        (lambda: CallKeys(Point, None).of((loop,), {}), "contains itself"),
        (lambda: CallKeys(Point, None).of(([object()],), {}), "'x': type object"),
    ]:
        with pytest.raises(TypeError, match=message):
            mistake()


def test_a_cached_function_pickles_by_name():
    assert pickle.loads(pickle.dumps(importable)) is importable


def test_mypy_carries_the_types_through(tmp_path):
    (tmp_path / "typed.py").write_text(TYPED)
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "typed.py"],
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=150,
    )
    assert done.returncode == 0, done.stdout + done.stderr
