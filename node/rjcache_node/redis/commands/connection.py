"""Commands about the connection itself, and the server."""

import re
import time
from collections import deque

from rjcache_node.redis import replies
from rjcache_node.redis.commands import arguments
from rjcache_node.redis.replies import OK, Refusal, bulk
from rjcache_node.redis.session import NAMESPACES, Arguments, Session

# The release of Redis whose answers these are. Clients choose their commands by it.
REDIS_VERSION = "7.0.0"

_USER = b"default"
_MOST_WRONG_TOKENS = 10
_NAME = re.compile(rb"[!-~]*")
_LONGEST_NAME = 1024
_INT32 = range(-(2**31), 2**31)
_EVERY_SECTION = {b"ALL", b"DEFAULT", b"EVERYTHING"}


def ping(session: Session, command: Arguments) -> bytes:
    if len(command) > 2:
        raise arguments.wrong_arity("ping")
    return bulk(command[1]) if len(command) == 2 else b"+PONG\r\n"


def echo(session: Session, command: Arguments) -> bytes:
    return bulk(command[1])


def quit_(session: Session, command: Arguments) -> bytes:
    session.has_quit = True
    return OK


def select(session: Session, command: Arguments) -> bytes:
    if (database := arguments.integer(command[1])) not in _INT32:
        raise Refusal(f"value is out of range, value must between {_INT32[0]} and {_INT32[-1]}")
    if not 0 <= database < len(NAMESPACES):
        raise Refusal("DB index is out of range")
    session.select(database)
    return OK


def auth(session: Session, command: Arguments) -> bytes:
    if len(command) > 3:
        raise Refusal(arguments.SYNTAX_ERROR)
    if len(command) == 2 and not session.host.guard.tokens:
        raise Refusal(
            "AUTH <password> called without any password configured for the default user. "
            "Are you sure your configuration is correct?"
        )
    _authenticate(session, command[1] if len(command) == 3 else _USER, command[-1])
    return OK


def hello(session: Session, command: Arguments) -> bytes:
    """Each option takes effect as it is read, even if a later one is refused."""
    protocol, at = session.protocol, 2
    if len(command) > 1:
        cause = "Protocol version is not an integer or out of range"
        if (protocol := arguments.integer(command[1], cause)) not in replies.NIL:
            raise Refusal("unsupported protocol version", "NOPROTO")
    while at < len(command):
        option = arguments.option(command[at])
        if option == b"AUTH" and at + 2 < len(command):
            _authenticate(session, command[at + 1], command[at + 2])
            at += 3
        elif option == b"SETNAME" and at + 1 < len(command):
            session.name = _checked_name(command[at + 1])
            at += 2
        else:
            raise Refusal(f"Syntax error in HELLO option '{replies.quoted(command[at])}'")
    if not session.is_trusted:
        raise Refusal("HELLO needs the cluster's token: add AUTH default <token>", "NOAUTH")
    session.speak(protocol)
    fields = {
        b"server": bulk(b"redis"),
        b"version": bulk(REDIS_VERSION.encode()),
        b"proto": replies.integer(protocol),
        b"id": replies.integer(session.id),
        b"mode": bulk(b"standalone"),
        b"role": bulk(b"master"),
        b"modules": replies.array([]),
    }
    return replies.mapping(fields, protocol)


def client_setname(session: Session, command: Arguments) -> bytes:
    session.name = _checked_name(command[2])
    return OK


def client_getname(session: Session, command: Arguments) -> bytes:
    return bulk(session.name) if session.name else session.nil


def client_id(session: Session, command: Arguments) -> bytes:
    return replies.integer(session.id)


def client_setinfo(session: Session, command: Arguments) -> bytes:
    """No command lists the clients, so nothing is kept."""
    if arguments.option(command[2]) not in (b"LIB-NAME", b"LIB-VER"):
        raise Refusal(f"Unrecognized option '{replies.quoted(command[2])}'")
    return OK


def info(session: Session, command: Arguments) -> bytes:
    wanted = set(map(arguments.option, command[1:])) or _EVERY_SECTION
    sections = session.host.describe()
    if wanted.isdisjoint(_EVERY_SECTION):
        sections = {title: text for title, text in sections.items() if title in wanted}
    return replies.text("\r\n".join(sections.values()).encode(), session.protocol)


def time_(session: Session, command: Arguments) -> bytes:
    """By the clock with which this node reads a Unix time in a command."""
    return replies.array([bulk(b"%d" % part) for part in divmod(time.time_ns() // 1000, 10**6)])


def multi(session: Session, command: Arguments) -> bytes:
    if session.queued is not None:
        raise Refusal("MULTI calls can not be nested")
    session.queued, session.doom = deque(), ""
    return OK


def exec_(session: Session, command: Arguments) -> bytes:
    """The array's header. Its elements are the replies of the commands that now follow."""
    queued = _end_transaction(session, "EXEC")
    if session.doom:
        raise Refusal(f"Transaction discarded because {session.doom}", "EXECABORT")
    session.released = queued
    return replies.array_header(len(queued))


def discard(session: Session, command: Arguments) -> bytes:
    _end_transaction(session, "DISCARD")
    return OK


def unwatch(session: Session, command: Arguments) -> bytes:
    """Clients send it to tidy up, even after WATCH was refused."""
    return OK


def _end_transaction(session: Session, name: str) -> deque[Arguments]:
    if (queued := session.queued) is None:
        raise Refusal(f"{name} without MULTI")
    session.queued = None
    return queued


def _authenticate(session: Session, user: bytes, token: bytes) -> None:
    if not (session.host.guard.admits(token.decode(errors="replace")) and user == _USER):
        session.wrong_tokens += 1
        session.has_quit = not session.is_trusted and session.wrong_tokens >= _MOST_WRONG_TOKENS
        raise Refusal("invalid username-password pair or user is disabled.", "WRONGPASS")
    session.is_trusted = True


def _checked_name(name: bytes) -> bytes:
    if len(name) > _LONGEST_NAME:
        raise Refusal(f"a client's name has at most {_LONGEST_NAME:,} bytes")
    if not _NAME.fullmatch(name):
        raise Refusal("Client names cannot contain spaces, newlines or special characters.")
    return name
