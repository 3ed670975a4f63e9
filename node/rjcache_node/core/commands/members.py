# cython: annotation_typing=False
"""Replies that list a collection's members. This is compiled where there is a compiler.

Each gives up as soon as it passes `KeyState.largest_reply`, since a large one is usually asked for
first with little room, and then again with more.
"""

from rjcache_node.core.collections.collection import Collection
from rjcache_node.core.collections.rows import count_rows, end_of, reverse_rows, start_of
from rjcache_node.core.commands.key_state import KeyState, OverTheLimit
from rjcache_node.core.resp.replies import array_header, bulk

# What is shown of each row. In RESP2 the last three are the same: names and values in turn.
NAMES, VALUES, MAP, PAIRS, SCORES = range(5)
# The names, as RESP3's set.
SET = 5
# The header makes C variables of these.
_NAMES, _VALUES, _MAP, _PAIRS, _SCORES, _SET = NAMES, VALUES, MAP, PAIRS, SCORES, SET
_STAR, _DOLLAR, _COMMA, _ZERO, _CR, _LF = bytearray(b"*$,0\r\n")
# Bytes that a row gains in a reply, at most. The writing below counts on it.
_MOST_FRAMING = 32
_LONGEST_BY_BYTES = 64


def of_ranks(
    key: KeyState, collection: Collection, start: int, stop: int, shape: int, backwards: bool
) -> bytes:
    pages = collection.tree.pages(start, stop)
    if backwards:
        pages.reverse()
    return _of_pages(key, pages, max(stop - start, 0), collection.name_start, shape, backwards)


def of_all(key: KeyState, collection: Collection, shape: int) -> bytes:
    return of_ranks(key, collection, 0, collection.tree.count, shape, False)


def of_rows(key: KeyState, collection: Collection, rows: list[bytes], shape: int) -> bytes:
    """Each is one packed row of the collection's."""
    return _of_pages(key, rows, len(rows), collection.name_start, shape, False)


def of_values(key: KeyState, values: list[bytes | None], are_scores: bool) -> bytes:
    parts, size = [array_header(len(values))], 0
    for value in values:
        part = score_or_nil(key, value) if are_scores else key.nil if value is None else bulk(value)
        parts.append(part)
        size += len(part)
        if size > key.largest_reply:
            raise OverTheLimit
    return b"".join(parts)


def score_or_nil(key: KeyState, score: bytes | None) -> bytes:
    if score is None:
        return key.nil
    return b"," + score + b"\r\n" if key.protocol == 3 else bulk(score)


def _of_pages(
    key: KeyState, pages: list[bytes], count: int, name_start: int, shape: int, backwards: bool
) -> bytes:
    if key.protocol == 2 and shape != _VALUES:
        shape = _NAMES if shape in (_NAMES, _SET) else _MAP
        parts = [array_header(count if shape == _NAMES else 2 * count)]
    elif shape in (_MAP, _SET):
        parts = [(b"%%%d\r\n" if shape == _MAP else b"~%d\r\n") % count]
    else:
        parts = [array_header(count)]
    size = 0
    for page in pages:
        part = _lines(reverse_rows(page) if backwards else page, name_start, shape)
        parts.append(part)
        size += len(part)
        if size > key.largest_reply:
            raise OverTheLimit
    return b"".join(parts)


def _lines(page: bytes, name_start: int, shape: int) -> bytes:
    """It writes byte by byte, since making an object of each string takes four times as long."""
    out = bytearray(len(page) + _MOST_FRAMING * count_rows(page, len(page)))
    at = used = 0
    while at < len(page):
        middle = end_of(page, at)
        end = end_of(page, middle)
        if shape in (_PAIRS, _SCORES):
            used = _put_number(out, used, _STAR, 2)
        if shape != _VALUES:
            start = min(start_of(page, at) + name_start, middle)
            used = _put_line(
                out, _put_number(out, used, _DOLLAR, middle - start), page, start, middle
            )
        start = start_of(page, middle)
        if shape == _SCORES:
            out[used] = _COMMA
            used = _put_line(out, used + 1, page, start, end)
        elif shape not in (_NAMES, _SET):
            used = _put_line(out, _put_number(out, used, _DOLLAR, end - start), page, start, end)
        at = end
    # Once compiled, this is a C pointer, as are the targets and the source below.
    written = out
    return bytes(written[:used])


def _put_number(out: bytearray, used: int, mark: int, number: int) -> int:
    """This and the next write after the `used` bytes, and return how many are used then."""
    target, end, rest = out, used + 2, number
    while rest > 9:
        end, rest = end + 1, rest // 10
    target[used], target[end], target[end + 1] = mark, _CR, _LF
    for at in range(end - 1, used, -1):
        target[at], number = _ZERO + number % 10, number // 10
    return end + 2


def _put_line(out: bytearray, used: int, page: bytes, start: int, end: int) -> int:
    target, source, size = out, page, end - start
    if size > _LONGEST_BY_BYTES:
        out[used : used + size] = page[start:end]
    else:
        for at in range(size):
            target[used + at] = source[start + at]
    target[used + size], target[used + size + 1] = _CR, _LF
    return used + size + 2
