"""Commands that need no key and no connection, and so can be called from a script."""

from rjcache_node.core.commands.arguments import Words, wrong_arity
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.resp.replies import array, bulk


def ping(key: KeyState, words: Words) -> bytes:
    if len(words) > 2:
        raise wrong_arity("ping")
    return bulk(words[1]) if len(words) == 2 else b"+PONG\r\n"


def echo(key: KeyState, words: Words) -> bytes:
    return bulk(words[1])


def time(key: KeyState, words: Words) -> bytes:
    microseconds = int(key.context.clock.unix_time() * 10**6)
    return array([bulk(b"%d" % part) for part in divmod(microseconds, 10**6)])
