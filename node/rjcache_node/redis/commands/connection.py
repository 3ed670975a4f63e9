"""Commands about the connection itself."""

import re

from rjcache_node.core.commands import arguments
from rjcache_node.core.commands.arguments import Words
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import OK, Refusal, bulk
from rjcache_node.redis.session import NAMESPACES, Session

# The release of Redis whose answers these are. Clients choose their commands by it.
REDIS_VERSION = "7.0.0"

_USER = b"default"
_MOST_WRONG_TOKENS = 10
_NAME = re.compile(rb"[!-~]*")
_LONGEST_NAME = 1024
_INT32 = range(-(2**31), 2**31)


def quit_(session: Session, words: Words) -> bytes:
    session.has_quit = True
    return OK


def select(session: Session, words: Words) -> bytes:
    if (database := arguments.integer(words[1])) not in _INT32:
        raise Refusal(f"value is out of range, value must between {_INT32[0]} and {_INT32[-1]}")
    if not 0 <= database < len(NAMESPACES):
        raise Refusal("DB index is out of range")
    session.select(database)
    return OK


def auth(session: Session, words: Words) -> bytes:
    if len(words) > 3:
        raise Refusal(arguments.SYNTAX_ERROR)
    if len(words) == 2 and not session.host.guard.tokens:
        raise Refusal(
            "AUTH <password> called without any password configured for the default user. "
            "Are you sure your configuration is correct?"
        )
    _authenticate(session, words[1] if len(words) == 3 else _USER, words[-1])
    return OK


def hello(session: Session, words: Words) -> bytes:
    """Each option takes effect as it is read, even if a later one is refused."""
    protocol, at = session.protocol, 2
    if len(words) > 1:
        cause = "Protocol version is not an integer or out of range"
        if (protocol := arguments.integer(words[1], cause)) not in replies.NIL:
            raise Refusal("unsupported protocol version", "NOPROTO")
    while at < len(words):
        option = arguments.option(words[at])
        if option == b"AUTH" and at + 2 < len(words):
            _authenticate(session, words[at + 1], words[at + 2])
            at += 3
        elif option == b"SETNAME" and at + 1 < len(words):
            session.name = _checked_name(words[at + 1])
            at += 2
        else:
            raise Refusal(f"Syntax error in HELLO option '{replies.quoted(words[at])}'")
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


def client_setname(session: Session, words: Words) -> bytes:
    session.name = _checked_name(words[2])
    return OK


def client_getname(session: Session, words: Words) -> bytes:
    return bulk(session.name) if session.name else session.nil


def client_id(session: Session, words: Words) -> bytes:
    return replies.integer(session.id)


def client_setinfo(session: Session, words: Words) -> bytes:
    """No command lists the clients, so nothing is kept."""
    if arguments.option(words[2]) not in (b"LIB-NAME", b"LIB-VER"):
        raise Refusal(f"Unrecognized option '{replies.quoted(words[2])}'")
    return OK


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
