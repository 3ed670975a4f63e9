"""A bucket is the top bits of a key's hash.

Scans go in order of bucket and keep their place as one. So a cursor means the same to every node,
store and release, and stays good while keys move between nodes.
"""

from collections.abc import Sequence

from rjcache._core.cluster.placement import murmur3

BUCKET_BITS = 14
BUCKETS = 1 << BUCKET_BITS
BUCKET_SHIFT = 32 - BUCKET_BITS


def bucket_of(key: bytes) -> int:
    return murmur3(key, 0) >> BUCKET_SHIFT


def buckets_of(keys: Sequence[bytes]) -> list[int]:
    return [murmur3(key, 0) >> BUCKET_SHIFT for key in keys]


def below(bucket: int, keys: Sequence[bytes]) -> list[bytes]:
    limit = bucket << BUCKET_SHIFT
    return [key for key in keys if murmur3(key, 0) < limit]
