"""What COMMAND says, by which clients and proxies find a command's keys and route its reads."""

import pytest
import redis

from rjcache_node.core.commands.table import COMMANDS
from tests.redis_protocol.wire import Connection

pytestmark = pytest.mark.cluster


def description(connection, name):
    (entry,) = connection.ask(b"COMMAND", b"INFO", name).items
    assert entry.items, f"{name} is not described"
    own_name, arity, flags, *key_positions = entry.items[:6]
    access = {flag.head for flag in flags.items} & {b"+readonly", b"+write"}
    return own_name.body, arity.head, flags.kind, access, [each.head for each in key_positions]


@pytest.mark.parametrize("protocol", [2, 3])
def test_each_command_has_redis_s_arity_keys_and_access(theirs, ours, protocol):
    def descriptions(address):
        with Connection(address) as connection:
            connection.ask(b"HELLO", protocol)
            return {name: description(connection, name) for name in names}

    # Redis 7.0 has no CLIENT SETINFO.
    names = sorted(COMMANDS.keys() - {b"CLIENT|SETINFO"})
    assert descriptions(ours) == descriptions(theirs)


def test_the_lists_of_commands_agree(url, callers):
    def without_subcommands(names):
        return {name.partition(b"|")[0].lower() for name in names}

    names = without_subcommands(COMMANDS)
    with redis.from_url(url) as client:
        assert {name.encode() for name in client.command()} == names
    caller = callers[0]
    assert caller.ask("COMMAND", "COUNT") == len(names)
    assert without_subcommands(caller.ask("COMMAND", "LIST")) == names
    assert set(caller.ask("COMMAND", "DOCS")[::2]) <= names
    assert caller.ask("COMMAND", "INFO", "nosuch") == [None]


@pytest.mark.parametrize("category", ["hash", "set", "sortedset", "list"])
def test_a_collection_s_command_is_served_unless_it_blocks_or_takes_keys(theirs, callers, category):
    with Connection(theirs) as connection:
        names = connection.ask("COMMAND", "LIST", "FILTERBY", "ACLCAT", category).texts()
        entries = connection.ask("COMMAND", "INFO", *names).items
    assert len(names) > 10
    for name, entry in zip(names, entries, strict=True):
        _, _, flags, first_key, last_key = entry.items[:5]
        is_simple = first_key == last_key and not {b"blocking", b"movablekeys"} & {*flags.texts()}
        if is_simple or name.startswith(b"sort"):
            assert name.upper() in COMMANDS
        else:
            refusal = callers[0].ask(name, "key")
            assert refusal.startswith(f"ERR unknown command '{name.decode()}': rjcache ")
