"""Commands that tools and client libraries send to learn about the server."""

from rjcache_node.core.commands.arguments import SYNTAX_ERROR, Words, option, word
from rjcache_node.core.commands.command import Command, Scope
from rjcache_node.core.commands.globs import compile_glob
from rjcache_node.core.commands.table import COMMANDS, CONTAINERS, look_up
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import Refusal, array, bulk, integer
from rjcache_node.core.scripts.running import keys_of
from rjcache_node.redis.session import NAMESPACES, Session

# Redis's name for what comes nearest to ours: any entry may go, and the least used go first.
EVICTION_POLICY = "allkeys-lfu"

_EVERY_SECTION = {b"ALL", b"EVERYTHING"}
_ONLY_IF_ASKED = {b"COMMANDSTATS"}
# Commands, and those that only have subcommands.
_NAMES = list(dict.fromkeys(name.partition(b"|")[0] for name in COMMANDS))
_MOST_ASKED = 1024
_LONGEST_PATTERN = 128


def info(session: Session, words: Words) -> bytes:
    sections = session.host.describe()
    wanted = set(map(option, words[1:_MOST_ASKED])) or {b"DEFAULT"}
    if b"DEFAULT" in wanted:
        wanted |= sections.keys() - _ONLY_IF_ASKED
    is_all = not wanted.isdisjoint(_EVERY_SECTION)
    texts = [text() for title, text in sections.items() if is_all or title in wanted]
    return replies.text("\r\n".join(texts).encode(), session.protocol)


def config_get(session: Session, words: Words) -> bytes:
    settings = {
        b"databases": b"%d" % len(NAMESPACES),
        b"maxmemory": b"%d" % session.host.node.entries.store.max_memory,
        b"maxmemory-policy": EVICTION_POLICY.encode(),
        b"appendonly": b"no",
        b"save": b"",
    }
    patterns = _within_limit(words[2:])
    globs = [compile_glob(each.lower()) for each in patterns if len(each) <= _LONGEST_PATTERN]
    names = [name for name in settings if any(glob.matches(name) for glob in globs)]
    return replies.mapping({name: bulk(settings[name]) for name in names}, session.protocol)


def command_count(session: Session, words: Words) -> bytes:
    return integer(len(_NAMES))


def command_list(session: Session, words: Words) -> bytes:
    if len(words) > 2:
        raise Refusal(SYNTAX_ERROR)
    return array([bulk(name.lower()) for name in dict.fromkeys([*_NAMES, *COMMANDS])])


def command_info(session: Session, words: Words) -> bytes:
    names = map(word, _within_limit(words[2:])) if len(words) > 2 else _NAMES
    return array([_describe(name, session.protocol) for name in names])


def command_docs(session: Session, words: Words) -> bytes:
    """A node carries no docs."""
    return replies.mapping({}, session.protocol)


def command_getkeys(session: Session, words: Words) -> bytes:
    asked = _within_limit(words[2:])
    if (command := look_up(asked)) is None:
        raise Refusal("Invalid command specified")
    is_watch, is_script = command.name == b"WATCH", command.scope is Scope.SCRIPT
    if not (command.first_key or is_watch or is_script):
        raise Refusal("The command has no key arguments")
    if not command.takes(len(asked)):
        raise Refusal("Invalid number of arguments specified for command")
    keys = asked[1:] if is_watch else _declared(asked) if is_script else command.keys_in(asked)
    return array(list(map(bulk, keys)))


def _declared(words: Words) -> Words:
    try:
        return keys_of(words)
    except Refusal:
        return []


def _within_limit(asked: Words) -> Words:
    if len(asked) > _MOST_ASKED:
        raise Refusal(f"this command takes at most {_MOST_ASKED:,} arguments")
    return asked


def _describe(name: bytes, protocol: int) -> bytes:
    if name not in COMMANDS and name not in CONTAINERS:
        return replies.NIL[protocol]
    command = COMMANDS.get(name) or Command(name.decode(), -2, Scope.NODE)
    positions = command.first_key, command.last_key, command.key_step
    within = (
        [each for each in COMMANDS if each.startswith(name + b"|")] if name in CONTAINERS else []
    )
    unordered = b"~" if protocol == 3 else b"*"
    return array(
        [
            bulk(name.lower()),
            integer(command.arity),
            unordered + array(_flags(command))[1:],
            *map(integer, (1, -1, 1) if name == b"WATCH" else positions),
            # Its categories, tips and key specifications.
            *[unordered + b"0\r\n"] * 3,
            array([_describe(each, protocol) for each in within]),
        ]
    )


def _flags(command: Command) -> list[bytes]:
    if command.scope is Scope.SCRIPT:
        return [b"+readonly\r\n"] * (not command.writes) + [b"+noscript\r\n", b"+movablekeys\r\n"]
    if command.writes:
        return [b"+write\r\n"]
    return [b"+readonly\r\n"] if command.first_key or command.group == "A database" else []
