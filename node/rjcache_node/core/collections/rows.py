# cython: annotation_typing=False
"""Rows, packed one after another in a page of bytes. This is compiled where there is a compiler.

A row is two strings: its key and its value. A string is a byte with its length and then its bytes.
A length of 255 or more is written as 255, and then in four bytes, lowest first. `at` is always the
offset in the page at which a row or a string begins.
"""

# A row's key and value. As a change, a value of None removes the row.
Row = tuple[bytes, bytes]
Change = tuple[bytes, bytes | None]

_LONG = 255
_SHORT_LENGTHS = tuple(size.to_bytes() for size in range(_LONG))
# Most keys differ within so many bytes, which are compared with no copy made.
_COMPARED_IN_PLACE = 32


def pack_row(key: bytes, value: bytes) -> bytes:
    if not value:
        return _length(len(key)) + key + b"\0"
    return b"".join((_length(len(key)), key, _length(len(value)), value))


def piece(page: bytes, start: int, end: int) -> bytes:
    """As a slice. Once this is compiled, `data` is a C pointer, which is much quicker to slice."""
    if not 0 <= start <= end <= len(page):
        raise ValueError("a collection's row lies outside its page")
    data = page
    return page if end - start == len(page) else data[start:end]


def replace(page: bytes, start: int, end: int, new: bytes) -> bytes:
    if end == len(page):
        return piece(page, 0, start) + new
    if start == 0:
        return new + piece(page, end, len(page))
    return b"".join((piece(page, 0, start), new, piece(page, end, len(page))))


def start_of(page: bytes, at: int) -> int:
    """Where the string's own bytes begin."""
    size = page[at]
    return at + 1 if size < _LONG else at + 5


def end_of(page: bytes, at: int) -> int:
    """Where the next string begins."""
    size = page[at]
    return at + 1 + size if size < _LONG else _end_of_long(page, at)


def next_row(page: bytes, at: int) -> int:
    return end_of(page, end_of(page, at))


def key_at(page: bytes, at: int) -> bytes:
    return piece(page, start_of(page, at), end_of(page, at))


def value_at(page: bytes, at: int) -> bytes:
    return key_at(page, end_of(page, at))


def skip(page: bytes, at: int, count: int) -> int:
    for _ in range(count):
        at = next_row(page, at)
    return at


def count_rows(page: bytes, end: int) -> int:
    """Those before this offset."""
    at = count = 0
    while at < end:
        at, count = next_row(page, at), count + 1
    if at > len(page):
        raise ValueError("a collection's last row is cut short")
    return count


def find(page: bytes, at: int, name: bytes, name_start: int) -> int:
    """The next row whose key is `name` from its byte `name_start` on, or else the page's end."""
    while at < len(page):
        start, end = start_of(page, at) + name_start, end_of(page, at)
        if end - start == len(name) and page.startswith(name, start):
            break
        at = end_of(page, end)
    return at


def value_of(page: bytes, name: bytes, name_start: int) -> bytes | None:
    """That of the first row that `find` finds."""
    at = find(page, 0, name, name_start)
    return value_at(page, at) if at < len(page) else None


def compare(page: bytes, at: int, key: bytes) -> int:
    """Negative, zero or positive, as the row's key is below, equal to or above `key`."""
    start = start_of(page, at)
    size = end_of(page, at) - start
    common = min(size, len(key))
    for index in range(min(common, _COMPARED_IN_PLACE)):
        ours, theirs = page[start + index], key[index]
        if ours != theirs:
            return ours - theirs
    if common > _COMPARED_IN_PLACE and not key.startswith(part := page[start : start + common]):
        return -1 if part < key else 1
    return size - len(key)


def seek(page: bytes, at: int, key: bytes) -> int:
    """In a sorted page: the next row whose key is not below this one, or else the page's end."""
    while at < len(page) and compare(page, at, key) < 0:
        at = next_row(page, at)
    return at


def merge_rows(page: bytes, changes: list[Change], low: int, high: int) -> bytes:
    """A sorted page, after the sorted `changes[low:high]`."""
    parts: list[bytes] = []
    kept = 0
    for index in range(low, high):
        key, value = changes[index]
        at = seek(page, kept, key)
        parts.append(piece(page, kept, at))
        kept = next_row(page, at) if at < len(page) and compare(page, at, key) == 0 else at
        if value is not None:
            parts.append(pack_row(key, value))
    parts.append(piece(page, kept, len(page)))
    return b"".join(parts)


def unpack_rows(page: bytes, name_start: int) -> list[Row]:
    """Each key comes without its first `name_start` bytes."""
    found = []
    at = 0
    while at < len(page):
        name = piece(page, start_of(page, at) + name_start, end_of(page, at))
        found.append((name, value_at(page, at)))
        at = next_row(page, at)
    return found


def reverse_rows(page: bytes) -> bytes:
    parts = []
    at = 0
    while at < len(page):
        end = next_row(page, at)
        parts.append(piece(page, at, end))
        at = end
    parts.reverse()
    return b"".join(parts)


def cut(page: bytes, most: int) -> list[bytes]:
    """Pages of about equal size. None has over `most` bytes, unless it is one row."""
    even = len(page) // (len(page) // most + 1)
    pages = []
    start = at = 0
    while at < len(page):
        end = next_row(page, at)
        if at > start and (at - start > even or end - start > most):
            pages.append(page[start:at])
            start = at
        at = end
    pages.append(page[start:])
    return pages


def _end_of_long(page: bytes, at: int) -> int:
    return at + 5 + int.from_bytes(piece(page, at + 1, at + 5), "little")


def _length(size: int) -> bytes:
    if size < _LONG:
        return _SHORT_LENGTHS[size]
    return b"\xff" + int(size).to_bytes(4, "little")
