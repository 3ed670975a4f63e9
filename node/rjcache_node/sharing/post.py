"""Tasks that nobody awaits, on a listener's loop."""

from rjcache._core.routing.network import Network
from rjcache._core.runtime import Loop
from rjcache_node.core.state.post import PlainPost


def report(error: BaseException | None) -> None:
    """For the end of such a task: let the loop log its failure."""
    if isinstance(error, Exception):
        raise error


class PostByTasks(PlainPost):
    def __init__(self, loop: Loop, network: Network) -> None:
        super().__init__(lambda work: loop.start(work, report), network)
