"""HSCAN, SSCAN and ZSCAN, and the arguments that they share with SCAN."""

import re
from typing import NamedTuple

from rjcache.v1.node_pb2 import COLLECTION_SET
from rjcache_node.core.collections.rows import Row
from rjcache_node.core.collections.sorted_set import SortedSet
from rjcache_node.core.collections.table import Table
from rjcache_node.core.commands import members
from rjcache_node.core.commands.arguments import SYNTAX_ERROR, Words, integer, option
from rjcache_node.core.commands.globs import check_pattern, compile_glob
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import Refusal

_CURSOR = re.compile(rb"(?:([+-]?)(?=[0-9])0*+([0-9]{0,20}))?(?:\0|\Z)")
_CURSORS = 2**64
_EVERYTHING = b"*"
# One call looks at no more members, whatever its COUNT.
_MOST_AT_ONCE = 4096
# A match can take as many steps as the name's length times the pattern's. This bounds one call's.
_MOST_STEPS = 2**27


class ScanOptions(NamedTuple):
    pattern: bytes = _EVERYTHING
    how_many: int = 10
    # In lower case.
    type_name: bytes | None = None


def read_cursor(argument: bytes) -> int:
    """As C's `strtoul` reads it."""
    if match := _CURSOR.match(argument):
        sign, digits = match.groups(b"")
        if abs(cursor := int(sign + b"0" + digits)) < _CURSORS:
            return cursor % _CURSORS
    raise Refusal("invalid cursor")


def read_options(given: Words, *, takes_type: bool) -> ScanOptions:
    options, rest = ScanOptions(), iter(given)
    for name in map(option, rest):
        if (argument := next(rest, None)) is None:
            raise Refusal(SYNTAX_ERROR)
        if name == b"MATCH":
            options = options._replace(pattern=check_pattern(argument))
        elif name == b"TYPE" and takes_type:
            options = options._replace(type_name=option(argument).lower())
        elif name == b"COUNT" and (count := integer(argument)) > 0:
            options = options._replace(how_many=count)
        else:
            raise Refusal(SYNTAX_ERROR)
    return options


def page_header(cursor: int) -> bytes:
    """What comes before the array of what was found."""
    return replies.array_header(2) + replies.bulk(b"%d" % cursor)


def scan(type_: int, key: KeyState, words: Words) -> bytes:
    cursor = read_cursor(words[2])
    collection: Table | SortedSet = key.read_collection(type_)
    options = read_options(words[3:], takes_type=False) if key.is_present else ScanOptions()
    table = collection if isinstance(collection, Table) else collection.scores
    if table is None or table.is_small:
        rows, cursor = collection.rows(0, collection.tree.count), 0
        if table is None:
            rows = [(member, _in_full(score)) for member, score in rows]
    else:
        rows, cursor = _step(table, cursor, options)
    if options.pattern != _EVERYTHING:
        matches = compile_glob(options.pattern).matches
        rows = [row for row in rows if matches(row[0])]
    shown = 1 if type_ == COLLECTION_SET else 2
    found: list[bytes | None] = [text for row in rows for text in row[:shown]]
    return page_header(cursor) + members.of_values(key, found, False)


def _in_full(score: bytes) -> bytes:
    """In a small set's scan, and nowhere else, Redis writes such a whole score with no exponent."""
    return b"%d" % float(score) if b"e+" in score and abs(float(score)) <= 2**62 else score


def _step(table: Table, cursor: int, options: ScanOptions) -> tuple[list[Row], int]:
    count = min(options.how_many, _MOST_AT_ONCE)
    while count:
        start, stop, following = table.scan(cursor, count)
        rows = table.rows(start, stop)
        if sum([len(name) for name, _ in rows]) * (len(options.pattern) - 1) <= _MOST_STEPS:
            return rows, following
        count //= 4
    raise Refusal("a member is too long to match against so long a pattern: leave MATCH out")
