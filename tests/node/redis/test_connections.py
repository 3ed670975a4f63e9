"""How a connection ends, and what it can be made to say."""

import socket

import pytest

from tests.daemons.security.secured import TOKEN
from tests.support.resp import Error, encode

pytestmark = pytest.mark.cluster


@pytest.mark.parametrize("head", ["POST / HTTP/1.1", "GET /a HTTP/1.1", "Host: cache"])
def test_the_body_of_an_http_request_is_not_run(plain, keep, head):
    browser = keep(plain.stranger())
    browser.send(f"{head}\r\n\r\nAUTH {TOKEN}\r\nSET posted 1\r\n".encode())
    assert browser.rest() == []
    assert keep(plain.caller()).ask("EXISTS", "posted") == 0


@pytest.mark.parametrize("text", [b"a\r\n+OK\r\n", b"\n:1", b"\r", b"\xff\r\n\xc3", b"\r\n" * 999])
def test_a_callers_text_cannot_break_an_errors_framing(plain, keep, text):
    caller = keep(plain.caller())
    for words in (
        [text],
        ["unknown", text, text],
        ["CLIENT", text],
        ["CLIENT", "SETINFO", text, text],
        ["HELLO", 3, text],
        ["EXPIRE", "key", 1, text],
        ["SET", text + bytes(5000), 1],
    ):
        refusal, echo = caller.ask_all([words, ["ECHO", "next"]])
        assert isinstance(refusal, Error) and echo == b"next"


@pytest.mark.parametrize("blank", [b"\r\n", b"*0\r\n"])
def test_many_blank_commands_are_passed_over(plain, keep, blank):
    caller = keep(plain.caller())
    caller.send(blank * 5000)
    assert caller.ask("PING") == "PONG"


def test_what_was_sent_before_a_half_close_is_answered(plain, keep, namespace):
    caller, (key,) = keep(plain.caller()), plain.keys_at("node-1", 1, namespace)
    large = bytes(2**21)
    caller.send(encode("INCR", key) * 100 + encode("ECHO", large) * 4 + encode("DEL", key)[:-1])
    caller.socket.shutdown(socket.SHUT_WR)
    assert caller.rest() == [*range(1, 101), *[large] * 4]
    assert keep(plain.caller()).ask("GET", key) == b"100"


def test_quit_comes_after_what_was_before_it_and_nothing_after_it_runs(cluster, keep, namespace):
    caller, (key,) = keep(cluster.caller()), cluster.keys_at("node-1", 1, namespace)
    before, large = cluster.figure("cut_off_total"), bytes(2**21)
    caller.send(encode("INCR", key) + encode("ECHO", large) * 4 + b"QUIT\r\n" + encode("DEL", key))
    assert caller.rest() == [1, *[large] * 4, "OK"]
    assert keep(cluster.caller()).ask("GET", key) == b"1"
    assert cluster.figure("cut_off_total") == before


@pytest.mark.long
def test_a_caller_that_never_hangs_up_is_dropped_after_its_last_reply(cluster, keep):
    assert keep(cluster.caller()).ask("QUIT") == "OK"
    cluster.wait_for("connections", 0)


def test_a_reset_at_any_point_does_no_harm(cluster, keep):
    owner = keep(cluster.caller())
    keys = [key for home in cluster.node_ids for key in cluster.keys_at(home, 2, "reset")]
    owner.ask("MSET", *(word for key in keys for word in (key, bytes(100_000))))
    unfinished = encode("SET", "unfinished", "value")
    for commands in (
        b"",
        encode("MULTI") + unfinished,
        encode("GET", keys[0]) * 200,
        b"".join(encode("GET", key) for key in keys) * 20,
        encode("MGET", *keys) * 20,
        encode("INCR", "counter") * 200,
        b"PING\n" * 20_000,
    ):
        for cut in range(1, len(unfinished), 12):
            caller = cluster.caller()
            caller.send(commands + unfinished[:-cut])
            if commands and cut > 12:
                caller.stream.read(1)
            caller.reset()
    cluster.wait_for("connections", 1)
    assert owner.ask("EXISTS", "unfinished") == 0
    cluster.assert_no_failure_was_logged()


def test_metrics(plain, keep):
    plain.wait_for("connections", 0)
    commands, cut_off = plain.figure("commands_total"), plain.figure("cut_off_total")
    first, second = keep(plain.caller()), keep(plain.caller())
    first.ask_all([["GET", "a"], ["MULTI"], ["PING"], ["EXEC"], ["unknown"]])
    assert (plain.figure("connections"), plain.figure("commands_total")) == (2, commands + 7)
    first.close()
    second.send(b"*999999\r\n")
    second.rest()
    second.close()
    plain.wait_for("connections", 0)
    assert plain.figure("commands_total") == commands + 7
    assert plain.figure("cut_off_total") == cut_off + 1
    assert plain.figure("commands_total", "node-1") == 0
