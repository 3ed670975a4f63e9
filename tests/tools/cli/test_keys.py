import json
from datetime import date
from http import HTTPStatus

import pytest

from rjcache import Client
from tests.support import error_line, wait_until
from tests.support.values import CompressedJson
from tests.tools.cli.terminal import on_terminal

pytestmark = pytest.mark.cluster


HOSTILE = "\x1b]0;title\x07\x9b2J\r[bold]é"
ESCAPED = r"\x1b]0;title\x07\x9b2J\r[bold]é"


def test_a_key_is_put_found_located_and_deleted(rjcache, client):
    assert rjcache("put", "greeting", "héllo").returncode == 0
    assert client.get("greeting") == "héllo"
    assert rjcache("get", "greeting").stdout == "héllo\n"

    home = client.locate("greeting").home
    assert rjcache("locate", "greeting").stdout.split() == ["home", home, "holder", home]
    assert rjcache("delete", "greeting").stdout == "deleted\n"
    assert json.loads(rjcache("delete", "greeting", "--json").stdout)["deleted"] is False
    assert json.loads(rjcache("locate", "greeting", "--json").stdout)["holder"] is None


def test_a_miss_differs_from_a_stored_none(rjcache, client):
    client.put("none", None)
    hit, miss = rjcache("get", "none", "--json"), rjcache("get", "absent", "--json")
    assert (hit.returncode, json.loads(hit.stdout)["found"]) == (0, True)
    assert (miss.returncode, json.loads(miss.stdout)["found"]) == (1, False)


def test_bytes_pass_through_pipes_unchanged(rjcache, client):
    data = bytes(range(256))
    rjcache("put", "raw\udcff", "-", stdin=data)
    assert client.get(b"raw\xff") == data
    assert rjcache("get", "raw\udcff").stdout.encode(errors="surrogateescape") == data


def test_json_goes_in_and_comes_out(rjcache, client):
    rjcache("put", "user", '{"name": "Ada", "tags": [1]}', "--type", "json")
    assert client.get("user") == {"name": "Ada", "tags": [1]}
    client.put("user", {"born": date(1815, 12, 10), 1: (b"\xff", float("inf"))})
    assert json.loads(rjcache("get", "user", "--json").stdout)["value"] == {
        "born": "1815-12-10",
        "1": [{"base64": "/w=="}, "inf"],
    }


def test_ttl_and_namespace_apply(rjcache, client):
    client.put("scoped", "outer")
    rjcache("put", "scoped", "inner", "--namespace", "other")
    assert rjcache("get", "scoped", "--namespace", "other").stdout == "inner\n"
    assert client.get("scoped") == "outer"
    rjcache("put", "scoped", "brief", "--ttl", "0.1")
    wait_until(lambda: client.get("scoped") is None, what="the value to expire")


def test_control_characters_never_reach_a_terminal(cluster, client):
    for value in (HOSTILE, HOSTILE.encode()):
        client.put("hostile", value)
        assert on_terminal("get", "hostile", "--url", cluster.url).decode() == ESCAPED + "\r\n"
    assert ESCAPED in on_terminal("get", HOSTILE, "--url", cluster.url).decode()


@pytest.mark.parametrize(
    "writer", [{"serializer": "pickle"}, {"serializer": CompressedJson()}, {"types": [HTTPStatus]}]
)
def test_advice_on_a_value_that_cannot_be_read_names_no_python_argument(rjcache, cluster, writer):
    with Client(cluster.url, timeout=5, **writer) as application:
        application.put("theirs", HTTPStatus.OK)
    line = error_line(rjcache("get", "theirs"))
    assert "application" in line
    assert "=" not in line


def test_a_bad_value_harms_nothing_stored(rjcache, client):
    client.put("kept", "old")
    assert "not JSON" in error_line(rjcache("put", "kept", "{", "--type", "json"))
    assert "--type bytes" in error_line(rjcache("put", "kept", "\udcff"))
    assert "nan" in error_line(rjcache("put", "kept", "new", "--ttl", "nan")).lower()
    assert client.get("kept") == "old"
