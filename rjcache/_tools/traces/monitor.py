"""What `redis-cli MONITOR` prints: a request for each key of each command."""

import re
from collections.abc import Iterator

from rjcache._tools.traces.model import (
    Layout,
    PassedOver,
    Request,
    Text,
    TraceError,
    excerpt,
    key_bytes,
)
from rjcache._tools.traces.times import Times

_ENTRY = re.compile(r'\s*\+?(\d+[.,]\d+)\s+(?:\[\d+ \S+\]\s+|\(db \d+\)\s+)?(".*")\s*$')
_ARGUMENT = re.compile(rb'"((?:[^"\\]|\\.)*)"')
_ESCAPE = re.compile(rb"\\(?:x([0-9a-fA-F]{2})|(.))")
_ESCAPED = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"a": b"\a", b"b": b"\b"}

# Where a command's keys are among its arguments. Any other command has one, which comes first.
_KEYS = {
    command.encode(): where
    for where, commands in [
        (slice(None), "del exists mget pfcount pfmerge sdiff sinter sunion touch unlink watch"),
        (slice(None), "sdiffstore sinterstore sunionstore"),
        (slice(None, None, 2), "mset msetnx"),
        (slice(2), "blmove brpoplpush copy lcs lmove rename renamenx rpoplpush smove"),
        (slice(-1), "blpop brpop bzpopmax bzpopmin"),
        (slice(1, None), "bitop"),
        # A script's own commands have lines of their own.
        (slice(0), "eval eval_ro evalsha evalsha_ro fcall fcall_ro function script"),
        (slice(0), "discard exec multi unwatch wait waitaof"),
        (slice(0), "psubscribe publish pubsub punsubscribe spublish ssubscribe subscribe"),
        (slice(0), "sunsubscribe unsubscribe xgroup xinfo xread xreadgroup"),
        (slice(0), "acl asking auth bgrewriteaof bgsave client cluster command config dbsize"),
        (slice(0), "debug echo flushall flushdb hello info keys lastsave latency memory migrate"),
        (slice(0), "module monitor object ping psync quit randomkey readonly readwrite replconf"),
        (slice(0), "replicaof reset role save scan select slaveof slowlog swapdb sync time"),
    ]
    for command in commands.split()
}
# Where their number of keys is. The keys follow it.
_COUNTED = dict.fromkeys(b"lmpop sintercard zdiff zinter zintercard zmpop zunion".split(), 0) | (
    dict.fromkeys(b"blmpop bzmpop zdiffstore zinterstore zunionstore".split(), 1)
)


def recognises(text: Text, layout: Layout) -> bool:
    return any(_ENTRY.match(line) and "] " in line for _, line in text.head)


def parse(text: Text, layout: Layout) -> Iterator[Request]:
    if layout.names_columns:
        raise TraceError("--format monitor has no columns: leave out the options that name one")
    text.describe("redis-cli MONITOR, with the keys and times of its commands")
    times = Times(layout, text.note) if layout.wants_times and layout.time_column != "" else None
    keyless = PassedOver("commands with no key")
    first = text.skip_title(lambda line: line.strip() == "OK" or bool(_ENTRY.match(line)))
    for number, line in text.lines_from(first):
        if line.strip() == "OK":
            continue
        entry = _ENTRY.match(line)
        if not entry or not (quoted := _ARGUMENT.findall(key_bytes(entry[2]))):
            raise TraceError(
                f"line {number} is not a line of MONITOR ({excerpt(line)}): remove it, "
                "or pass --format"
            )
        keys = list(filter(None, _keys_of(quoted[0].lower(), quoted[1:])))
        if not keys:
            keyless.add(number)
        for key in keys:
            time = times.read(entry[1], number) if times else None
            yield Request(_ESCAPE.sub(_unescaped, key), None, time)
    keyless.report(text)


def _keys_of(command: bytes, arguments: list[bytes]) -> list[bytes]:
    at = _COUNTED.get(command, len(arguments))
    if at < len(arguments) and arguments[at].isdigit():
        return arguments[at + 1 :][: int(arguments[at][:9])]
    return arguments[_KEYS.get(command, slice(1))]


def _unescaped(escape: re.Match[bytes]) -> bytes:
    return bytes([int(escape[1], 16)]) if escape[1] else _ESCAPED.get(escape[2], escape[2])
