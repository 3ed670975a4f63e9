"""The Redis parser on any bytes, whole and in pieces."""

from rjcache_node.core.resp.parser import Parser, ProtocolError
from tests.support.resp import encode

MAX_ARGUMENT = 20_000


def parse(pieces, is_trusted=True, max_argument=MAX_ARGUMENT):
    """The commands, and the reply that ended the connection or else None."""
    parser, commands = Parser(max_argument), []
    try:
        for piece in pieces:
            parser.feed(piece)
            while (command := parser.take(is_trusted)) is not None:
                assert parser.last_size > sum(map(len, command))
                commands.append(command)
            assert parser.buffered() >= 0
    except ProtocolError as error:
        return commands, error.reply
    return commands, None


def cut(stream, size):
    return [stream[start : start + size] for start in range(0, len(stream), size)]


def check(data):
    """The first byte sizes the pieces, and says whether the caller has given the token."""
    size, is_trusted = divmod(int.from_bytes(data[:1]), 2)
    commands, reply = parse([data[1:]], is_trusted)
    assert parse(cut(data[1:], size + 1), is_trusted) == (commands, reply)
    assert parse([b"".join(encode(*command) for command in commands)]) == (commands, None)
    if reply:
        assert reply.startswith(b"-ERR ") and reply.endswith(b"\r\n")
        assert len(reply.splitlines()) == 1


SEEDS = [
    b"\1" + encode("SET", "key", "a\r\nb") + encode("GET", ""),
    b"\4" + encode("HELLO", 3, "AUTH", "default", "token") + b"*0\r\n*-1\r\n*11\r\n",
    b"\7" + b"set \"a\\x41\\n\" 'it\\'s'\r\n\nPING\n",
    b"\3" + b"*999999999999999999\r\n",
    b"\3" + b"*1\r\n$20000\r\n",
    b"\2" + b"GET / HTTP/1.1\r\nHost: a\r\n",
]
