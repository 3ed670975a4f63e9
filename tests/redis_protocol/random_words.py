"""The keys, members, values, times and options of random commands, good and bad."""

import time

MOST, LEAST = 2**63 - 1, -(2**63)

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
# No two are the same up to a zero byte, since Redis's SORT would leave their order open.
_NUMERALS = ["0", "1", "-1", "2", "10", "1.0", "1e1", "01", "-0", "2.5", "inf", "0x10", " 3", MOST]
_NAMES = [
    *_JUNK,
    "b",
    "ab",
    "B",
    "-",
    "+",
    "(b",
    "[b",
    "*",
    "3 ",
    "nan",
    "1e999",
    "7\0x",
    "m" * 300,
]
_ZERO_CURSORS = ["0", "00", "+0", "-0", "", "0\0x", "0" * 30]
_UNITS = {"EX": (1, False), "PX": (1000, False), "EXAT": (1, True), "PXAT": (1000, True)}
# Seconds between any two expiries, so that none passes, or overtakes another, on a slow machine.
_APART = 10_000


class RandomWords:
    def __init__(self, dice, main_type="string"):
        self.dice = dice
        # Most commands are for this type, or nearly all would get WRONGTYPE.
        self.main_type = main_type
        self.keys = [self._bytes(_KEY_BYTES, 1, 4) for _ in range(dice.choice([2, 6, 12]))]
        self.keys.append(dice.choice([b"k" * 4096, b"key", b"GET"]))
        choices = dice.choice([_NUMERALS, _NUMERALS + _NAMES, _NAMES])
        self.members = list(map(encoded, dice.sample(choices, dice.choice([3, 6, 12]))))
        self.scores_are_equal = False
        self._lives = (_APART * step for step in dice.sample(range(1, 20_000), 4000))
        self._has_used_the_last_time = False

    def key(self):
        return self.dice.choice(self.keys)

    def member(self):
        """Or a field, or an item of a list."""
        return self.dice.choice(self.members)

    def pattern(self, like=None):
        """Often a key or `like` with parts changed, so that it matches some and not others."""
        if self.chance(0.4):
            pattern = self._bytes(b"aab**?[[]]^-\\c\0\xff", 0, 7)
        else:
            pattern = b"".join(map(self._glob_for, (like or self.key())[:6]))
        # Redis orders a range's ends as signed bytes.
        return pattern if pattern.isascii() else pattern.replace(b"-", b"?")

    def value(self):
        return self.pick(self.integer, self.integer, self.float, self.junk, self._blob)()

    def integer(self):
        return self.dice.choice(_INTEGERS if self.chance(0.8) else _NOT_INTEGERS)

    def float(self):
        if self.chance(0.5):
            return self.dice.choice(_FLOATS)
        digits = self.dice.randrange(10 ** self.dice.randint(1, 24))
        return f"{self.pick('', '-')}{digits}e{self.dice.randint(-30, 5)}"

    def junk(self):
        return self.dice.choice(_JUNK)

    def index(self):
        """Into a value, from either end."""
        reach = self.pick(3, 10, 50, 400)
        return self.dice.randint(-reach, reach) if self.chance(0.85) else self.integer()

    def rank(self):
        """In a collection, from either end."""
        reach = self.pick(2, len(self.members) // 2, len(self.members) + 2)
        return self.dice.randint(-reach, reach) if self.chance(0.85) else self.integer()

    def count(self):
        """Of members."""
        if self.chance(0.85):
            return self.dice.randint(0, self.pick(2, 4, len(self.members)))
        return self.integer()

    def first_cursor(self):
        return self.pick(*_ZERO_CURSORS * 3, "x", " 0", "0 ", "0.0", "+", 2**64, -(2**64))

    def offset(self):
        """In bytes or bits. None is between a node's largest value and Redis's."""
        if self.chance(0.85):
            return self.dice.randint(0, self.pick(3, 10, 50, 3000))
        return self.pick(-1, 2**32, MOST, LEAST, self.dice.choice(_NOT_INTEGERS))

    def time(self, unit):
        per_second, is_absolute = _UNITS[unit]
        last = MOST * per_second // 1000
        if self.chance(0.7):
            return (next(self._lives) + is_absolute * int(time.time())) * per_second
        if self.chance(0.15) and not self._has_used_the_last_time:
            self._has_used_the_last_time = True
            return last if is_absolute else last - (int(time.time()) + _APART) * per_second
        # Each has passed or is refused.
        first, edge = -(2**63 * per_second // 1000), 1 if is_absolute else last
        return self.pick(0, -1, edge, edge, last + 1, first, first - 1, LEAST, "1.5", "", "01")

    def write_options(self, *flags):
        def option():
            if self.chance(0.6):
                return [self.option(*flags) if self.chance(0.9) else self.pick("GET", "PERSIST")]
            unit = self.pick(*_UNITS)
            return [self._spelling(unit), self.time(unit)]

        return self.groups(option, self.pick(1, 2, 4))

    def option(self, *names):
        return self._spelling(self.pick(*names)) if self.chance(0.95) else self.junk()

    def command(self, name, arguments, extra):
        """Now and then it is cut short, or has `extra` at its end."""
        if self.chance(0.04):
            # Without its COUNT, a scan could end anywhere.
            most = {"SCAN": 0, "SSCAN": 1}.get(name, len(arguments))
            shorter = arguments[: self.dice.randint(0, most)]
            # These quote a bad option, of which a node gives 128 bytes, and a key can have more.
            longer = [*arguments, *(["extra"] if "EXPIRE" in name else extra)]
            arguments = self.pick(shorter, longer)
        return list(map(encoded, [*map(self._any_case, name.split()), *arguments]))

    def groups(self, make, most):
        return [word for group in self.some(make, 0, most) for word in group]

    def some(self, make, fewest, most):
        return [make() for _ in range(self.dice.randint(fewest, most))]

    def pick(self, *choices):
        return self.dice.choice(choices)

    def chance(self, probability):
        return self.dice.random() < probability

    def _glob_for(self, byte):
        forms = [b"%b", b"\\%b", b"[%b]", b"[^%b]", b"[a-%b]", b"[%b-a]", b"[b\\%b]", b"*%b"]
        return self.pick(*(form % bytes([byte]) for form in forms), b"?", b"*", b"*")

    def _blob(self):
        return self.dice.randbytes(self.pick(1, 5, 44, 300))

    def _spelling(self, option):
        return self._any_case(option) + ("\0x" if self.chance(0.02) else "")

    def _any_case(self, word):
        return self.pick(word, word, word.lower(), word.title(), word.title().swapcase())

    def _bytes(self, alphabet, fewest, most):
        return bytes(self.some(lambda: self.dice.choice(alphabet), fewest, most))


def encoded(word):
    return word if isinstance(word, bytes) else str(word).encode()
