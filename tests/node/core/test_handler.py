from rjcache._core.stores import StoreKind
from rjcache._net.clocks import run_blocking
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.replication import wire
from tests.support.nodes import StillRuntime, header_for, serving_node
from tests.support.rings import CLUSTER


class Hurried(StillRuntime):
    async def sleep(self, seconds):
        pass


ARGUMENTS = {
    pb.OP_REPLICATE: {"values": [wire.HEAD.pack(CLUSTER, 1, 1, 0)]},
    pb.OP_DELETE_PREFIX: {"prefix": b"a"},
    pb.OP_LIST: {"until": 1},
    pb.OP_SURVEY: {"ttl": 0.1},
}


def test_some_part_offers_every_operation():
    node = serving_node(Hurried(), store=StoreKind.CACHETOOLS)
    for op in pb.Op.values():
        request = pb.Request.FromString(header_for(node, op))
        request.MergeFrom(pb.Request(**ARGUMENTS.get(op, {})))
        reply = node.handler.handle(request)
        if op == pb.OP_SURVEY:
            reply = run_blocking(reply)
        assert reply.status == pb.STATUS_OK, pb.Op.Name(op)
