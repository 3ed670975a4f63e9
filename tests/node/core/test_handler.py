from rjcache._core.stores import StoreKind
from rjcache.v1 import node_pb2 as pb
from tests.support.nodes import StillRuntime, header_for, serving_node


def test_some_part_offers_every_operation():
    node = serving_node(StillRuntime(), store=StoreKind.CACHETOOLS)
    for op in pb.Op.values():
        reply = node.handler.handle(pb.Request.FromString(header_for(node, op)))
        assert reply.status == pb.STATUS_OK, pb.Op.Name(op)
