"""Random Lua expressions. None shows an address, or the order in which a table keeps its fields."""

from tests.redis_protocol.random_words import encoded

# Each fits in 64 bits, since C does not say what becomes of any other in a reply.
_NUMBERS = ["0", "1", "-1", "255", "3.99", "-3.99", "0.1", "1e-7", "1e15", "2^31", "2^53", "-2^63"]
_JSON = [
    *["null", "true", "[]", "{}", " [1, 2.5, -3e2] ", "[1,null,2]", '{"a":{"b":[false]}}'],
    *['"\\u00e9\\ud83d\\ude00\\n\\/"', "12345678901234567", '{"ok":"fine"}', '{"err":"MY own"}'],
    *["", "{", "[1,]", '{"a"}', "nope", '"open', "1 2"],
]
_ERRORS = ["oops", "MY own words", "-MY own words", "ERR said so", "two\r\nlines", ""]
_ONE_NUMBER = ["tobit", "tohex", "bnot", "bswap"]
_TWO_NUMBERS = ["band", "bor", "bxor", "lshift", "rshift", "arshift", "rol", "ror"]


class RandomLua:
    def __init__(self, words):
        self._words, self._pick = words, words.pick

    def value(self, variables, depth=3):
        """Anything that a script might return."""
        if variables and self._words.chance(0.4):
            name = self._pick(*variables)
            message = f"(type({name}) == 'table' and ({name}.err or {name}.ok))"
            return self._pick(name, name, name, f"type({name})", message)
        if depth and self._words.chance(0.4):
            return self._container(lambda: self.value(variables, depth - 1))
        return self._pick(self._scalar, self._scalar, self._typed, self._cjson, self._computed)()

    def failure(self):
        """A statement that raises an error."""
        # Redis 7.0 crashes if a script raises a table that has no `err`.
        return self._pick(
            f"error({self._error_text()})",
            f"error({{err = {self._error_text()}}})",
            f"error(redis.error_reply({self._error_text()}))",
            f"assert(false, {self._error_text()})",
            "local absent = nil; absent.field = 1",
            "local sum = 1 + {}",
            "local absent = ARGV[99] local text = 'a' .. absent",
            "local value = undefined",
            "undefined = 1",
            "redis.setresp(4)",
        )

    def json_value(self, depth=2):
        if depth and self._words.chance(0.6):
            items = self._words.some(lambda: self.json_value(depth - 1), 0, 3)
            return self._pick(_table(items), _table(f"field = {item}" for item in items[:1]))
        return self._pick(
            self._number(), self._number(), self._text(), "true", "false", "cjson.null"
        )

    def _container(self, item):
        form = self._words.dice.random()
        if form < 0.7:
            return _table(self._words.some(item, 0, 4))
        if form < 0.8:
            return _table([item(), f"ignored = {item()}"])
        return f"{{map = {{[{self._pick(self._text, self._number)()}] = {item()}}}}}"

    def _scalar(self):
        return self._pick(self._number(), self._number(), self._text(), "true", "false", "nil")

    def _typed(self):
        return self._pick(
            f"redis.status_reply({self._text()})",
            f"redis.error_reply({self._error_text()})",
            f"redis.{self._pick('status', 'error')}_reply({self._pick('', '1', '{}')})",
            f"{{ok = {self._scalar()}}}",
            f"{{err = {self._pick(self._error_text, self._number)()}}}",
            f"{{double = {self._pick(self._number(), '1/0', '-1/0')}}}",
            f"{{big_number = '{self._words.dice.randint(-(10**30), 10**30)}'}}",
            f"{{verbatim_string = {{format = 'txt', string = {self._text()}}}}}",
            f"{{set = {{[{self._text()}] = true}}}}",
            self._pick("{map = {}}", "{set = {}}", "function() end"),
        )

    def _cjson(self):
        one, other = self.json_value(), self.json_value()
        return self._pick(
            f"cjson.encode({one})",
            f"cjson.decode(cjson.encode({one}))",
            f"cjson.decode(cjson.encode({{a = {one}, b = {other}}})).{self._pick('a', 'b')}",
            f"cjson.decode({quoted(self._pick(*_JSON))})",
            f"cjson.encode(cjson.decode({quoted(self._pick(*_JSON))}))",
        )

    def _computed(self):
        one, other = (self._pick(0, 1, -1, 5, 33, 255, 2**31, 2**32 + 7) for _ in range(2))
        return self._pick(
            f"bit.{self._pick(*_ONE_NUMBER)}({one})",
            f"bit.{self._pick(*_TWO_NUMBERS)}({one}, {other})",
            f"tostring({self._number()})",
            f"redis.sha1hex({self._text()})",
            self._pick("KEYS", "ARGV", "#KEYS", "#ARGV", "ARGV[1]"),
        )

    def _number(self):
        return self._pick(*_NUMBERS)

    def _text(self):
        return quoted(self._words.junk())

    def _error_text(self):
        return quoted(self._pick(*_ERRORS))


def quoted(word):
    return "'" + "".join(map(_escaped, encoded(word))) + "'"


def _escaped(byte):
    return chr(byte) if 32 <= byte < 127 and byte not in b"'\\" else f"\\{byte:03}"


def _table(items):
    return "{" + ", ".join(items) + "}"
