"""Time crosses the network as time left, since no two clocks agree."""

import math

from rjcache.v1 import node_pb2 as pb


def expiry(message: pb.Write | pb.Result, start: float) -> float:
    return start + message.ttl if message.HasField("ttl") else math.inf


def time_left(expires: float, now: float) -> float | None:
    return None if expires == math.inf else expires - now
