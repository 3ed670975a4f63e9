"""The Redis protocol by hand, for saying what no client would."""

import contextlib
import socket

from rjcache._net.addresses import split_address


class Error(str):
    """A reply that is an error, without its minus."""


def encode(*words):
    words = [word if isinstance(word, bytes) else str(word).encode() for word in words]
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%b\r\n" % (len(w), w) for w in words)


def read_reply(stream):
    """Strict about framing. A status is text, and a map is flat. Raises EOFError at the end."""
    if not (line := stream.readline()).endswith(b"\n"):
        raise EOFError(line)
    mark, rest = line[:1], line[1:-2]
    assert line.endswith(b"\r\n") and b"\r" not in rest, line
    if mark in b"+-":
        return (str if mark == b"+" else Error)(rest.decode(errors="replace"))
    if line in (b"_\r\n", b"$-1\r\n"):
        return None
    if mark == b":":
        return int(rest)
    if mark in b"*~%":
        return [read_reply(stream) for _ in range(int(rest) * (2 if mark == b"%" else 1))]
    assert mark in b"$=", line
    value, end = stream.read(int(rest)), stream.read(2)
    if len(end) < 2:
        raise EOFError(line)
    assert end == b"\r\n"
    return value


class Caller:
    def __init__(self, address, context=None, server_name=None):
        self.socket = socket.create_connection(split_address(address), timeout=30)
        if context:
            self.socket = context.wrap_socket(self.socket, server_hostname=server_name)
        self.stream = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.stream.close()
        self.socket.close()

    def reset(self):
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1\0\0\0\0\0\0\0")
        self.close()

    def send(self, data):
        self.socket.sendall(data)

    def offer(self, data):
        """Whether the node took it all before it closed the connection."""
        try:
            self.send(data)
        except TimeoutError:
            raise
        except OSError:
            return False
        return True

    def ask(self, *words):
        self.send(encode(*words))
        return self.receive()

    def ask_all(self, commands):
        self.send(b"".join(encode(*words) for words in commands))
        return [self.receive() for _ in commands]

    def receive(self):
        return read_reply(self.stream)

    def rest(self):
        """Every whole reply, until the node closes the connection."""
        replies = []
        with contextlib.suppress(EOFError, ConnectionError):
            while True:
                replies.append(self.receive())
        return replies
