"""Tells from outside whether a node keeps a collection in its small form or its large one."""

SCANS = {"hash": b"HSCAN", "set": b"SSCAN", "zset": b"ZSCAN"}

# A list turns large at about 17 KiB, and small again at about half of that.
_SURELY_SMALL, _SURELY_LARGE = 6 * 1024, 20 * 1024


def form_of(connection, type_, key):
    """None if the key has no such collection, or there is no telling."""
    if connection.ask(b"TYPE", key).head != b"+" + type_.encode():
        return None
    if type_ in SCANS:
        # Only a small one comes all at once.
        cursor, _ = connection.ask(SCANS[type_], key, 0, b"COUNT", 1).items
        return "small" if cursor.body == b"0" else "large"
    # No reply shows a list's form.
    size = sum(map(len, connection.ask(b"LRANGE", key, 0, -1).texts()))
    return "small" if size < _SURELY_SMALL else "large" if size > _SURELY_LARGE else None
