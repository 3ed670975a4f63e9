"""Why a node lacks a command, and how often it has been asked for one."""

import logging
import re
from collections import Counter

from rjcache_node.core.commands.arguments import Words, word, wrong_arity
from rjcache_node.core.commands.table import CONTAINERS
from rjcache_node.core.resp.replies import Refusal, quoted

log = logging.getLogger("rjcache.node")

_LACKING = {
    "makes nothing atomic across keys": (
        "MSETNX RENAME RENAMENX COPY MOVE SWAPDB BITOP LCS LMOVE RPOPLPUSH LMPOP SMOVE SINTER "
        "SINTERCARD SINTERSTORE SUNION SUNIONSTORE SDIFF SDIFFSTORE ZINTER ZINTERCARD ZINTERSTORE "
        "ZUNION ZUNIONSTORE ZDIFF ZDIFFSTORE ZRANGESTORE ZMPOP"
    ),
    "is no queue, and has no command that blocks": (
        "BLPOP BRPOP BLMOVE BRPOPLPUSH BLMPOP BZPOPMIN BZPOPMAX BZMPOP"
    ),
    "has scripts, and no functions": "FUNCTION FCALL FCALL_RO",
    "has no pub/sub": (
        "PUBLISH SUBSCRIBE PSUBSCRIBE UNSUBSCRIBE PUNSUBSCRIBE PUBSUB SPUBLISH SSUBSCRIBE "
        "SUNSUBSCRIBE"
    ),
    "has no streams": (
        "XADD XREAD XREADGROUP XRANGE XREVRANGE XACK XGROUP XLEN XDEL XTRIM XINFO XPENDING XCLAIM "
        "XAUTOCLAIM XSETID"
    ),
    "has no geo commands": (
        "GEOADD GEODIST GEOHASH GEOPOS GEOSEARCH GEOSEARCHSTORE GEORADIUS GEORADIUS_RO "
        "GEORADIUSBYMEMBER GEORADIUSBYMEMBER_RO"
    ),
    "has no HyperLogLog": "PFADD PFCOUNT PFMERGE",
    "is one standalone server to its clients": "CLUSTER SENTINEL READONLY REPLICAOF WAIT",
}
_REASONS = {name.encode(): why for why, names in _LACKING.items() for name in names.split()}
_SHOWN = 128
# Anything else that is sent as a command may be a stray value or password, and is not recorded.
_LIKE_A_NAME = re.compile(rb"[A-Z][A-Z._-]{0,23}(?: [A-Z][A-Z_-]{0,23})?")
# Clients and exporters try these unasked, and lose nothing without them.
_OPTIONAL = {b"CLIENT MAINT_NOTIFICATIONS", b"LATENCY", b"SLOWLOG"}
_MOST_NAMES = 100
_OTHERS = "others"


class Refusals:
    """Many libraries swallow an error and carry on wrongly, so an operator has to be told."""

    def __init__(self) -> None:
        # By what was refused.
        self.counts: Counter[str] = Counter()

    def note(self, what: str, refusal: Refusal) -> Refusal:
        self.count(what)
        return refusal

    def count(self, what: str) -> None:
        if what not in self.counts and len(self.counts) >= _MOST_NAMES:
            what = _OTHERS
        if what not in self.counts:
            log.warning(
                "a Redis client sent %s, which is refused; `rjcache status` counts it", what
            )
        self.counts[what] += 1

    def unknown(self, words: Words, *, is_recorded: bool = True) -> Refusal:
        """For words that name no command."""
        name = word(words[0])
        if name in CONTAINERS and len(words) == 1:
            return wrong_arity(name.lower().decode())
        if name in CONTAINERS:
            refusal = Refusal(f"unknown subcommand '{quoted(words[1])}'. Try {name.decode()} HELP.")
            name += b" " + word(words[1])
        else:
            refusal = _unknown(words)
        if not is_recorded or name in _OPTIONAL:
            return refusal
        return self.note(name.decode() if _LIKE_A_NAME.fullmatch(name) else _OTHERS, refusal)


def why_lacking(name: bytes) -> str:
    """For a well-known command of Redis's, and otherwise empty."""
    reason = _REASONS.get(word(name))
    return f"rjcache {reason}" if reason else ""


def _unknown(words: Words) -> Refusal:
    """Clients know the first words, and carry on without a command that they can spare."""
    start = f"unknown command '{quoted(words[0])}'"
    if reason := why_lacking(words[0]):
        return Refusal(f"{start}: {reason}")
    shown = ""
    for argument in words[1:]:
        if (left := _SHOWN - len(shown.encode(errors="surrogateescape"))) <= 0:
            break
        shown += f"'{quoted(argument, left)}' "
    return Refusal(f"{start}, with args beginning with: {shown}")
