"""Random commands, good and bad, whose answers do not depend on how fast they are run."""

from tests.redis_protocol.open_answers import in_step, read_whole
from tests.redis_protocol.random_collection_commands import filling
from tests.redis_protocol.random_key_commands import TYPES, key_arguments, key_weights
from tests.redis_protocol.random_scripts import RandomScripts

DATABASES = [0, 1, 15]

_COMMON = {"KEYS": 2, "SCAN": 2}
_COMPOUND = {"EVAL": 10, "EVALSHA": 3, "EVAL_RO": 2, "SCRIPT LOAD": 2, "WATCH": 3}
_DISRUPTIVE = {"FLUSHDB": 0.2, "FLUSHALL": 0.1, "SCRIPT FLUSH": 0.3, "MULTI": 0.2}
_ALWAYS_REFUSED = {"CLIENT": 0.2, "SCRIPT": 0.1, "SCRIPT KILL": 0.1, "NOSUCH": 0.3}
_WEIGHTS = _COMMON | _COMPOUND | _DISRUPTIVE | _ALWAYS_REFUSED
# An extra word would be an unknown subcommand, which a node refuses in its own words.
_NEED_A_SUBCOMMAND = {"CLIENT", "SCRIPT"}
# Between WATCH and MULTI, these could lead to a transaction on another key.
_LEAVE_THE_WATCHED_KEY = {"SELECT", "MULTI", "WATCH"}
_KEYLESS_IN_A_WATCHED_TRANSACTION = ["PING", "ECHO", "TIME", "UNWATCH", "NOSUCH"]


class RandomCommands:
    def __init__(self, words):
        self._words = words
        self._scripts = RandomScripts(words)
        self._weights = _WEIGHTS | key_weights(words)
        pick, some, option = words.pick, words.some, words.option
        # What may follow each name.
        self.arguments = {
            **self._arguments_on(words.key),
            **self._scripts.managing_arguments(),
            "KEYS": lambda: [words.pattern()],
            "SCAN": self._scan,
            "DBSIZE": list,
            "FLUSHDB": lambda: some(lambda: option("SYNC", "ASYNC"), 0, 2),
            "FLUSHALL": lambda: some(lambda: option("SYNC", "ASYNC"), 0, 2),
            "HELLO": self._hello,
            "AUTH": lambda: [*pick([], [self._user()]), words.junk()],
            "PING": lambda: some(words.value, 0, 1),
            "ECHO": lambda: [words.value()],
            "SELECT": lambda: [pick(*DATABASES * 3, 16, -(2**31) - 1, words.integer())],
            "INFO": lambda: some(lambda: option("server", "all", "memory"), 0, 2),
            "TIME": list,
            "MULTI": list,
            "EXEC": list,
            "DISCARD": list,
            "WATCH": lambda: [words.key()] * pick(1, 1, 1, 2),
            "UNWATCH": list,
            "COMMAND GETKEYS": self._command_to_describe,
            "CLIENT SETNAME": lambda: [self._name()],
            "CLIENT GETNAME": list,
            "CLIENT ID": list,
            "CLIENT": list,
            "SCRIPT": list,
            "NOSUCH": lambda: some(words.junk, 0, 4),
        }

    def batch(self, size):
        return self._commands_from(list(self.arguments), size)

    def _commands_from(self, names, size):
        return [command for name in self._draw(names, size) for command in self._commands_for(name)]

    def _draw(self, names, size):
        weights = [self._weights.get(name, 1) for name in names]
        return self._words.dice.choices(names, weights, k=size)

    def _commands_for(self, name):
        if name == "WATCH":
            return self._watched_transaction()
        words = self._words
        extra = [] if name in _NEED_A_SUBCOMMAND else ["extra"]
        command = words.command(name, self.arguments[name](), extra)
        if name == "DBSIZE":
            # Redis counts expired keys until it comes across them.
            return [[b"SCAN", b"0", b"COUNT", b"1000"], command]
        keys = [word for word in command[1:4] if word in words.keys]
        commands = in_step(command)
        if keys and words.chance(0.4):
            # Or most commands would find no key.
            commands = [*words.pick([], [[b"DEL", keys[0]]]), filling(words, keys[0]), *commands]
        if keys and words.chance(0.5):
            # Few replies show what became of the entry, and the next write may hide it.
            commands.append(words.pick([b"PTTL", keys[0]], read_whole(words.main_type, keys[0])))
        return commands

    def _watched_transaction(self):
        """It keeps to one key, and leaves nothing watched."""
        words = self._words
        watched = self.arguments["WATCH"]()
        key = watched[0]
        on_the_key = self._arguments_on(lambda: key)
        keyless = {name: self.arguments[name] for name in _KEYLESS_IN_A_WATCHED_TRANSACTION}

        def commands(arguments, size):
            names = self._draw(list(arguments), size)
            drawn = [words.command(name, arguments[name](), extra=[key]) for name in names]
            return [each for command in drawn for each in in_step(command)]

        any_others = [name for name in self.arguments if name not in _LEAVE_THE_WATCHED_KEY]
        return [
            words.command("WATCH", watched, extra=[key]),
            # A connection's own writes abort its transaction, as another's do.
            *commands(on_the_key, words.pick(0, 1, 1, 2)),
            *self._commands_from(any_others, words.pick(0, 0, 1, 2)),
            [b"MULTI"],
            *commands(on_the_key | keyless, words.pick(0, 1, 2, 4)),
            [b"EXEC" if words.chance(0.9) else b"DISCARD"],
        ]

    def _arguments_on(self, key):
        return key_arguments(self._words, key) | self._scripts.running_arguments(key)

    def _command_to_describe(self):
        words = self._words
        others = {name: self.arguments[name] for name in ("WATCH", "ECHO", "NOSUCH")}
        others["EVAL"] = lambda: ["return 1", words.pick(0, 1, 2), *words.some(words.key, 2, 3)]
        arguments = words.pick(key_arguments(words, words.key), others)
        name = words.pick(*arguments)
        return words.command(name, arguments[name](), extra=["extra"])

    def _scan(self):
        """One that is not refused covers the whole database in one call."""
        words = self._words

        def option():
            return words.pick(
                [words.option("MATCH"), words.pattern()],
                [words.option("TYPE"), words.option(words.main_type, *TYPES, "stream")],
                [words.option("COUNT"), words.integer()],
            )

        options = words.groups(option, 3)
        return [words.first_cursor(), *options, "COUNT", words.pick(1000, 2**31)]

    def _hello(self):
        words = self._words

        def option():
            return words.pick(
                [words.option("SETNAME"), self._name()],
                [words.option("AUTH"), self._user(), words.junk()],
            )

        version = words.pick(2, 3, 2, 3, 2, 3, 4, words.integer())
        return [version, *words.groups(option, 3)]

    def _user(self):
        return self._words.pick("default", "default", "DEFAULT", self._words.junk())

    def _name(self):
        return self._words.pick("web-1", "~!", "a b", self._words.junk())
