# cython: annotation_typing=False
"""The checks before any command, and the steps that each comes to. Compiled if it can be."""

from collections.abc import Callable

from rjcache_node.core.commands.arguments import Words, word, wrong_arity
from rjcache_node.core.commands.command import Command, Scope
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import Refusal
from rjcache_node.redis.commands import (
    connection,
    keyspace,
    many_keys,
    scripts,
    server,
    transactions,
)
from rjcache_node.redis.session import Session
from rjcache_node.redis.steps import OnKey, Step, Steps

MAX_QUEUED = 2**17

# For each command in the table that has no function.
PLANS: dict[bytes, Callable[[Session, Words], Step | Steps]] = {
    b"KEYS": keyspace.keys,
    b"SCAN": keyspace.scan,
    b"DBSIZE": keyspace.dbsize,
    b"FLUSHDB": keyspace.flushdb,
    b"FLUSHALL": keyspace.flushall,
    b"MULTI": transactions.multi,
    b"EXEC": lambda session, _: transactions.exec_(session, steps_for),
    b"DISCARD": transactions.discard,
    b"WATCH": transactions.watch,
    b"UNWATCH": transactions.unwatch,
    b"SCRIPT|LOAD": scripts.load,
    b"SCRIPT|EXISTS": scripts.exists,
    b"SCRIPT|FLUSH": scripts.flush,
    b"SCRIPT|KILL": scripts.kill,
    b"HELLO": connection.hello,
    b"AUTH": connection.auth,
    b"QUIT": connection.quit_,
    b"SELECT": connection.select,
    b"CLIENT|SETNAME": connection.client_setname,
    b"CLIENT|GETNAME": connection.client_getname,
    b"CLIENT|SETINFO": connection.client_setinfo,
    b"CLIENT|ID": connection.client_id,
    b"INFO": server.info,
    b"CONFIG|GET": server.config_get,
    b"COMMAND": server.command_info,
    b"COMMAND|COUNT": server.command_count,
    b"COMMAND|LIST": server.command_list,
    b"COMMAND|INFO": server.command_info,
    b"COMMAND|DOCS": server.command_docs,
    b"COMMAND|GETKEYS": server.command_getkeys,
}
_SCRIPT, _KEYS = Scope.SCRIPT, Scope.KEYS
_NEED_NO_TOKEN = {b"AUTH", b"HELLO", b"QUIT"}
_NEVER_QUEUED = {b"MULTI", b"EXEC", b"DISCARD", b"WATCH", b"QUIT"}


def plan(session: Session, command: Command | None, words: Words) -> Step | Steps:
    """`command` is the table's row for these words, if it has one."""
    try:
        command = _admit(session, command, words)
    except Refusal as refusal:
        return _reject(session, words, refusal)
    if session.queued is None or command.name in _NEVER_QUEUED:
        return steps_for(session, command, words)
    if not session.doom:
        session.queued.append((command, words))
    return b"+QUEUED\r\n"


def steps_for(session: Session, command: Command, words: Words) -> Step | Steps:
    try:
        if command.scope is _SCRIPT:
            return scripts.evaluate(session, command, words)
        if command.scope is _KEYS and not command.has_one_key(len(words)):
            return many_keys.plan(session, command, words)
        if command.first_key:
            return OnKey(session.key(words[command.first_key]), command, words)
        if command.function is not None:
            return session.apply_here(command, words)
        return PLANS[command.name](session, words)
    except Refusal as refusal:
        return refusal.reply


def _admit(session: Session, command: Command | None, words: Words) -> Command:
    if command is None:
        raise session.host.node.refusals.unknown(words, is_recorded=session.is_trusted)
    if not command.takes(len(words)):
        raise wrong_arity(command.name.lower().decode())
    if not (session.is_trusted or command.name in _NEED_NO_TOKEN):
        raise Refusal("Authentication required.", "NOAUTH")
    if session.queued and len(session.queued) == MAX_QUEUED and command.name not in _NEVER_QUEUED:
        raise Refusal(f"MULTI takes at most {MAX_QUEUED:,} commands")
    return command


def _reject(session: Session, words: Words, refusal: Refusal) -> bytes:
    """A transaction with such a command in it runs none of them."""
    if word(words[0]) == b"EXEC":
        session.queued = session.watch = None
        cause = str(refusal) if refusal.kind == "ERR" else f"{refusal.kind} {refusal}"
        return replies.error(f"Transaction discarded because of: {cause}", "EXECABORT")
    session.doom_transaction("of previous errors.")
    return refusal.reply
