"""`keys`, `inspect`, `clear` and `top`."""

import json
import threading

import pytest

from rjcache import Client
from tests.support import error_line
from tests.tools.cli.terminal import on_terminal

pytestmark = pytest.mark.cluster


@pytest.fixture
def cache(cluster, namespace):
    with Client(cluster.url, namespace=namespace, timeout=5, strict=True) as cache:
        yield cache


@pytest.fixture
def run(rjcache, namespace):
    return lambda *arguments: rjcache(*arguments, "--namespace", namespace)


def test_keys_print_as_text_one_a_line(run, cache):
    cache.put_many({"a é": 1, "a\n\x1b[2J": 1, b"a\xff": 1, "b": 1})
    assert sorted(run("keys", "a").stdout.splitlines()) == ["a é", r"a\n\x1b[2J", r"a\xff"]
    listed = json.loads(run("keys", "--json").stdout)["keys"]
    assert sorted(listed) == ["a\n\x1b[2J", "a é", r"a\xff", "b"]
    assert json.loads(run("keys", "absent", "--json").stdout) == {"keys": []}


def test_inspect(run, cache):
    cache.put("key", b"x" * 2048)
    assert run("inspect", "key").stdout.split()[:7] == [
        "ttl",
        "none",
        "size",
        "2",
        "KiB",
        "encoding",
        "bytes",
    ]
    missing = run("inspect", "absent", "--json")
    assert (missing.returncode, json.loads(missing.stdout)["found"]) == (1, False)


def test_clear_asks_first_only_on_a_terminal(run, cache, cluster, namespace):
    def answering(answer):
        options = ["--url", cluster.url, "--namespace", namespace]
        return on_terminal("clear", "--prefix", "a", *options, typed=answer).decode()

    cache.put_many({"a": 1, "b": 2})
    assert "--prefix cannot be empty" in error_line(run("clear", "--prefix", ""))
    assert f"starts with 'a' in the namespace '{namespace}'? [y/N]" in answering(b"\n")
    assert sorted(cache.scan()) == ["a", "b"]
    answering(b"y\n")
    assert list(cache.scan()) == ["b"]
    assert json.loads(run("clear", "--json").stdout)["cleared"]
    assert list(cache.scan()) == []


def test_top_finds_the_hottest_key_the_largest_and_the_namespace(rjcache, cache, namespace):
    cache.put_many({"hot\x1b": 1, "cool": 2, "large": bytes(3 * 2**20)})
    stopping = threading.Event()

    def keep_reading():
        while not stopping.wait(0.005):
            cache.get_many(["hot\x1b", "cool"])
            cache.get("hot\x1b")

    reader = threading.Thread(target=keep_reading)
    reader.start()
    try:
        report = json.loads(rjcache("top", "--seconds", 0.5, "--json").stdout)
        shown = rjcache("top", "--seconds", 0.3).stdout
    finally:
        stopping.set()
        reader.join()
    assert [row["key"] for row in report["hottest"]] == ["hot\x1b", "cool"]
    largest = {"namespace": namespace, "key": "large", "type": "string", "size": 3 * 2**20}
    assert report["largest"][0] == largest
    assert report["namespaces"][0] == {"namespace": namespace, "items": 3, "bytes": 3 * 2**20 + 15}
    assert "from a sample of 0.3 s" in shown
    assert r"hot\x1b" in shown
    cache.clear()
