"""What the tests of the codec and of the clients share about values."""

import json
import zlib
from datetime import datetime, time


def exactly(value):
    """A form that is equal only if types, signs, exponents, zones and dict order all are."""
    kind = type(value)
    if kind is dict:
        return kind, [(exactly(key), exactly(item)) for key, item in value.items()]
    if kind in (list, tuple):
        return kind, [exactly(item) for item in value]
    if kind in (set, frozenset):
        return kind, sorted(repr(exactly(item)) for item in value)
    if kind in (datetime, time):
        return kind, value.isoformat(), value.fold, type(value.tzinfo), str(value.tzinfo)
    return kind, hex(value) if kind is int else repr(value)


class CompressedJson:
    def dumps(self, value):
        return zlib.compress(json.dumps(value).encode())

    def loads(self, data):
        return json.loads(zlib.decompress(data))
