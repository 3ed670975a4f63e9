# cython: annotation_typing=False
"""Every command that a node has. Routing, scripts, COMMAND and the docs' list all read this."""

from functools import partial

from rjcache_node.core.commands import collection_table, expiry, keyless, keys, parts, strings
from rjcache_node.core.commands.arguments import EX, EXAT, PX, PXAT, Words, word
from rjcache_node.core.commands.command import Command, Scope
from rjcache_node.core.commands.key_state import KeyState

KEY, KEYS, SCRIPT, NODE, CLUSTER = Scope
_read, _write = partial(Command, writes=False), partial(Command, writes=True)


def _eval(may_write: bool, key: KeyState, words: Words) -> bytes:
    return key.context.run_script(key, words, may_write)


def _script(name: str, *, writes: bool) -> Command:
    function = partial(_eval, writes)
    return Command(
        name, -3, SCRIPT, function, writes=writes, is_slow=True, needs_runs=True, returns_value=True
    )


_GROUPS = {
    "Values": [
        _read("GET", 2, KEY, strings.get, returns_value=True),
        _write("SET", -3, KEY, strings.set_),
        _write("SETEX", 4, KEY, strings.setex),
        _write("PSETEX", 4, KEY, strings.psetex),
        _write("SETNX", 3, KEY, strings.setnx),
        _write("GETSET", 3, KEY, strings.getset, returns_value=True),
        _write("GETEX", -2, KEY, strings.getex, returns_value=True),
        _write("GETDEL", 2, KEY, strings.getdel, returns_value=True),
        _read("MGET", -2, KEYS, strings.mget, returns_value=True),
        _write("MSET", -3, KEYS, strings.mset, key_step=2),
        _write("APPEND", 3, KEY, strings.append),
        _read("STRLEN", 2, KEY, strings.strlen),
    ],
    "Counters": [
        _write("INCR", 2, KEY, strings.incr),
        _write("INCRBY", 3, KEY, strings.incr),
        _write("DECR", 2, KEY, strings.decr),
        _write("DECRBY", 3, KEY, strings.decr),
        _write("INCRBYFLOAT", 3, KEY, strings.incrbyfloat, is_slow=True, returns_value=True),
    ],
    "Parts of a value": [
        _read("GETRANGE", 4, KEY, parts.getrange, needs_runs=True, returns_value=True),
        _read("SUBSTR", 4, KEY, parts.getrange, needs_runs=True, returns_value=True),
        _write("SETRANGE", 4, KEY, parts.setrange, needs_runs=True, is_slow=True),
        _read("GETBIT", 3, KEY, parts.getbit, needs_runs=True),
        _write("SETBIT", 4, KEY, parts.setbit, needs_runs=True, is_slow=True),
        _read("BITCOUNT", -2, KEY, parts.bitcount, needs_runs=True, is_slow=True),
    ],
    **collection_table.GROUPS,
    "Keys": [
        _write("DEL", -2, KEYS, keys.delete),
        _write("UNLINK", -2, KEYS, keys.delete),
        _read("EXISTS", -2, KEYS, keys.exists),
        _read("TOUCH", -2, KEYS, keys.exists),
        _read("TYPE", 2, KEY, keys.type_),
        _read("MEMORY|USAGE", -3, KEY, keys.memory_usage, first_key=2, needs_runs=True),
        _read("OBJECT|FREQ", 3, KEY, keys.object_freq, first_key=2, needs_runs=True),
    ],
    "Expiry": [
        _write("EXPIRE", -3, KEY, partial(expiry.expire, EX)),
        _write("PEXPIRE", -3, KEY, partial(expiry.expire, PX)),
        _write("EXPIREAT", -3, KEY, partial(expiry.expire, EXAT)),
        _write("PEXPIREAT", -3, KEY, partial(expiry.expire, PXAT)),
        _write("PERSIST", 2, KEY, expiry.persist),
        _read("TTL", 2, KEY, partial(expiry.ttl, EX)),
        _read("PTTL", 2, KEY, partial(expiry.ttl, PX)),
        _read("EXPIRETIME", 2, KEY, partial(expiry.ttl, EXAT), needs_runs=True),
        _read("PEXPIRETIME", 2, KEY, partial(expiry.ttl, PXAT), needs_runs=True),
    ],
    "A database": [
        _read("KEYS", 2, CLUSTER),
        _read("SCAN", -2, CLUSTER),
        _read("DBSIZE", 1, CLUSTER),
        _write("FLUSHDB", -1, CLUSTER),
        _write("FLUSHALL", -1, CLUSTER),
    ],
    "Transactions": [
        Command("MULTI", 1, NODE),
        Command("EXEC", 1, NODE),
        Command("DISCARD", 1, NODE),
        Command("WATCH", -2, NODE),
        Command("UNWATCH", 1, NODE),
    ],
    "Scripts": [
        _script("EVAL", writes=True),
        _script("EVAL_RO", writes=False),
        # The node that takes one of these two sends the script itself on, as one of those above.
        _write("EVALSHA", -3, SCRIPT, is_slow=True),
        _read("EVALSHA_RO", -3, SCRIPT, is_slow=True),
        Command("SCRIPT|LOAD", 3, CLUSTER, is_slow=True),
        Command("SCRIPT|EXISTS", -3, CLUSTER),
        Command("SCRIPT|FLUSH", -2, CLUSTER),
        Command("SCRIPT|KILL", 2, NODE),
    ],
    "The connection": [
        Command("HELLO", -1, NODE),
        Command("AUTH", -2, NODE),
        Command("PING", -1, NODE, keyless.ping),
        Command("ECHO", 2, NODE, keyless.echo),
        Command("QUIT", -1, NODE),
        Command("SELECT", 2, NODE),
        Command("CLIENT|SETNAME", 3, NODE),
        Command("CLIENT|GETNAME", 2, NODE),
        Command("CLIENT|SETINFO", 4, NODE),
        Command("CLIENT|ID", 2, NODE),
    ],
    "The server": [
        Command("INFO", -1, NODE),
        Command("TIME", 1, NODE, keyless.time),
        Command("CONFIG|GET", -3, NODE, is_slow=True),
        Command("COMMAND", -1, NODE, is_slow=True),
        Command("COMMAND|COUNT", 2, NODE),
        Command("COMMAND|LIST", -2, NODE),
        Command("COMMAND|INFO", -2, NODE, is_slow=True),
        Command("COMMAND|DOCS", -2, NODE),
        Command("COMMAND|GETKEYS", -4, NODE),
    ],
}


def _numbered() -> dict[bytes, Command]:
    table: dict[bytes, Command] = {}
    for group, commands in _GROUPS.items():
        for command in commands:
            command.number, command.group = len(table), group
            table[command.name] = command
    return table


# By name. A subcommand's is its two words, with a bar between.
COMMANDS = _numbered()
CONTAINERS = {name.partition(b"|")[0] for name in COMMANDS if b"|" in name}
# Only nodes send these, within runs.
BEGIN_WATCH = _read("BEGIN-WATCH", 1, KEY, keys.begin_watch, needs_runs=True)
CHECK_WATCH = _read("CHECK-WATCH", 2, KEY, keys.check_watch, needs_runs=True)

# The commonest spellings are there as they come, which spares a change of case.
_BY_WORD = {
    spelling: command
    for name, command in COMMANDS.items()
    if b"|" not in name and name not in CONTAINERS
    for spelling in (name, name.lower())
}


def look_up(words: Words) -> Command | None:
    """Whatever its number of words."""
    command = _BY_WORD.get(words[0])
    if command is not None:
        return command
    name = word(words[0])
    if name not in CONTAINERS:
        return _BY_WORD.get(name)
    return COMMANDS.get(name + b"|" + word(words[1]) if len(words) > 1 else name)
