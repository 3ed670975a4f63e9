"""What a node allows its callers, and its answer to their first message."""

from rjcache._core.limits import PROTOCOL
from rjcache._daemon.guard import Guard
from rjcache._messages import NO_CERTIFICATE, WRONG_TOKEN
from rjcache.v1 import node_pb2 as pb

DEFAULT_MAX_CONNECTIONS = 16_384
# Requests that are waiting, on a barrier or a peer. Past the first, a connection is not read. Past
# the second, a request that would have to wait is told to ask again.
MAX_WAITING = 256
MAX_WAITING_IN_ALL = 4096
# Once the waiting requests have so many keys in all, a router's batch is told to ask again.
# A written key takes about 1.5 KiB while it waits, however few bytes it came in.
MAX_WAITING_KEYS = 16_384
# Reads in one queue for memory, past which a read is told to ask again. Each keeps about 10 KiB.
MAX_WAITING_FOR_ROOM = 1024
# Seconds for a frame to arrive once it has begun, and for a caller to read a reply.
FRAME_WITHIN = 10.0
NO_ROOM = "too many large replies are under way at once"
STALLED = "the caller stalled while others were waiting for memory"


def welcome(hello: pb.Hello, guard: Guard, *, lacks_certificate: bool = False) -> pb.Reply:
    if not 1 <= hello.protocol <= PROTOCOL:
        return pb.Reply(
            status=pb.STATUS_INVALID,
            error=f"the caller speaks protocol {hello.protocol}, and this node up to {PROTOCOL}: "
            "upgrade the nodes first",
        )
    if guard.mutual and lacks_certificate:
        return pb.Reply(status=pb.STATUS_UNAUTHORIZED, error=NO_CERTIFICATE)
    if not guard.admits(hello.token):
        return pb.Reply(status=pb.STATUS_UNAUTHORIZED, error=WRONG_TOKEN)
    return pb.Reply()
