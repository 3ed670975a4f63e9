"""The answer to a caller's first message, on either transport."""

from rjcache._core.limits import PROTOCOL
from rjcache.v1 import node_pb2 as pb


def welcome(hello: pb.Hello) -> pb.Reply:
    if not 1 <= hello.protocol <= PROTOCOL:
        return pb.Reply(
            status=pb.STATUS_INVALID,
            error=f"the caller speaks protocol {hello.protocol}, and this node up to {PROTOCOL}: "
            "upgrade the nodes first",
        )
    return pb.Reply()
