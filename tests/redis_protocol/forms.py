"""Tells from outside whether a node keeps a collection in its small form or its large one."""

SCANS = {"hash": b"HSCAN", "set": b"SSCAN", "zset": b"ZSCAN"}

# A list is small again at 64 elements and half of 17 KiB, and is never small past 17 KiB.
_FEW, _SURELY_SMALL, _SURELY_LARGE = 64, 6 * 1024, 20 * 1024


def form_of(connection, type_, key):
    """None if the key has no such collection, or there is no telling."""
    if connection.ask(b"TYPE", key).head != b"+" + type_.encode():
        return None
    if type_ in SCANS:
        # Only a small one comes all at once.
        cursor, _ = connection.ask(SCANS[type_], key, 0, b"COUNT", 1).items
        return "small" if cursor.body == b"0" else "large"
    # No reply shows a list's form.
    sizes = list(map(len, connection.ask(b"LRANGE", key, 0, -1).texts()))
    if len(sizes) <= _FEW and sum(sizes) < _SURELY_SMALL:
        return "small"
    return "large" if sum(sizes) > _SURELY_LARGE else None
