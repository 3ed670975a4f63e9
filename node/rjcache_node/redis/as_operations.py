"""A command as one operation of the protocol, in place of a run.

A home of an older release needs that, and so does a value that is to spill. The command's own
function is called twice, on a stand-in for its key: first to see what it asks of the key, and then
with the home's answer to that.
"""

from typing import NamedTuple

from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.commands.arguments import Words
from rjcache_node.core.commands.command import Command
from rjcache_node.core.commands.context import Context
from rjcache_node.core.commands.key_state import CannotWrite, KeyState
from rjcache_node.core.state.timing import expiry, time_left

_REFUSALS = (pb.OUTCOME_TOO_LARGE, pb.OUTCOME_NOT_INTEGER, pb.OUTCOME_OVERFLOW)


class Operation(NamedTuple):
    op: pb.Op.ValueType
    write: pb.Write | None

    @property
    def returns_value(self) -> bool:
        return self.op == pb.OP_GET or (self.write is not None and self.write.returns_old)


class _Asked(Exception):
    def __init__(self, operation: Operation) -> None:
        self.operation = operation


class AsOperation(KeyState):
    """It keeps to the operations of the first release wherever those will do."""

    def __init__(self, context: Context, command: Command, words: Words, protocol: int) -> None:
        super().__init__(context)
        self.open(b"", context.clock.now())
        self.speak(protocol)
        self._command, self._words = command, words
        self._result: pb.Result | None = None

    def operation(self) -> Operation | bytes:
        """Or the reply, if the command is refused before it looks at its key."""
        try:
            return self._command.apply(self, self._words)
        except _Asked as asked:
            return asked.operation

    def reply_to(self, result: pb.Result) -> bytes:
        self._result = result
        return self._command.apply(self, self._words)

    def read(self) -> bytes | None:
        result = self._ask(pb.OP_GET)
        self.check_is_value()
        return None if result.outcome else result.value

    def exists(self) -> bool:
        return not self._ask(pb.OP_LOCATE).outcome

    def inspect(self) -> bool:
        result = self._ask(pb.OP_INSPECT)
        self.size, self.expires = result.size, expiry(result, self.now)
        return not result.outcome

    def store(
        self,
        value: bytes,
        expires: float,
        conditions: tuple[int, ...] = (),
        keeps_expiry: bool = False,
        returns_old: bool = False,
    ) -> bool:
        write = self._write(expires, conditions, returns_old)
        write.value, write.keep_ttl = value, keeps_expiry
        if keeps_expiry or returns_old or pb.CONDITION_PRESENT in conditions:
            return self._change(pb.OP_SET, write)
        return self._change(pb.OP_ADD if conditions else pb.OP_PUT, write)

    def expire(
        self, expires: float, conditions: tuple[int, ...] = (), returns_old: bool = False
    ) -> bool:
        op = pb.OP_EXPIRE if conditions or returns_old else pb.OP_TOUCH
        return self._change(op, self._write(expires, conditions, returns_old))

    def delete(self) -> bool:
        return not self._ask(pb.OP_DELETE).outcome

    def append(self, part: bytes) -> int:
        return self._ask(pb.OP_EDIT, pb.Write(edit=pb.EDIT_APPEND, value=part)).size

    def add_integer(self, delta: int, initial: int = 0) -> bytes:
        return self._ask(pb.OP_EDIT, pb.Write(edit=pb.EDIT_ADD_INTEGER, delta=delta)).value

    def add_float(self, delta: bytes) -> bytes:
        return self._ask(pb.OP_EDIT, pb.Write(edit=pb.EDIT_ADD_FLOAT, value=delta)).value

    def _write(self, expires: float, conditions: tuple[int, ...], returns_old: bool) -> pb.Write:
        ttl = time_left(max(expires, self.now), self.now)
        return pb.Write(ttl=ttl, conditions=conditions, returns_old=returns_old)  # type: ignore[arg-type]

    def _change(self, op: pb.Op.ValueType, write: pb.Write) -> bool:
        result = self._ask(op, write)
        self.previous = result.value if result.version else None
        return not result.outcome

    def _ask(self, op: pb.Op.ValueType, write: pb.Write | None = None) -> pb.Result:
        if self._result is None:
            raise _Asked(Operation(op, write))
        self.kind = self._result.collection
        if self._result.outcome in _REFUSALS:
            self.check_is_value()
            raise CannotWrite(self._result.outcome)
        return self._result
