# cython: annotation_typing=False
"""A quicker way into a wave, for commands that need no parsing into words."""

from rjcache_node.core.resp.parser import Parser
from rjcache_node.redis.wave import Wave


class Shortcut:
    """This one takes none. Where there is a fast path, `express` has one that does."""

    def take(self, parser: Parser, wave: Wave, prefix: bytes, most: int, now: float) -> int:
        """Move up to `most` of the parser's next commands to the wave, and say how many."""
        return 0
