"""Deleting a namespace, or a prefix within one. The router asks every member to do its part."""

from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.handoff.recipient import Recipient
from rjcache_node.core.keyspace.everywhere import for_every_member
from rjcache_node.core.lending.remote_copies import Outstanding, RemoteCopies
from rjcache_node.core.state.calls import Call, Handlers, Response
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.node_state import NodeState


class Clearing:
    def __init__(
        self,
        state: NodeState,
        entries: Entries,
        recipient: Recipient,
        copies: RemoteCopies,
    ) -> None:
        self._entries = entries
        self._recipient = recipient
        self._copies = copies
        clear = for_every_member(state, self._clear)
        # Two codes, because a node that knows only OP_CLEAR would ignore a prefix, and clear all.
        self.handlers: Handlers = {pb.OP_CLEAR: clear, pb.OP_DELETE_PREFIX: clear}

    def _clear(self, call: Call, prefix: bytes) -> Response:
        if self._entries.deleted.is_full:
            return call.refuse(pb.STATUS_NOT_READY, "it is still purging many deleted prefixes")
        out = self._copies.delete_under(prefix, call.now)
        self._recipient.clear(prefix)
        self._entries.clear(prefix)
        return call.answer() if self._copies.are_back(out, call.now) else self._recall(call, out)

    async def _recall(self, call: Call, out: Outstanding) -> pb.Reply:
        if await self._copies.finish_recall(out, call.deadline):
            return call.answer()
        return call.refuse(
            pb.STATUS_NOT_READY, "copies of its keys are still out, or a replica is down"
        )
