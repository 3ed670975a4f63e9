"""What the fuzzer has found."""

import random

import pytest

from rjcache._core.cluster.ring import Ring, UnreadableRecord
from rjcache.v1 import control_pb2 as pb
from tests.fuzz import redis_pipeline
from tests.support.resp import encode
from tests.support.rings import ring_of


@pytest.mark.parametrize("field", ["id", "incarnation"])
def test_a_ring_with_a_member_twice_is_refused(field):
    message = pb.Ring.FromString(ring_of("ab").encoded)
    first, second = message.members
    setattr(second, field, getattr(first, field))
    with pytest.raises(UnreadableRecord, match="a member twice"):
        Ring.decode(message.SerializeToString())


def test_a_pipeline_that_asks_the_time_is_compared_whole():
    stream = encode("TIME") + encode("SET", "a", 1) + encode("TIME")
    assert redis_pipeline.compare(stream, random.Random(0)) == 3
