# cython: annotation_typing=False
"""Commands on a key of any type. This is compiled where there is a compiler."""

from rjcache._core.collections import TYPE_NAMES
from rjcache_node.core.commands.arguments import SYNTAX_ERROR, Words, integer, option
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import Refusal, RunRefused

_ZERO, _ONE = replies.ZERO, replies.ONE
# About what the packed store charges for an entry, besides its key and value.
_ENTRY_OVERHEAD = 48


def delete(key: KeyState, words: Words) -> bytes:
    return _ONE if key.delete() else _ZERO


def exists(key: KeyState, words: Words) -> bytes:
    """A key counts as often as it is given."""
    if not key.exists():
        return _ZERO
    return _ONE if len(words) == 2 else replies.integer(len(words) - 1)


def type_(key: KeyState, words: Words) -> bytes:
    return b"+%b\r\n" % (TYPE_NAMES[key.type].encode() if key.exists() else b"none")


def memory_usage(key: KeyState, words: Words) -> bytes:
    for at in range(3, len(words), 2):
        if option(words[at]) != b"SAMPLES" or at + 1 == len(words) or integer(words[at + 1]) < 0:
            raise Refusal(SYNTAX_ERROR)
    was_used = key.is_used
    size = key.collection(key.type).memory() if key.type else key.size
    # To look is not to use.
    key.is_used = was_used
    return replies.integer(len(key.name) + size + _ENTRY_OVERHEAD) if key.is_present else key.nil


def object_freq(key: KeyState, words: Words) -> bytes:
    return replies.integer(key.context.warmth_of(key.name)) if key.is_present else key.nil


def begin_watch(key: KeyState, words: Words) -> bytes:
    return replies.integer(key.context.watch(key.name, key.is_present))


def check_watch(key: KeyState, words: Words) -> bytes:
    """It comes first in a watched transaction's run, with the token that `begin_watch` gave."""
    if integer(words[1]) != key.context.watch(key.name, key.is_present):
        raise RunRefused(replies.NIL_ARRAY[key.protocol])
    return replies.OK
