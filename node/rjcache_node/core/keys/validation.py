"""What makes a request malformed. It is refused whole, before any of it is applied."""

import math
import re

from rjcache._core.keys import is_well_formed
from rjcache._core.limits import INT64, MAX_BATCH_KEYS, MAX_KEY, MAX_NAMESPACE
from rjcache.v1 import node_pb2 as pb
from rjcache.v1.cache_pb2 import ENCODING_INTEGER, Encoding
from rjcache_node.core.store.store import BUCKETS

_OPS = frozenset(pb.Op.values())
LAST_ENCODING = max(Encoding.values())
_TAKE_WRITES = frozenset(
    {
        *(pb.OP_PUT, pb.OP_ADD, pb.OP_REPLACE, pb.OP_INCR, pb.OP_TOUCH, pb.OP_MOVE),
        *(pb.OP_HOLD, pb.OP_READ_COPY, pb.OP_RELEASE, pb.OP_KEEP_FILL, pb.OP_FILL),
        pb.OP_BORROW,
    }
)
_DECIMAL = re.compile(rb"-?[0-9]{1,19}")


def fault_in(op: int, keys: list[bytes], writes: list[pb.Write]) -> str:
    if op not in _OPS:
        return f"operation {op} is unknown to this release"
    if len(keys) > MAX_BATCH_KEYS:
        return f"a request may have {MAX_BATCH_KEYS} keys, and this has {len(keys)}"
    if not all(map(is_well_formed, keys)):
        return f"a key must be a namespace's length, the namespace, and 1 to {MAX_KEY} bytes"
    if len(writes) != (len(keys) if op in _TAKE_WRITES else 0):
        return f"{pb.Op.Name(op)} has {len(keys)} keys and {len(writes)} writes"  # type: ignore[arg-type]
    for write in writes:
        if math.isnan(write.ttl):
            return "a TTL cannot be NaN"
        if not 0 <= (encoding := write.encoding) <= LAST_ENCODING:
            return f"encoding {encoding} is unknown to this release"
        if encoding == ENCODING_INTEGER and (fault := _fault_in_integer(op, write)):
            return fault
    return ""


def fault_in_arguments(request: pb.Request) -> str:
    if len(request.namespace) > MAX_NAMESPACE:
        return f"a namespace may have {MAX_NAMESPACE} bytes"
    if request.cursor >= BUCKETS:
        return "the cursor is not one that a reply gave"
    return ""


def _fault_in_integer(op: int, write: pb.Write) -> str:
    if op == pb.OP_HOLD or write.holder:
        return "an integer cannot spill"
    if not is_integer(write.value):
        return "an integer must be ASCII decimal, within signed 64 bits"
    return ""


def is_integer(value: bytes) -> bool:
    return bool(_DECIMAL.fullmatch(value)) and int(value) in INT64
