"""One blocking connection of the direct transport. Its times are on `clocks.now`."""

import _socket
import functools
import socket
import ssl
from collections.abc import Callable
from os import getpid

# Not `os.write`: eventlet's version waits for ever on a broken connection.
from posix import write

from rjcache._errors import reraise_if_interruption
from rjcache._net import clocks
from rjcache._net.access import Access, check_welcome, quietly_finalized
from rjcache._net.addresses import split_address
from rjcache._net.framing import LENGTH_SIZE, MAX_HELLO, MAX_REPLY, frame, frame_length
from rjcache._net.unshared import keep_from_children
from rjcache.v1 import node_pb2 as pb

# A reply that has already arrived is worth reading even when another node used up the time.
LEAST_WAIT = 0.005


class Connection:
    def __init__(self, address: str, access: Access, deadline: float) -> None:
        host, port = split_address(address)
        context = access.ssl_context
        self.address = address
        self.pid = getpid()
        self._limit = MAX_HELLO
        self.is_spent = False
        self.timeout = 0.0
        # 0 until it has served a call.
        self.used_at = 0.0
        # Names go as bytes. A `str` goes through a codec, which would replace an interruption.
        self.socket = _dial(host.encode(), port, deadline)
        try:
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if context:
                self.socket.settimeout(time_left(deadline))
                self.socket = _wrap(self.socket, context, access.server_name(host) or host)
                self.socket.do_handshake()
            self.wait_at_most(time_left(deadline))
            self.socket.sendall(frame(access.hello().SerializeToString()))
            check_welcome(pb.Reply.FromString(bytes(self.read_on(b"", deadline))), address)
        except BaseException:
            self.socket.close()
            raise
        self._limit = MAX_REPLY
        # A socket with a timeout asks the system for room before it sends. An idle one has room.
        self.send_some: Callable[[bytes], int] = (
            self.socket.send if context else functools.partial(write, self.socket.fileno())
        )

    def has_ended(self) -> bool:
        """Whatever an idle connection has to read is a goodbye or its end."""
        # Not `select.poll`, which eventlet removes.
        self.wait_at_most(0)
        try:
            self.socket.recv(1)
        except OSError as error:
            reraise_if_interruption(error)
            return not isinstance(error, BlockingIOError | ssl.SSLWantReadError | TimeoutError)
        return True

    def read_on(self, data: bytes, deadline: float) -> bytes | memoryview:
        """The whole of a message that begins with `data`."""
        deadline = max(deadline, clocks.now() + LEAST_WAIT)
        while len(data) < LENGTH_SIZE:
            data += self._read_exactly(b"", 1, deadline)
        length = frame_length(data, 0, self._limit)
        if len(data) >= LENGTH_SIZE + length:
            # Only a goodbye can follow a reply.
            self.is_spent = len(data) > LENGTH_SIZE + length
            return data[LENGTH_SIZE : LENGTH_SIZE + length]
        return self._read_exactly(data[LENGTH_SIZE:], length, deadline)

    def wait_at_most(self, timeout: float) -> None:
        self.timeout = timeout
        self.socket.settimeout(timeout)

    def _read_exactly(self, start: bytes, length: int, deadline: float) -> memoryview:
        whole, filled = memoryview(bytearray(length)), len(start)
        whole[:filled] = start
        while filled < length:
            self.wait_at_most(time_left(deadline))
            if not (received := self.socket.recv_into(whole[filled:])):
                raise EOFError
            filled += received
        return whole


def time_left(deadline: float) -> float:
    left = deadline - clocks.now()
    if left <= 0:
        raise TimeoutError
    return left


def _wrap(plain: socket.socket, context: ssl.SSLContext, name: str) -> ssl.SSLSocket:
    """The handshake is left to the caller. gevent's sockets take the name only as a `str`."""
    server_name = name.encode() if isinstance(plain, _socket.socket) else name
    wrapped = context.wrap_socket(plain, server_hostname=server_name, do_handshake_on_connect=False)
    keep_from_children(wrapped)
    return wrapped


def _dial(host: bytes, port: int, deadline: float) -> socket.socket:
    """As `socket.create_connection`, which would take an interruption for one address's failure."""
    *firsts, last = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    for family, _, _, _, address in firsts:
        try:
            return _connect(family, address, time_left(deadline) / 2)
        except OSError as error:
            reraise_if_interruption(error)
    return _connect(last[0], last[4], time_left(deadline))


def _connect(family: int, address: tuple[object, ...], timeout: float) -> socket.socket:
    dialled: socket.socket = quietly_finalized(socket.socket)(family, socket.SOCK_STREAM)
    try:
        keep_from_children(dialled)
        dialled.settimeout(timeout)
        dialled.connect(address)
    except BaseException:
        dialled.close()
        raise
    return dialled
