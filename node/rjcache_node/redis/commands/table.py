"""Every command that a node has, and the checks that come before any of them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from rjcache_node.redis import replies
from rjcache_node.redis.commands import connection, expiry, keyspace, many_keys, refused, strings
from rjcache_node.redis.commands.arguments import UNITS, word, wrong_arity
from rjcache_node.redis.replies import Refusal
from rjcache_node.redis.session import Arguments, Session
from rjcache_node.redis.steps import Step

MAX_QUEUED = 2**17


class Command(NamedTuple):
    # The number of its words, with its name. If negative, the fewest.
    arity: int
    plan: Callable[[Session, Arguments], Step]


COMMANDS = {
    b"GET": Command(2, strings.get),
    b"SET": Command(-3, strings.set_),
    b"SETEX": Command(4, partial(strings.setex, UNITS[b"EX"])),
    b"PSETEX": Command(4, partial(strings.setex, UNITS[b"PX"])),
    b"SETNX": Command(3, strings.setnx),
    b"GETSET": Command(3, strings.getset),
    b"GETDEL": Command(2, strings.getdel),
    b"GETEX": Command(-2, strings.getex),
    b"STRLEN": Command(2, strings.strlen),
    b"APPEND": Command(3, strings.append),
    b"INCR": Command(2, partial(strings.incr, 1)),
    b"INCRBY": Command(3, partial(strings.incr, 1)),
    b"DECR": Command(2, partial(strings.incr, -1)),
    b"DECRBY": Command(3, partial(strings.incr, -1)),
    b"INCRBYFLOAT": Command(3, strings.incrbyfloat),
    b"MGET": Command(-2, many_keys.mget),
    b"MSET": Command(-3, many_keys.mset),
    b"DEL": Command(-2, many_keys.delete),
    b"UNLINK": Command(-2, many_keys.delete),
    b"EXISTS": Command(-2, many_keys.exists),
    b"TOUCH": Command(-2, many_keys.exists),
    b"EXPIRE": Command(-3, partial(expiry.expire, UNITS[b"EX"])),
    b"PEXPIRE": Command(-3, partial(expiry.expire, UNITS[b"PX"])),
    b"EXPIREAT": Command(-3, partial(expiry.expire, UNITS[b"EXAT"])),
    b"PEXPIREAT": Command(-3, partial(expiry.expire, UNITS[b"PXAT"])),
    b"PERSIST": Command(2, expiry.persist),
    b"TTL": Command(2, partial(expiry.ttl, UNITS[b"EX"])),
    b"PTTL": Command(2, partial(expiry.ttl, UNITS[b"PX"])),
    b"TYPE": Command(2, keyspace.type_),
    b"KEYS": Command(2, keyspace.keys),
    b"SCAN": Command(-2, keyspace.scan),
    b"DBSIZE": Command(1, keyspace.dbsize),
    b"FLUSHDB": Command(-1, keyspace.flushdb),
    b"FLUSHALL": Command(-1, keyspace.flushall),
    b"HELLO": Command(-1, connection.hello),
    b"AUTH": Command(-2, connection.auth),
    b"PING": Command(-1, connection.ping),
    b"ECHO": Command(2, connection.echo),
    b"QUIT": Command(-1, connection.quit_),
    b"SELECT": Command(2, connection.select),
    b"INFO": Command(-1, connection.info),
    b"TIME": Command(1, connection.time_),
    b"MULTI": Command(1, connection.multi),
    b"EXEC": Command(1, connection.exec_),
    b"DISCARD": Command(1, connection.discard),
    b"UNWATCH": Command(1, connection.unwatch),
    b"CLIENT|SETNAME": Command(3, connection.client_setname),
    b"CLIENT|GETNAME": Command(2, connection.client_getname),
    b"CLIENT|SETINFO": Command(4, connection.client_setinfo),
    b"CLIENT|ID": Command(2, connection.client_id),
}
_NEED_NO_TOKEN = {b"AUTH", b"HELLO", b"QUIT"}
_NEVER_QUEUED = {b"MULTI", b"EXEC", b"DISCARD", b"QUIT"}


def plan(session: Session, command: Arguments) -> Step:
    """Only a step that is bytes has changed the session, so any other can be planned again."""
    try:
        name = _admit(session, command)
    except Refusal as refusal:
        return _reject(session, command, refusal)
    if session.queued is not None and name not in _NEVER_QUEUED:
        if not session.doom:
            session.queued.append(command)
        return b"+QUEUED\r\n"
    try:
        return COMMANDS[name].plan(session, command)
    except Refusal as refusal:
        return refusal.reply


def _admit(session: Session, command: Arguments) -> bytes:
    """Its name in the table."""
    name = word(command[0])
    if name == b"CLIENT":
        if len(command) == 1:
            raise wrong_arity("client")
        if (name := b"CLIENT|" + word(command[1])) not in COMMANDS:
            raise Refusal(f"unknown subcommand '{replies.quoted(command[1])}' of CLIENT")
    elif name not in COMMANDS or b"|" in name:
        raise refused.unknown(command)
    arity = COMMANDS[name].arity
    if len(command) != arity and not 0 < -arity <= len(command):
        raise wrong_arity(name.lower().decode())
    if not (session.is_trusted or name in _NEED_NO_TOKEN):
        raise Refusal("Authentication required.", "NOAUTH")
    if session.queued and len(session.queued) == MAX_QUEUED and name not in _NEVER_QUEUED:
        raise Refusal(f"MULTI takes at most {MAX_QUEUED:,} commands")
    return name


def _reject(session: Session, command: Arguments, refusal: Refusal) -> bytes:
    """A transaction with such a command in it runs none of them."""
    if word(command[0]) == b"EXEC":
        session.queued = None
        cause = str(refusal) if refusal.kind == "ERR" else f"{refusal.kind} {refusal}"
        return replies.error(f"Transaction discarded because of: {cause}", "EXECABORT")
    session.doom_transaction("of previous errors.")
    return refusal.reply
