# cython: annotation_typing=False
"""An MGET whose keys are read within a wave. This is compiled where there is a compiler.

If its values turn out to be more than there is room for, it drops them all. It reads its keys again
when its reply is the next to be written, so no later command on those keys may have started.
"""

from typing import Any

from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import array_header, bulk
from rjcache_node.redis.cluster import Cluster, Reply


class Mget:
    def __init__(self, keys: list[bytes], parts: list[Any], protocol: int) -> None:
        self._keys = keys
        self._protocol = protocol
        # For the first keys, or all: each one's reply, or the run that will give it.
        self.parts = parts
        self.is_whole = len(parts) == len(keys)

    def reply(self) -> bytes:
        """It must be whole, and each run among its parts must be a get that has its value."""
        pieces = [array_header(len(self.parts))]
        for part in self.parts:
            piece = part if isinstance(part, bytes) else bulk(part.got[0])
            if piece.startswith(b"-"):
                # A client would take an error within an array for a value, so it stands for all.
                if piece != replies.WRONG_TYPE:
                    return piece
                piece = replies.NIL[self._protocol]
            pieces.append(piece)
        return b"".join(pieces)

    def drop_values(self) -> int:
        """Returns how many bytes that frees."""
        self.is_whole, freed = False, 0
        for at, part in enumerate(self.parts):
            if isinstance(part, bytes):
                self.parts[at] = b""
                freed += len(part)
            else:
                freed += part.drop_value()
        return freed

    async def read_again(self, cluster: Cluster) -> Reply:
        return await cluster.get_many(self._keys, replies.NIL[self._protocol])
