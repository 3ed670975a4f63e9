"""A Redis connection that keeps each reply's bytes as they came."""

import socket
from typing import NamedTuple

from tests.support.resp import encode

_ESCAPES = {10: rb"\n", 13: rb"\r", 9: rb"\t", 8: rb"\b", 7: rb"\a", 34: rb"\"", 92: rb"\\"}


class Reply(NamedTuple):
    # Its first line, without the line break.
    head: bytes
    body: bytes = b""
    items: tuple["Reply", ...] = ()

    @property
    def kind(self):
        return self.head[:1]

    def texts(self):
        """Every string and number in it, however they are nested."""
        if self.kind in b"*%~":
            return [text for item in self.items for text in item.texts()]
        if self.head in (b"$-1", b"_"):
            return []
        return [self.body if self.kind == b"$" else self.head[1:]]

    def rows(self, width):
        """Its texts, so many at a time."""
        return list(zip(*[iter(self.texts())] * width, strict=True))


class Connection:
    def __init__(self, address):
        self._socket = socket.create_connection(address, timeout=60)
        self._input = self._socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._input.close()
        self._socket.close()

    def send(self, data):
        self._socket.sendall(data)

    def ask(self, *command):
        self.send(encode(*command))
        return self.read()

    def read(self):
        """None once the server has hung up."""
        if not (line := self._input.readline()):
            return None
        assert line.endswith(b"\r\n"), line
        head, kind = line[:-2], line[:1]
        if kind in b"$=!" and head != b"$-1":
            return Reply(head, self._read_body(int(head[1:])))
        count = int(head[1:]) * (2 if kind == b"%" else 1) if kind in b"*%~>" else 0
        return Reply(head, items=tuple(self.read() for _ in range(count)))

    def _read_body(self, size):
        body = self._input.read(size + 2)
        assert body[size:] == b"\r\n", body
        return body[:size]


def pages(connection, start, *options):
    """The rows of each page of a whole scan. `start` is the words that come before the cursor."""
    cursor = b"0"
    while True:
        reply = connection.ask(*start, cursor, *options)
        assert reply.head == b"*2", reply
        following, page = reply.items
        yield page.rows(2 if start[0] in (b"HSCAN", b"ZSCAN") else 1)
        if (cursor := following.body) == b"0":
            return


def as_array(command):
    return encode(*command)


def as_line(command, dice):
    """As a person might type it, with any of the quotes and spaces that would do."""
    words = [_typed(word, dice) + dice.choice([b" ", b" ", b"  ", b"\t"]) for word in command]
    line = b"".join(words) if dice.random() < 0.2 else b"".join(words).rstrip(b" \t")
    return dice.choice([b"", b"", b" ", b"\r\n"]) + line + dice.choice([b"\r\n", b"\n"])


def _typed(word, dice):
    if len(word) > 1000 and word.isalnum():
        return word
    ways = [_in_double_quotes(word, dice)]
    if not set(word) & set(b"\0\r\n\\"):
        ways.append(b"'%b'" % word.replace(b"'", b"\\'"))
    if word and not set(word) & set(b"\0\"' \t\r\n\v\f"):
        ways += [word, word, word[:1] + _in_double_quotes(word[1:], dice)]
    return dice.choice(ways)


def _in_double_quotes(word, dice):
    return b'"%b"' % b"".join(_escaped(byte, dice) for byte in word)


def _escaped(byte, dice):
    if byte == 0 or dice.random() < 0.1:
        return dice.choice([rb"\x%02x", rb"\x%02X"]) % byte
    return _ESCAPES.get(byte, bytes([byte]))
