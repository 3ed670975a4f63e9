"""All that a node's listeners share, in one place."""

from typing import NamedTuple

from rjcache._core.runtime import Loop
from rjcache_node.core.node import Node
from rjcache_node.core.state.post import Post
from rjcache_node.sharing.batches import BatchReads
from rjcache_node.sharing.gets import SharedGets
from rjcache_node.sharing.room import Lane, Room
from rjcache_node.sharing.turns import Turns

_LEAST_ROOM = 10 * 2**20
# The size of the `Room`, as a share of `--max-memory`. It comes out of the further half of
# `--max-memory` that `--memory-limit` leaves spare.
_SHARE_OF_MEMORY = 1 / 6


class Commons(NamedTuple):
    loop: Loop
    post: Post
    room: Room
    turns: Turns
    gets: SharedGets
    batches: BatchReads

    @classmethod
    def of(cls, node: Node, loop: Loop, post: Post, turns: Turns) -> "Commons":
        room = Room(max(_LEAST_ROOM, int(node.entries.store.max_memory * _SHARE_OF_MEMORY)))
        gets = SharedGets(node, loop, Lane(room))
        return cls(loop, post, room, turns, gets, BatchReads(node.router, room))
