"""Random scripts on one key, and the commands that load and run them."""

import hashlib
import re

from tests.redis_protocol.open_answers import in_step_in_lua
from tests.redis_protocol.random_key_commands import key_arguments, key_weights
from tests.redis_protocol.random_lua import RandomLua, quoted

_KEY = b"KEYS[1]"
_READS_A_TIME = {"TTL", "PTTL", "EXPIRETIME", "PEXPIRETIME"}
_BAD_CALLS = ["", "'nosuch', KEYS[1]", "'set', KEYS[1], {}", "'set', KEYS[1], true", "'multi'"]
# No leading zero: Lua would turn the bad time "01" into an expiry that is about to pass.
# No literal -0: Redis's Lua keeps one constant for 0 and -0, whichever a function has first.
_NUMBER = re.compile(rb"(?!-0(\.0+|e.*)?$)-?(0|[1-9]\d{0,29})(\.\d{1,9}|e-?\d\d?)?")
_TAKE_ONE_WORD = {"hash": ["hget", "hdel"], "set": ["srem"], "zset": ["zscore"], "list": ["lindex"]}
_NOT_LUA = ["return (", "local = 1", "return 'open", "if true then"]


class RandomScripts:
    def __init__(self, words):
        self._words, self._pick = words, words.pick
        self._sent = []

    def running_arguments(self, key):
        """By name, for the commands that run a script. Every key comes from `key()`."""
        return {
            "EVAL": lambda: self._eval(key()),
            "EVAL_RO": lambda: self._eval(key()),
            "EVALSHA": lambda: self._evalsha(key()),
            "EVALSHA_RO": lambda: self._evalsha(key()),
        }

    def managing_arguments(self):
        words = self._words
        return {
            "SCRIPT LOAD": lambda: [self._new_script().source],
            "SCRIPT EXISTS": lambda: words.some(lambda: self._sha(self._recent_script()), 1, 3),
            "SCRIPT FLUSH": lambda: words.some(lambda: words.option("SYNC", "ASYNC"), 0, 1),
            "SCRIPT KILL": list,
        }

    def _eval(self, key):
        script = self._new_script()
        return [script.source, *self._inputs(script, key)]

    def _evalsha(self, key):
        script = self._recent_script()
        return [self._sha(script), *self._inputs(script, key)]

    def _inputs(self, script, key):
        if not script.can_run_twice and script in self._sent:
            self._sent.remove(script)
        if self._words.chance(0.9):
            return [1, key, *script.argv]
        return [*self._pick([0], [2, key, key], [self._pick(-1, 1000, "x", ""), key]), *script.argv]

    def _new_script(self):
        self._sent.append(script := _Script(self._words))
        return script

    def _recent_script(self):
        """Or one that no server has seen."""
        if self._sent and self._words.chance(0.9):
            return self._pick(*self._sent[-4:])
        return _Script(self._words)

    def _sha(self, script):
        sha = hashlib.sha1(script.source.encode()).hexdigest()
        return sha if self._words.chance(0.85) else self._pick(sha.upper(), sha[1:], "")


class _Script:
    def __init__(self, words):
        self._words, self._pick = words, words.pick
        self._lua = RandomLua(words)
        self._arguments = key_arguments(words, lambda: _KEY)
        self._weights = key_weights(words)
        self._variables = []
        self.argv = []
        self.can_run_twice = True
        lines = [self._statement() for _ in range(self._pick(0, 1, 1, 2, 3, 5))]
        if words.chance(0.3):
            lines.insert(self._pick(0, 0, len(lines)), "redis.setresp(3)")
        if words.chance(0.1):
            lines.insert(words.dice.randint(0, len(lines)), self._lua.failure())
        lines.append(self._ending() if words.chance(0.97) else self._pick(*_NOT_LUA))
        self.source = self._pick("\n", "\n", " ").join(lines)

    def _ending(self):
        every_result = ", ".join(f"{{{name}}}" for name in self._variables)
        value = self._lua.value(self._variables)
        return f"return {self._pick(value, f'{{{every_result}}}', f'{{{value}, {every_result}}}')}"

    def _statement(self):
        variable = f"r{len(self._variables)}"
        form = self._pick(*[self._call] * 8, self._call_on_a_result, self._store_json)
        statement = form(variable)
        self._variables.append(variable)
        return statement

    def _call(self, variable):
        name = self._words.dice.choices(list(self._weights), self._weights.values())[0]
        # Whether GT or LT holds against the last run would depend on the time between the two.
        self.can_run_twice &= name not in ("EXPIRE", "PEXPIRE")
        command = self._words.command(name, self._arguments[name](), extra=[_KEY])
        given = ", ".join(map(self._expression_for, command))
        if self._words.chance(0.04):
            given = self._pick(*_BAD_CALLS)
        statement = self._pick(
            f"local {variable} = redis.call({given})",
            f"local {variable} = redis.call({given})",
            f"local {variable} = redis.pcall({given})",
            f"local {variable} = redis.pcall({given})",
            f"local _, {variable} = pcall(redis.call{', ' if given else ''}{given})",
        )
        if name in _READS_A_TIME:
            # The comparison allows for the clock only in the reply of the command itself.
            statement += (
                f" if type({variable}) == 'number' then {variable} = math.min({variable}, 0) end"
            )
        return in_step_in_lua(name, statement, variable)

    def _call_on_a_result(self, variable):
        earlier = self._pick(*self._variables or ["ARGV[1]"])
        name = self._pick(*_TAKE_ONE_WORD.get(self._words.main_type, ["set", "append", "incrby"]))
        call = f"redis.{self._pick('call', 'pcall')}('{name}', KEYS[1], {earlier})"
        return f"local {variable} = {earlier} and {call}"

    def _store_json(self, variable):
        return (
            f"redis.call('set', KEYS[1], cjson.encode({self._lua.json_value()})) "
            f"local {variable} = cjson.decode(redis.call('get', KEYS[1]))"
        )

    def _expression_for(self, word):
        if word == _KEY:
            return _KEY.decode()
        if _NUMBER.fullmatch(word) and self._words.chance(0.4):
            return word.decode()
        if self._words.chance(0.3):
            self.argv.append(word)
            return f"ARGV[{len(self.argv)}]"
        return quoted(word)
