# cython: annotation_typing=False
"""An MGET whose keys are read within a wave. This is compiled where there is a compiler."""

from typing import Any

from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import array_header
from rjcache_node.redis.cluster import Cluster, Reply
from rjcache_node.redis.run import Run


class Mget:
    def __init__(self, parts: list[Any]) -> None:
        # Each key's reply, or the run that will give it.
        self.parts = parts

    def reply(self) -> bytes | None:
        """None until every key's is known."""
        for part in self.parts:
            if not isinstance(part, bytes):
                return None
        return self._first_error() or array_header(len(self.parts)) + b"".join(self.parts)

    def unfinished_run(self) -> Run | None:
        """One that has stopped before a key's GET, and cannot give way to a get of its own."""
        for part in self.parts:
            if isinstance(part, Run) and not part.is_get:
                return part
        return None

    async def read_the_rest(self, cluster: Cluster) -> Reply:
        """The reply, if all that it lacks are the values of gets."""
        if error := self._first_error():
            return error
        known = {at: part for at, part in enumerate(self.parts) if isinstance(part, bytes)}
        keys = [b"" if at in known else part.key for at, part in enumerate(self.parts)]
        protocol = next(part.protocol for part in self.parts if isinstance(part, Run))
        return await cluster.get_many(keys, replies.NIL[protocol], known)

    def _first_error(self) -> bytes | None:
        """A client would take an error within an array for a value, so it stands for the whole."""
        for part in self.parts:
            if isinstance(part, bytes):
                reply = part
                if reply.startswith(b"-"):
                    return reply
        return None
