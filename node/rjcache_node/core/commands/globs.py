"""The patterns of KEYS and scans. A match takes at most the name's length times the pattern's."""

import re
from collections.abc import Callable
from typing import NamedTuple

from rjcache._core.limits import MAX_KEY
from rjcache_node.core.resp.replies import Refusal

_TOKEN = re.compile(
    rb"(?P<star>\*+)|(?P<any>\?)|\[(?P<negated>\^?)(?P<members>(?:\\.|[^\]]-.|[^\]])*+)\]?"
    rb"|\\?(?P<literal>.)",
    re.DOTALL,
)
_MEMBER = re.compile(rb"\\(.)|(.)-(.)|(.)", re.DOTALL)


class Glob(NamedTuple):
    # Every match begins with this, so nodes need list no other keys.
    prefix: bytes
    matches: Callable[[bytes], object]


def check_pattern(pattern: bytes) -> bytes:
    if len(pattern) > MAX_KEY:
        raise Refusal(f"the pattern is {len(pattern):,} bytes, and the limit is {MAX_KEY:,}")
    return pattern


def compile_glob(pattern: bytes) -> Glob:
    prefix, is_literal, runs = b"", True, [b""]
    for token in _TOKEN.finditer(pattern):
        if is_literal := is_literal and token["literal"] is not None:
            prefix += token["literal"]
        if token["star"]:
            runs.append(b"")
        else:
            runs[-1] += _one_byte(token)
    # Between two stars the earliest match is as good as any, so none is tried twice.
    middle = b"".join(b"(?>.*?%b)" % run for run in runs[1:-1])
    whole = runs[0] + middle + (b".*" + runs[-1] if len(runs) > 1 else b"")
    return Glob(prefix, re.compile(whole, re.DOTALL).fullmatch)


def _one_byte(token: re.Match[bytes]) -> bytes:
    if token["literal"] is not None:
        return re.escape(token["literal"])
    if token["any"]:
        return b"."
    if not token["members"]:
        return b"." if token["negated"] else b"(?!)"
    ends = [b"".join(member) for member in _MEMBER.findall(token["members"])]
    ranges = b"".join(rb"\x%02x-\x%02x" % (min(pair), max(pair)) for pair in ends)
    return b"[%b%b]" % (token["negated"], ranges)
