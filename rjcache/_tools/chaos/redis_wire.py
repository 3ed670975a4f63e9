"""The bytes of the Redis protocol, as a client writes and reads them."""

import contextlib
import io
from collections.abc import Sequence
from typing import BinaryIO, NamedTuple


class ErrorReply(NamedTuple):
    message: str


Reply = bytes | int | ErrorReply | list["Reply"] | None


def encoded(command: Sequence[str]) -> bytes:
    words = [b"$%d\r\n%b\r\n" % (len(word), word) for word in map(str.encode, command)]
    return b"*%d\r\n%b" % (len(words), b"".join(words))


def read_reply(stream: BinaryIO) -> Reply:
    """Raises `ConnectionError` if the stream ends first."""
    line = _whole(stream.readline())
    match line[:1], line[1:]:
        case b"+", status:
            return status
        case b"-", message:
            return ErrorReply(message.decode(errors="replace"))
        case b":", number:
            return int(number)
        case b"$" | b"*", b"-1":
            return None
        case b"$", size:
            return _whole(stream.read(int(size) + 2), at_least=int(size))
        case b"*", length:
            return [read_reply(stream) for _ in range(int(length))]
    raise ValueError(f"{line!r:.80} is no reply")


def replies_in(received: bytes) -> list[Reply]:
    """A last one that is cut short is left out."""
    stream, replies = io.BytesIO(received), []
    with contextlib.suppress(ConnectionError):
        while stream.tell() < len(received):
            replies.append(read_reply(stream))
    return replies


def _whole(line: bytes, at_least: int = 0) -> bytes:
    if len(line) - 2 < at_least or not line.endswith(b"\r\n"):
        raise ConnectionError("the node closed the connection")
    return line[:-2]
