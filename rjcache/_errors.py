"""The errors that callers see."""

from collections.abc import Iterable, Sequence


class CacheError(Exception):
    """The base of every error that is rjcache's own."""


class KeyTooLarge(CacheError):
    """The key is longer than the protocol allows."""


class _AboutKeys(CacheError):
    def __init__(self, message: str, keys: Iterable[str | bytes] = ()) -> None:
        super().__init__(message)
        # After a batch call, the keys that failed, as they were given.
        self.keys = list(keys)


class ValueTooLarge(_AboutKeys):
    """The encoded value is larger than its home accepts."""


class Unauthorized(CacheError):
    """The cluster refused this client's token, or one side did not trust the other."""


class Unavailable(_AboutKeys):
    """A node could not be reached. `maybe_applied` is False if no write can have taken effect."""

    def __init__(
        self, message: str, keys: Iterable[str | bytes] = (), *, maybe_applied: bool = False
    ) -> None:
        super().__init__(message, keys)
        self.maybe_applied = maybe_applied


def reraise_if_interruption(error: BaseException) -> None:
    """What an application's signal handler raised is not ours to handle, whatever its class.

    Python passes a handler the frame that it interrupted, and the traceback then has both.
    """
    callers: set[int] = set()
    step = error.__traceback__
    # The catching frame is skipped: a look at its locals would tie them to the error in a cycle.
    while step is not None and step.tb_next is not None:
        callers.add(id(step.tb_frame))
        step = step.tb_next
        for local in list(step.tb_frame.f_locals.values()):
            # A tuple is for a handler that takes `*args`.
            if not callers.isdisjoint(map(id, local[:3] if type(local) is tuple else [local])):
                raise error


def list_keys(keys: Sequence[str | bytes]) -> str:
    """A few of them, fit for a message."""
    return ", ".join([*(repr(key[:40]) for key in keys[:3]), *(["..."] if keys[3:] else [])])
