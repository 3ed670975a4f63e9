"""Commands as a person types them: words on a line, with quotes as in `redis-cli`."""

import re

_HTTP = re.compile(
    rb"\s*+(?:(?:POST|Host:)(?:\s|$)"
    rb"|(?:GET|HEAD|PUT|DELETE|PATCH|OPTIONS|CONNECT|TRACE|PRI) \S++ HTTP/\d)",
    re.IGNORECASE,
)
# A closing quote must end its word.
_WORD = re.compile(
    rb"""\s*+([^ \t\r\n"']*+)(?:"((?:\\.|[^"\\])*+)"(?!\S)|'((?:\\'|[^'])*+)'(?!\S)|(?!\S))""",
    re.DOTALL,
)
_ESCAPE = re.compile(rb"\\(?:x([0-9a-fA-F]{2})|(.))", re.DOTALL)
_CONTROLS = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"b": b"\b", b"a": b"\a"}


def looks_like_http(line: bytes) -> bool:
    """A web page can make a browser send a request, whose body would then run as commands."""
    return _HTTP.match(line) is not None


def split(line: bytes) -> list[bytes] | None:
    """None if its quotes do not balance."""
    words, at, end = [], 0, len(line.rstrip())
    while at < end:
        if (match := _WORD.match(line, at)) is None:
            return None
        bare, double, single = match.groups(b"")
        words.append(bare + _ESCAPE.sub(_unescaped, double) + single.replace(b"\\'", b"'"))
        at = match.end()
    return words


def _unescaped(escape: re.Match[bytes]) -> bytes:
    return bytes([int(escape[1], 16)]) if escape[1] else _CONTROLS.get(escape[2], escape[2])
