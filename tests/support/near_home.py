"""One node, and near caches that are played by hand."""

from rjcache._core.routing import plain_messages
from rjcache._core.stores import StoreKind
from rjcache.v1 import node_pb2 as pb
from tests.support.nodes import StillRuntime, header_for, serving_node


class NoPeers:
    async def call_all(self, calls):
        assert not calls
        return []


class Home:
    def __init__(self, max_memory=2**24, runtime=None):
        self.runtime = runtime or StillRuntime()
        self.node = serving_node(
            self.runtime, max_memory=max_memory, store=StoreKind.AUTO, network=NoPeers()
        )
        self.heard = {}

    def ask(self, message):
        """None if the answer has to wait."""
        if reply := self.node.fast_path.answer(message):
            return pb.Reply.FromString(reply)
        reply = self.node.handler.handle(pb.Request.FromString(message))
        return reply if isinstance(reply, pb.Reply) else reply.close()

    def put_message(self, *keys):
        head = header_for(self.node, pb.OP_PUT_PLAIN)
        return plain_messages.write_put(head, keys, [b"value"] * len(keys), bytes(len(keys)), None)

    def get_message(self, *keys, client=None):
        message = plain_messages.write_get(header_for(self.node, pb.OP_GET_PLAIN), keys)
        return message + (
            plain_messages.as_near(client, self.heard.get(client, 0)) if client else b""
        )

    def put(self, *keys):
        return self.ask(self.put_message(*keys))

    def read(self, client, *keys):
        reply = self.ask(self.get_message(*keys, client=client))
        self.heard[client] = max(self.heard.get(client, 0), reply.recalls.position)
        return reply

    def join(self, client):
        assert self.read(client).recalls.prefixes == [b""]
        assert not self.read(client).HasField("recalls")
