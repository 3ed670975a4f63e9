"""What a pipeline is made of, and how replies, errors and silence become outcomes for keys."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

from rjcache._tools.chaos.call import Kind
from rjcache._tools.chaos.collection import STRING, TYPES
from rjcache._tools.chaos.redis_wire import ErrorReply, Reply

_ENDINGS_IF_NOT_APPLIED = ("the write was not applied", "nothing was changed")
# In the error for a collection that would be too large.
_UNCHANGED = ", and was not changed"


class Effect(NamedTuple):
    """A `RecordedCall`, but for who made it and when."""

    key: str
    kind: Kind
    result: Hashable = None
    value: Hashable = None
    expected: Hashable = None
    ttl: float | None = None
    amount: Literal[1, 2] = 1


class Run(NamedTuple):
    """Effects on one key, with nothing between them."""

    parts: Sequence[Effect]


class Failure(NamedTuple):
    keys: Sequence[str]
    is_write: bool
    message: str
    # What may have been done all the same.
    unknown: Sequence[Effect] = ()


Outcome = Effect | Run | Failure


class Command(NamedTuple):
    words: Sequence[str]
    keys: Sequence[str]
    # Given a reply that is no error.
    effects: Callable[[Any], Sequence[Effect]]
    # What it may have done if its outcome is unknown. A read has done nothing.
    unknown: Sequence[Effect] = ()
    # What it takes the key to hold, if it cares.
    type: str = STRING

    @property
    def lines(self) -> list[Sequence[str]]:
        return [self.words]

    def answered(self, reply: Reply) -> Sequence[Effect]:
        """Given a reply that is no failure."""
        return [_other_than(self.type, self.keys[0])] if _is_refusal(reply) else self.effects(reply)

    def outcomes(self, replies: Sequence[Reply]) -> Sequence[Outcome]:
        (reply,) = replies
        if not isinstance(reply, ErrorReply) or _is_refusal(reply):
            return self.answered(reply)
        # An error about several keys ends with the cause for just one.
        is_sure = len(self.keys) == 1 and _was_not_applied(reply)
        message = f"{self.words[0]}: {reply.message}"
        return [Failure(self.keys, bool(self.unknown), message, () if is_sure else self.unknown)]


class Script(NamedTuple):
    source: str
    key: str
    arguments: Sequence[str]
    # Given a reply that is no error.
    parts: Callable[[Any], Sequence[Effect]]
    # Its net effect, if its outcome is unknown. One that cannot finish has none.
    unknown: Sequence[Effect] = ()
    # Of its first command.
    type: str = STRING

    @property
    def lines(self) -> list[Sequence[str]]:
        return [["EVAL", self.source, "1", self.key, *self.arguments]]

    def outcomes(self, replies: Sequence[Reply]) -> Sequence[Outcome]:
        (reply,) = replies
        if not isinstance(reply, ErrorReply):
            return [Run(self.parts(reply))]
        if _is_refusal(reply):
            return [Run([_other_than(self.type, self.key)])]
        unknown = () if _was_not_applied(reply) else self.unknown
        return [Failure([self.key], True, f"EVAL: {reply.message}", unknown)]


class Transaction(NamedTuple):
    """Each key's commands are one run."""

    # Each is on one key.
    commands: Sequence[Command]
    # The net effect on each key, if its outcome is unknown.
    unknown: Sequence[Effect]

    @property
    def lines(self) -> list[Sequence[str]]:
        return [["MULTI"], *(command.words for command in self.commands), ["EXEC"]]

    def outcomes(self, replies: Sequence[Reply]) -> Sequence[Outcome]:
        executed = replies[-1]
        # Anything but an array is EXEC's own error, which goes for every command.
        results = executed if isinstance(executed, list) else [executed] * len(self.commands)
        by_key: dict[str, list[tuple[Command, Reply]]] = {}
        for command, result in zip(self.commands, results, strict=True):
            by_key.setdefault(command.keys[0], []).append((command, result))
        return [self._outcome(key, answered) for key, answered in by_key.items()]

    def _outcome(self, key: str, answered: Sequence[tuple[Command, Reply]]) -> Outcome:
        replies = (reply for _, reply in answered if not _is_refusal(reply))
        errors = [reply for reply in replies if isinstance(reply, ErrorReply)]
        if not errors:
            return Run([part for command, reply in answered for part in command.answered(reply)])
        is_sure = all(_was_not_applied(reply) for command, reply in answered if command.unknown)
        unknown = [] if is_sure else [net for net in self.unknown if net.key == key]
        return Failure([key], True, f"EXEC: {errors[-1].message}", unknown)


class Watched(NamedTuple):
    """WATCH, a read, and then a transaction, all on one key."""

    read: Command
    transaction: Transaction

    @property
    def lines(self) -> list[Sequence[str]]:
        return [["WATCH", *self.read.keys], self.read.words, *self.transaction.lines]

    def outcomes(self, replies: Sequence[Reply]) -> Iterator[Outcome]:
        (seen,) = self.read.outcomes(replies[1:2])
        yield seen
        if replies[-1] is None:
            return
        (done,) = self.transaction.outcomes(replies[2:])
        if isinstance(seen, Effect) and isinstance(done, Run):
            # EXEC went ahead, so the key still held what was read.
            done = Run([seen, *done.parts])
        yield done


# `lines` are the commands to send, and `outcomes` takes a reply for each.
Request = Command | Script | Transaction | Watched


def lines_of(requests: Sequence[Request]) -> list[Sequence[str]]:
    return [line for request in requests for line in request.lines]


def _is_refusal(reply: Reply) -> bool:
    """An error for the wrong type is no failure, but a read: it could be stale."""
    return isinstance(reply, ErrorReply) and reply.message.startswith("WRONGTYPE")


def _other_than(type: str, key: str) -> Effect:
    return Effect(key, "type", TYPES - {type})


def _was_not_applied(reply: Reply) -> bool:
    return isinstance(reply, ErrorReply) and (
        reply.message.startswith("EXECABORT")
        or reply.message.endswith(_ENDINGS_IF_NOT_APPLIED)
        or _UNCHANGED in reply.message
    )
