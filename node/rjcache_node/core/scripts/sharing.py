"""How a script that was loaded at one node comes to be known at all of them.

Some clients load a script once, and some send EVALSHA where they cannot recover from NOSCRIPT. So
a load goes to every member, a node that joins copies what the others have, one that drains hands
over what it has, and one that lacks a script asks the others before it says so.
"""

import itertools
from collections.abc import Sequence

from rjcache._core.cluster.ring import Member
from rjcache._core.routing.view import View
from rjcache.v1 import node_pb2 as pb
from rjcache.v1.control_pb2 import FEATURE_RUNS
from rjcache_node.core.lua.sandbox import MAX_SOURCE
from rjcache_node.core.scripts.library import MOST_SCRIPTS, Library
from rjcache_node.core.state.calls import Call, Handlers
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.state.peers import Peers

# Seconds. A member that takes longer does without, and asks when it needs the script.
_PATIENCE = 0.5
_MOST_DIGESTS = 4096
_MEMBERS_COPIED = 3


class ScriptSharing:
    def __init__(self, state: NodeState, view: View, peers: Peers, library: Library) -> None:
        self._state = state
        self._view = view
        self._peers = peers
        self._library = library
        self.handlers: Handlers = {
            pb.OP_KEEP_SCRIPTS: self._keep,
            pb.OP_FIND_SCRIPTS: self._find,
            pb.OP_FORGET_SCRIPTS: self._forget,
        }

    async def spread(self, source: bytes) -> None:
        await self._ask(self._others(), pb.OP_KEEP_SCRIPTS, [source])

    async def hand_over(self) -> None:
        """For a node that is leaving: the others may have missed a load."""
        # An older node would close the connection at so large a message.
        takers = [member for member in self._others() if FEATURE_RUNS in member.features]
        if sources := list(self._library.loaded.values()):
            await self._ask(takers, pb.OP_KEEP_SCRIPTS, sources)

    async def fetch(self, digests: Sequence[bytes]) -> None:
        """Get those that any other member has."""
        wanted = digests[:_MOST_DIGESTS]
        for reply in await self._ask(self._others(), pb.OP_FIND_SCRIPTS, wanted):
            for source, is_loaded in zip(reply.values, reply.encodings, strict=False):
                self._keep_all([source], are_loaded=bool(is_loaded))

    async def flush(self) -> None:
        await self._ask(self._others(), pb.OP_FORGET_SCRIPTS, [])
        self._library.clear()

    async def copy_on_joining(self) -> None:
        while self._state.in_ring is None:
            await self._state.changed.wait(_PATIENCE)
        oldest = sorted(self._others(), key=lambda member: member.joined)[:_MEMBERS_COPIED]
        for reply in await self._ask(oldest, pb.OP_FIND_SCRIPTS, []):
            self._keep_all(reply.values, are_loaded=True)

    def _keep(self, call: Call) -> pb.Reply:
        self._keep_all(call.request.values, are_loaded=True)
        return call.answer()

    def _find(self, call: Call) -> pb.Reply:
        reply, library = call.answer(), self._library
        if digests := dict.fromkeys(call.request.values[:_MOST_DIGESTS]):
            found = {each: source for each in digests if (source := library.find(each)) is not None}
            reply.values.extend(found.values())
            reply.encodings = bytes(each in library.loaded for each in found)
        else:
            reply.values.extend(library.loaded.values())
        return reply

    def _forget(self, call: Call) -> pb.Reply:
        self._library.clear()
        return call.answer()

    def _keep_all(self, sources: Sequence[bytes], *, are_loaded: bool) -> None:
        for source in itertools.islice(sources, MOST_SCRIPTS):
            if len(source) <= MAX_SOURCE:
                self._library.keep(source, is_loaded=are_loaded)

    def _others(self) -> list[Member]:
        state = self._state
        members = state.ring.members if state.ring else ()
        return [each for each in members if each is not state.in_ring]

    async def _ask(
        self, members: Sequence[Member], op: pb.Op.ValueType, values: Sequence[bytes]
    ) -> list[pb.Reply]:
        up = [member for member in members if not self._view.is_down(member)]
        calls = [(member, self._peers.request(op, member, _PATIENCE)) for member in up]
        for _, request in calls:
            request.values.extend(values)
        return [reply for reply in await self._peers.ask_all(calls) if reply is not None]
