"""What a broken call means for its request, the same on every transport."""

import os
import ssl

from google.protobuf.message import DecodeError

from rjcache._core.routing.network import Failure
from rjcache._errors import Unauthorized
from rjcache._net.access import Refused
from rjcache._net.framing import FrameTooLarge

# A connection idle for this long is checked before a write goes on it. A node that stops lingers
# for longer than this, so a caller always hears its goodbye one way or the other.
IDLE_CHECK = 0.1
LINGER = 0.3

LINK_ERRORS = (OSError, EOFError, Refused, FrameTooLarge, DecodeError)
GOODBYE = Failure("it is shutting down", maybe_applied=False)


def untrusted(address: str, cause: str) -> Unauthorized:
    return Unauthorized(
        f"{address}: its certificate is not trusted ({cause}): check the CA and the server name"
    )


def failure_from(error: BaseException, address: str, *, sent: bool) -> Failure:
    """Raises `Unauthorized` where one side did not trust the other."""
    if isinstance(error, ssl.SSLCertVerificationError):
        raise untrusted(address, error.verify_message) from None
    if isinstance(error, TimeoutError):
        cause = "timed out"
    elif isinstance(error, EOFError):
        cause = "it closed the connection"
    elif isinstance(error, FrameTooLarge | DecodeError):
        cause = "its answer is not in the direct protocol"
    elif isinstance(error, ConnectionError) and error.errno:
        cause = os.strerror(error.errno).lower()
    else:
        cause = str(error)
    return Failure(cause, maybe_applied=sent)
