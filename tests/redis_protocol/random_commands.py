"""Random commands, good and bad, whose answers do not depend on how fast they are run."""

import time

MOST, LEAST = 2**63 - 1, -(2**63)
DATABASES = [0, 1, 15]

_KEY_BYTES = b"aaabbc-]^[\\*? \r\n\0\xff\xc3'\""
_INTEGERS = [0, 1, -1, 2, 10, -7, 2**31, 2**53 + 1, MOST, MOST - 1, LEAST, LEAST + 1]
_NOT_INTEGERS = [MOST + 1, LEAST - 1, 2**64, 10**30, "", " 1", "1 ", "+1", "-0", "01", "-", "1\0"]
_FLOATS = [
    *["0.1", "0.2", "-0.3", "1.5", ".5", "5.", ".", "-0.0", "+2.50", "1e3", "1E-3", "1e", "e1"],
    *["1e17", "1e-17", "5e-18", "-1e-30", "1e308", "1e4932", "-1e4932", "1.2e4932", "1e-4940"],
    *["1e-4951", "2e-4951", "1e-5000", "0e99999", "1e99999", "1e0000002", "1e+", "1_0", "1,5"],
    *["0x10", "0x.8", "0X1P4", "-0x1.8p-1", "0x", "0x1p", "0x1p000003", "0x0p999999"],
    *["0x1p-16445", "0x1p16384", "inf", "-inf", "+Infinity", "infinit", "nan", "-NaN", "nan(1)"],
    *["\u0661", "1.5 ", "\t1.5", "1.5\n", "1.5\0", "0." + "3" * 5117, "0." + "3" * 5118],
    *["1e" + "9" * 5000, "1e-" + "0" * 5000 + "1", "0." + "0" * 5100 + "1e10001"],
]
_JUNK = ["", "x", "nope", "a\r\nb", "a\0b", "é", b"\xff\xfe", "%s", "z\n", "y" * 127, "é" * 64]
_SET_FLAGS = ["NX", "XX", "GET", "KEEPTTL", "KEEPTTL"]
_UNITS = {"EX": (1, False), "PX": (1000, False), "EXAT": (1, True), "PXAT": (1000, True)}
# Seconds between any two expiries, so that none passes, or overtakes another, on a slow machine.
_APART = 10_000


class RandomCommands:
    def __init__(self, dice):
        self._dice = dice
        self._keys = [self._bytes(_KEY_BYTES, 1, 4) for _ in range(dice.choice([2, 6, 12]))]
        self._keys.append(dice.choice([b"k" * 4096, b"key", b"GET"]))
        self._lives = (_APART * step for step in dice.sample(range(1, 20_000), 4000))
        self._has_used_the_last_time = False
        key, value, integer, pick = self._key, self._value, self._integer, self._pick

        def keys():
            return self._some(key, 1, 5)

        def expire(unit):
            flags = self._some(lambda: self._option("NX", "XX", "GT", "LT"), 0, pick(0, 1, 1, 3))
            return [key(), self._time(unit), *flags]

        # What may follow each name.
        self.arguments = {
            "GET": lambda: [key()],
            "SET": lambda: [key(), value(), *self._write_options(*_SET_FLAGS)],
            "SETEX": lambda: [key(), self._time("EX"), value()],
            "PSETEX": lambda: [key(), self._time("PX"), value()],
            "SETNX": lambda: [key(), value()],
            "GETSET": lambda: [key(), value()],
            "GETDEL": lambda: [key()],
            "GETEX": lambda: [key(), *self._write_options("PERSIST")],
            "STRLEN": lambda: [key()],
            "APPEND": lambda: [key(), value()],
            "INCR": lambda: [key()],
            "INCRBY": lambda: [key(), integer()],
            "DECR": lambda: [key()],
            "DECRBY": lambda: [key(), integer()],
            "INCRBYFLOAT": lambda: [key(), pick(self._float, self._float, integer)()],
            "MGET": keys,
            "MSET": lambda: [word for each in keys() for word in (each, value())],
            "DEL": keys,
            "UNLINK": keys,
            "EXISTS": keys,
            "TOUCH": keys,
            "EXPIRE": lambda: expire("EX"),
            "PEXPIRE": lambda: expire("PX"),
            "EXPIREAT": lambda: expire("EXAT"),
            "PEXPIREAT": lambda: expire("PXAT"),
            "PERSIST": lambda: [key()],
            "TTL": lambda: [key()],
            "PTTL": lambda: [key()],
            "TYPE": lambda: [key()],
            "KEYS": lambda: [self.pattern()],
            "SCAN": self._scan,
            "DBSIZE": list,
            "FLUSHDB": lambda: self._some(lambda: self._option("SYNC", "ASYNC"), 0, 2),
            "FLUSHALL": lambda: self._some(lambda: self._option("SYNC", "ASYNC"), 0, 2),
            "HELLO": self._hello,
            "AUTH": lambda: [*pick([], [self._user()]), self._junk()],
            "PING": lambda: self._some(value, 0, 1),
            "ECHO": lambda: [value()],
            "SELECT": lambda: [pick(*DATABASES * 3, 16, -(2**31) - 1, integer())],
            "INFO": lambda: self._some(lambda: self._option("server", "all", "memory"), 0, 2),
            "TIME": list,
            "MULTI": list,
            "EXEC": list,
            "DISCARD": list,
            "UNWATCH": list,
            "CLIENT SETNAME": lambda: [self._name()],
            "CLIENT GETNAME": list,
            "CLIENT ID": list,
            "CLIENT": list,
            "NOSUCH": lambda: self._some(self._junk, 0, 4),
        }
        rare = {"FLUSHDB": 0.2, "FLUSHALL": 0.1, "MULTI": 0.2, "CLIENT": 0.2, "NOSUCH": 0.3}
        weights = {"SET": 8, "GET": 3, "GETEX": 2, "INCRBYFLOAT": 3, "PTTL": 2, "KEYS": 2, **rare}
        self._weights = [weights.get(name, 1) for name in self.arguments]

    def batch(self, size):
        commands = []
        for name in self._dice.choices(list(self.arguments), self._weights, k=size):
            if name == "DBSIZE":
                # Redis counts expired keys until it comes across them.
                commands.append([b"SCAN", b"0", b"COUNT", b"1000"])
            commands.append(command := self._command(name))
            if len(command) > 1 and command[1] in self._keys and self._chance(0.5):
                # Few replies show what became of the expiry, and the next write may hide it.
                commands.append([b"PTTL", command[1]])
        return commands

    def pattern(self):
        """Often a key with parts changed, so that it matches some keys and not others."""
        if self._chance(0.4):
            pattern = self._bytes(b"aab**?[[]]^-\\c\0\xff", 0, 7)
        else:
            pattern = b"".join(map(self._glob_for, self._key()[:6]))
        # Redis orders a range's ends as signed bytes.
        return pattern if pattern.isascii() else pattern.replace(b"-", b"?")

    def _glob_for(self, byte):
        forms = [b"%b", b"\\%b", b"[%b]", b"[^%b]", b"[a-%b]", b"[%b-a]", b"[b\\%b]", b"*%b"]
        return self._pick(*(form % bytes([byte]) for form in forms), b"?", b"*", b"*")

    def _command(self, name):
        arguments = self.arguments[name]()
        if self._chance(0.04) and name != "CLIENT":
            # Without its COUNT, a SCAN could end anywhere.
            shorter = [] if name == "SCAN" else arguments[: self._dice.randint(0, len(arguments))]
            arguments = self._pick(shorter, [*arguments, "extra"])
        return list(map(_encoded, [*map(self._any_case, name.split()), *arguments]))

    def _key(self):
        return self._dice.choice(self._keys)

    def _value(self):
        return self._pick(self._integer, self._integer, self._float, self._junk, self._blob)()

    def _blob(self):
        return self._dice.randbytes(self._pick(1, 5, 44, 300))

    def _integer(self):
        return self._dice.choice(_INTEGERS if self._chance(0.8) else _NOT_INTEGERS)

    def _float(self):
        if self._chance(0.5):
            return self._dice.choice(_FLOATS)
        digits = self._dice.randrange(10 ** self._dice.randint(1, 24))
        return f"{self._pick('', '-')}{digits}e{self._dice.randint(-30, 5)}"

    def _junk(self):
        return self._dice.choice(_JUNK)

    def _time(self, unit):
        per_second, is_absolute = _UNITS[unit]
        last = MOST * per_second // 1000
        if self._chance(0.7):
            return (next(self._lives) + is_absolute * int(time.time())) * per_second
        if self._chance(0.15) and not self._has_used_the_last_time:
            self._has_used_the_last_time = True
            return last if is_absolute else last - (int(time.time()) + _APART) * per_second
        # Each has passed or is refused.
        first, edge = -(2**63 * per_second // 1000), 1 if is_absolute else last
        return self._pick(0, -1, edge, edge, last + 1, first, first - 1, LEAST, "1.5", "", "01")

    def _write_options(self, *flags):
        def option():
            if self._chance(0.6):
                return [self._option(*flags) if self._chance(0.9) else self._pick("GET", "PERSIST")]
            unit = self._pick(*_UNITS)
            return [self._spelling(unit), self._time(unit)]

        return self._groups(option, self._pick(1, 2, 4))

    def _scan(self):
        """One that is not refused covers the whole database in one call."""

        def option():
            return self._pick(
                [self._option("MATCH"), self.pattern()],
                [self._option("TYPE"), self._option("string", "string", "hash")],
                [self._option("COUNT"), self._integer()],
            )

        zeros = ["0", "00", "+0", "-0", "", "0\0x", "0" * 30]
        cursor = self._pick(*zeros * 2, "x", " 0", "0 ", "0.0", "+", 2**64, -(2**64))
        options = self._groups(option, 3)
        return [cursor, *options, "COUNT", self._pick(1000, 2**31)]

    def _hello(self):
        def option():
            return self._pick(
                [self._option("SETNAME"), self._name()],
                [self._option("AUTH"), self._user(), self._junk()],
            )

        version = self._pick(2, 3, 2, 3, 2, 3, 4, self._integer())
        return [version, *self._groups(option, 3)]

    def _user(self):
        return self._pick("default", "default", "DEFAULT", self._junk())

    def _name(self):
        return self._pick("web-1", "~!", "a b", self._junk())

    def _option(self, *names):
        return self._spelling(self._pick(*names)) if self._chance(0.95) else self._junk()

    def _spelling(self, option):
        return self._any_case(option) + ("\0x" if self._chance(0.02) else "")

    def _any_case(self, word):
        return self._pick(word, word, word.lower(), word.title(), word.title().swapcase())

    def _bytes(self, alphabet, fewest, most):
        return bytes(self._some(lambda: self._dice.choice(alphabet), fewest, most))

    def _groups(self, make, most):
        return [word for group in self._some(make, 0, most) for word in group]

    def _some(self, make, fewest, most):
        return [make() for _ in range(self._dice.randint(fewest, most))]

    def _pick(self, *choices):
        return self._dice.choice(choices)

    def _chance(self, probability):
        return self._dice.random() < probability


def _encoded(word):
    return word if isinstance(word, bytes) else str(word).encode()
