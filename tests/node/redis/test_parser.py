import random
import tracemalloc

import pytest

from rjcache_node.core.resp import inline
from rjcache_node.core.resp.parser import (
    MAX_ARGUMENTS,
    MAX_ARGUMENTS_AT_FIRST,
    MAX_LINE,
    MAX_SIZE_AT_FIRST,
    Parser,
)
from tests.fuzz.redis_parser import MAX_ARGUMENT, cut, parse
from tests.support.resp import encode

STREAM = encode("SET", "k", "*1\r\n$") + b"*0\r\n*-1\r\nget 'a b'\n\r\n" + encode("", "x" * 12)
COMMANDS = [[b"SET", b"k", b"*1\r\n$"], [], [], [b"get", b"a b"], [], [b"", b"x" * 12]]


def test_every_split_in_three_gives_the_same_commands():
    for first in range(len(STREAM)):
        for second in range(first, len(STREAM)):
            pieces = [STREAM[:first], STREAM[first:second], STREAM[second:]]
            assert parse(pieces) == (COMMANDS, None)


@pytest.mark.parametrize("seed", range(10))
def test_bytes_may_pile_up_before_commands_are_taken(seed):
    rng = random.Random(seed)
    sizes = [0, 1, 100, 2**16 - 9, 2**16, 300_000]
    commands = [[rng.randbytes(rng.choice(sizes)) for _ in range(3)] for _ in range(10)]
    parser, taken = Parser(2**20), []
    for piece in cut(b"".join(encode(*each) for each in commands), rng.choice([999, 2**18])):
        parser.feed(piece)
        if rng.random() < 0.3 and (command := parser.take(True)):
            taken.append(command)
    taken += iter(lambda: parser.take(True), None)
    assert taken == commands
    assert parser.buffered() == 0


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        *(
            (b"*%b\r\n" % count, b"invalid multibulk length")
            for count in (b"", b"x", b"-", b"+1", b"01", b"-0", b" 1", b"1 ", b"1\n", b"1\r")
        ),
        (b"*" + b"9" * 19, b"invalid multibulk length"),
        (b"*%d\r\n" % (MAX_ARGUMENTS + 1), b"the limit is 262,144"),
        *(
            (b"*1\r\n$%b\r\n" % size, b"invalid bulk length")
            for size in (b"", b"-1", b"00", b"1.0", b"9" * 18, b"%d" % 2**64)
        ),
        (b"*1\r\n$%d\r\n" % (MAX_ARGUMENT + 1), b"--max-value"),
        (b"*1\r\n:1\r\n", b"expected '$', got ':'"),
        (b"*1\r\n\n", b"expected '$', got ' '"),
        (b"*1\r\n$1\r\nab\r\n", b"longer than its length"),
        (b"get 'a\r\n", b"unbalanced quotes"),
        pytest.param(b"a" * MAX_LINE, b"too big inline request", id="long line"),
    ],
)
def test_bad_input_is_refused_after_the_commands_before_it(stream, cause):
    for size in (1 + len(stream) // 100, 2**20):
        commands, reply = parse(cut(b"PING\r\n" + stream, size))
        assert commands == [[b"PING"]]
        assert reply.startswith(b"-ERR Protocol error: ") and cause in reply


@pytest.mark.parametrize(
    ("make", "limit", "is_trusted"),
    [
        (lambda count: b"*%d\r\n" % count + b"$0\r\n\r\n" * count, MAX_ARGUMENTS, True),
        (lambda size: encode(bytes(size)), MAX_ARGUMENT, True),
        (lambda size: b"a" * (size - 1) + b"\n", MAX_LINE, True),
        (lambda count: encode(*range(count)), MAX_ARGUMENTS_AT_FIRST, False),
        (lambda size: encode(bytes(size)), MAX_SIZE_AT_FIRST, False),
        (lambda size: b"a" * (size - 1) + b"\n", MAX_SIZE_AT_FIRST, False),
    ],
)
def test_each_limit_is_exact(make, limit, is_trusted):
    commands, reply = parse([make(limit)], is_trusted)
    assert (len(commands), reply) == (1, None)
    commands, reply = parse([make(limit + 1)], is_trusted)
    assert not commands and reply


@pytest.mark.parametrize(
    ("before", "last"),
    [(b"", b"*200000\r\n$16000000\r\n"), (encode(bytes(2**18)), b"*")],
    ids=["a promise of much", "the end of a large read"],
)
def test_a_parser_holds_little_more_than_it_counts(before, last):
    tracemalloc.start()
    try:
        parser = Parser(2**24)
        parser.feed(before + last)
        while parser.take(True):
            pass
        assert tracemalloc.get_traced_memory()[0] < parser.buffered() + 2**15
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (b" \t\r", []),
        (b"  set\ta   b\r", [b"set", b"a", b"b"]),
        (b"\"\" ''", [b"", b""]),
        (rb'"a b\n\r\t\b\a\x41\xZ\"\\"', [b'a b\n\r\t\b\aAxZ"\\']),
        (rb"'a\n\'b" + b'"' + b"'", [b"a\\n'b\""]),
        (rb'a"b c" d\n', [b"ab c", rb"d\n"]),
        (b"\xff\0", [b"\xff\0"]),
        *((line, None) for line in (b'"a', b"'a", b'"a"b', b"'a''b'", rb'"a\"', rb"'a\'")),
        pytest.param(b'"' + b"\\\\" * 30_000, None, id="many escapes"),
        pytest.param(b" " * 60_000 + b"'", None, id="many spaces"),
    ],
)
def test_a_line_is_split_into_words(line, words):
    assert inline.split(line) == words


@pytest.mark.parametrize(
    "line",
    [b"POST / HTTP/1.1", b"post", b"GET /'a HTTP/1.0", b"OPTIONS * HTTP/1.1", b"host: a"],
)
def test_http_ends_the_stream_with_no_reply(line):
    assert parse([line + b"\r\nFLUSHALL\r\n"]) == ([], b"")


def test_http_in_a_key_or_value_is_only_data():
    stream = b"GET /index\r\nSET Host: POST\r\n" + encode("SET", "a", "\r\nPOST / HTTP/1.1\r\n")
    commands, reply = parse([stream])
    assert (len(commands), reply) == (3, None)
