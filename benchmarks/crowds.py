"""Thousands of callers on bare sockets, since real clients would cost more than the node does."""

import contextlib
import selectors
import socket
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

from rjcache._core.cluster.ring import Member, Ring
from rjcache._core.limits import PROTOCOL
from rjcache._core.routing import plain_messages
from rjcache._net.addresses import split_address
from rjcache._net.framing import frame
from rjcache.v1 import cache_pb2
from rjcache.v1 import node_pb2 as pb

PATIENCE = 60.0
_SEGMENT = 1448
_DATA, _HEADERS, _SETTINGS, _WINDOW_UPDATE = 0, 1, 4, 8
_END_STREAM, _ACK, _END_HEADERS = 1, 1, 4
_INITIAL_WINDOW_SIZE = 4
_WIDE_WINDOW = (2**30).to_bytes(4)


class Dialect(NamedTuple):
    """How a caller spells its requests to one listener. `gets` and `put` include the greeting."""

    address: str
    greeting: bytes
    # The answer to a greeting ends with the first, and that to a put with the second.
    welcome: bytes
    stored: bytes
    gets: Callable[[Sequence[bytes]], bytes]
    # One request for all the keys, where the node routes for its caller.
    batch: Callable[[Sequence[bytes]], bytes] | None
    # Given a key and a value's size: what goes before the value, and what after.
    put: Callable[[bytes, int], tuple[bytes, bytes]] | None


def direct(ring: Ring, member: Member, loads: int) -> Dialect:
    hello = frame(pb.Hello(protocol=PROTOCOL).SerializeToString())
    get_header, put_header = (
        plain_messages.header(op, member.incarnation, ring.id, loads, PATIENCE)
        for op in (pb.OP_GET_PLAIN, pb.OP_PUT_PLAIN)
    )

    def gets(keys: Sequence[bytes]) -> bytes:
        return hello + b"".join(
            frame(plain_messages.write_get(get_header, [b"\0" + key])) for key in keys
        )

    def put(key: bytes, size: int) -> tuple[bytes, bytes]:
        message = plain_messages.write_put(put_header, [b"\0" + key], [bytes(size)], b"\0", None)
        return hello + frame(message)[:-size], b""

    return Dialect(member.address, hello, frame(b""), b"", gets, None, put)


def redis(address: str) -> Dialect:
    def gets(keys: Sequence[bytes]) -> bytes:
        return b"".join(b"*2\r\n$3\r\nGET\r\n$%d\r\n%b\r\n" % (len(key), key) for key in keys)

    def batch(keys: Sequence[bytes]) -> bytes:
        return b"MGET %b\r\n" % b" ".join(keys)

    def put(key: bytes, size: int) -> tuple[bytes, bytes]:
        return b"*3\r\n$3\r\nSET\r\n$%d\r\n%b\r\n$%d\r\n" % (len(key), key, size), b"\r\n"

    # As ioredis does.
    greeting = b"*1\r\n$4\r\nINFO\r\n"
    return Dialect(address, greeting, b"cluster_enabled:0\r\n\r\n", b"+OK\r\n", gets, batch, put)


def grpc(address: str) -> Dialect:
    preface = (
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
        + _http2(_SETTINGS, 0, 0, _INITIAL_WINDOW_SIZE.to_bytes(2) + _WIDE_WINDOW)
        + _http2(_WINDOW_UPDATE, 0, 0, _WIDE_WINDOW)
        + _http2(_SETTINGS, _ACK, 0, b"")
    )

    def gets(keys: Sequence[bytes]) -> bytes:
        return preface + b"".join(
            _call(2 * at + 1, b"Cache/Get", cache_pb2.GetRequest(key=key).SerializeToString())
            for at, key in enumerate(keys)
        )

    def batch(keys: Sequence[bytes]) -> bytes:
        request = cache_pb2.GetManyRequest(keys=keys)
        return preface + _call(1, b"Cache/GetMany", request.SerializeToString())

    greeting = preface + _call(1, b"Node/Greet", pb.Hello(protocol=PROTOCOL).SerializeToString())
    return Dialect(address, greeting, b"grpc-status\x010", b"", gets, batch, None)


def _call(stream: int, method: bytes, message: bytes) -> bytes:
    fields = {
        b":method": b"POST",
        b":scheme": b"http",
        b":path": b"/rjcache.v1." + method,
        b":authority": b"node",
        b"content-type": b"application/grpc",
        b"te": b"trailers",
    }
    headers = b"".join(b"\0%c%b%c%b" % (len(k), k, len(v), v) for k, v in fields.items())
    data = b"\0" + frame(message)
    return _http2(_HEADERS, _END_HEADERS, stream, headers) + _http2(
        _DATA, _END_STREAM, stream, data
    )


def _http2(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
    return len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload


# Given how many bytes have come and the last of them, whether that is the whole answer.
IsAnswered = Callable[[int, bytes], bool]


class Crowd:
    def __init__(self, address: str, count: int) -> None:
        self._stack = contextlib.ExitStack()
        self._address, self._count = split_address(address), count
        self._sockets: list[socket.socket] = []

    def __enter__(self) -> Self:
        with self._stack:
            for _ in range(self._count):
                caller = self._stack.enter_context(socket.socket())
                # As on Ethernet. With loopback's own size, the kernel would take megabytes of a
                # reply at once, and the node would have little to hold.
                caller.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, _SEGMENT)
                caller.setblocking(False)
                caller.connect_ex(self._address)
                self._sockets.append(caller)
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def ask(
        self, requests: Sequence[Sequence[bytes]], is_answered: IsAnswered | None = None
    ) -> int:
        """All send at once, each the parts of the next request in turn.

        Returns how many had their whole answer. With no `is_answered`, none reads.
        """
        answered, deadline = 0, time.monotonic() + PATIENCE
        buffer = memoryview(bytearray(2**20))
        with selectors.DefaultSelector() as selector:
            for at, caller in enumerate(self._sockets):
                parts = [memoryview(part) for part in requests[at % len(requests)] if part]
                selector.register(caller, selectors.EVENT_WRITE, _Exchange(caller, parts))
            while selector.get_map() and (left := deadline - time.monotonic()) > 0:
                for key, _ in selector.select(left):
                    exchange: _Exchange = key.data
                    try:
                        if exchange.unsent:
                            exchange.send()
                            is_over = not (exchange.unsent or is_answered)
                            if not exchange.unsent:
                                selector.modify(key.fileobj, selectors.EVENT_READ, exchange)
                        elif is_answered:
                            is_over = is_answered(*exchange.receive(buffer))
                            answered += is_over
                    except (OSError, EOFError):
                        is_over = True
                    if is_over:
                        selector.unregister(key.fileobj)
        return answered


class _Exchange:
    def __init__(self, caller: socket.socket, unsent: list[memoryview]) -> None:
        self._socket = caller
        self.unsent = unsent
        self._received = 0
        self._last = b""

    def send(self) -> None:
        rest = self.unsent[0][self._socket.send(self.unsent[0]) :]
        self.unsent[:1] = [rest] if rest else []

    def receive(self, buffer: memoryview) -> tuple[int, bytes]:
        if not (size := self._socket.recv_into(buffer)):
            raise EOFError
        self._received += size
        self._last = self._last[-256:] + buffer[max(size - 256, 0) : size]
        return self._received, self._last
