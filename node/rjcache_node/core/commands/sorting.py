"""SORT, with the options that look at no other key."""

from rjcache.v1.node_pb2 import COLLECTION_LIST, COLLECTION_SET, COLLECTION_SORTED_SET
from rjcache_node.core.commands import members
from rjcache_node.core.commands.arguments import (
    SYNTAX_ERROR,
    Words,
    check_member_count,
    integer,
    option,
)
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.resp.replies import Refusal
from rjcache_node.core.values.doubles import parse_loosely

_SORTABLE = (COLLECTION_LIST, COLLECTION_SET, COLLECTION_SORTED_SET)
_OTHER_KEYS = "rjcache makes nothing atomic across keys, so SORT takes no STORE and no key pattern"


class _Options:
    def __init__(self, key: KeyState, words: Words) -> None:
        self.is_descending = self.is_alphabetic = False
        self.sorts = True
        self.offset, self.limit = 0, -1
        # Each `GET #` repeats the element.
        self.gets = 0
        at = 2
        while at < len(words):
            at += self._read(key, words[0], option(words[at]), words[at + 1 : at + 3])

    def _read(self, key: KeyState, command: bytes, name: bytes, following: Words) -> int:
        """Returns how many words the option has."""
        if name in (b"ASC", b"DESC"):
            self.is_descending = name == b"DESC"
            return 1
        if name == b"ALPHA":
            self.is_alphabetic = True
            return 1
        if name == b"LIMIT" and len(following) == 2:
            self.offset, self.limit = map(integer, following)
            return 3
        is_known = name in (b"BY", b"GET") or (name == b"STORE" and option(command) == b"SORT")
        if not (is_known and following):
            raise Refusal(SYNTAX_ERROR)
        if name == b"BY" and b"*" not in following[0]:
            self.sorts = False
        elif name == b"GET" and following[0] == b"#":
            self.gets += 1
        else:
            key.context.count_refusal("SORT with other keys")
            raise Refusal(_OTHER_KEYS)
        return 2


def sort(key: KeyState, words: Words) -> bytes:
    options = _Options(key, words)
    collection = key.read_collection(key.type if key.type in _SORTABLE else COLLECTION_LIST)
    total, start, repeats = collection.tree.count, max(options.offset, 0), options.gets or 1
    stop = total if options.limit < 0 else min(start + options.limit, total)
    listed = max(stop - start, 0) * repeats
    check_member_count(max(total, listed), "sort")
    key.expect_reply_of(listed)
    elements = [name for name, _ in collection.rows(0, total)]
    if options.sorts:
        elements.sort()
        if not options.is_alphabetic:
            elements.sort(key=_number)
    if options.is_descending:
        elements.reverse()
    chosen: list[bytes | None] = [each for each in elements[start:stop] for _ in range(repeats)]
    return members.of_values(key, chosen, False)


def _number(element: bytes) -> float:
    if (number := parse_loosely(element)) is None:
        raise Refusal("One or more scores can't be converted into double")
    return number
