"""Scores, and ranges by rank, score and name, good and bad."""

from tests.redis_protocol.random_words import LEAST, MOST

_ZEROS = ["0", "0", "0", "0.0", "+0", "0e5", "0x0", ".0"]
_NOT_SCORES = ["nan", "", "x", " 0", "0 ", "(0"]
_EDGES = [
    *["inf", "-inf", "+inf", "INF", "-Infinity", "-0", "0", "1.7976931348623157e308", "1.8e308"],
    *["-1e308", "5e-324", "2e-324", "1e-310", "1e-400", "1e15", "1e16", "1e21", "1e-5", "0.0001"],
    *[2**52, 2**53 + 1, 2**62, 10**17 - 16, "1767225600.123456", "3.0000000000000004"],
]


class RandomRanges:
    def __init__(self, words):
        self._words, self._pick = words, words.pick

    def score(self):
        if self._words.scores_are_equal:
            return self._pick(*(_ZEROS if self._words.chance(0.95) else _NOT_SCORES))
        return self._any_score()

    def valid_score(self):
        if self._words.scores_are_equal:
            return 0
        return self._plain_score() if self._words.chance(0.97) else self._pick("inf", "-inf", 1e300)

    def ranks(self):
        rank = self._words.rank
        first, span = self._words.dice.randrange(len(self._words.members)), self._pick(0, 1, 5)
        return self._pick(
            [rank(), rank()],
            [rank(), rank()],
            [first, first + span],
            [-first - span, -first],
            [self._pick(0, 1, LEAST), self._pick(-1, -2, MOST)],
        )

    def scores(self, is_reversed=False):
        def end(score):
            return f"{self._pick('', '', '(')}{score}"

        low = self._plain_score()
        ends = self._pick(
            [low, low + self._pick(0, 1, 2.5, 10)],
            [self._any_score(), self._any_score()],
            ["-inf", self._any_score()],
            [self._any_score(), "+inf"],
            ["-inf", "inf"],
        )
        return [end(score) for score in (ends[::-1] if is_reversed else ends)]

    def names(self, is_reversed=False):
        ends = list(map(self._name_end, sorted(self._words.some(self._words.member, 2, 2))))
        ends = [self._pick(end, end, end, open_) for end, open_ in zip(ends, "-+", strict=True)]
        if not self._words.scores_are_equal:
            # Redis does not say what any other range of theirs holds.
            ends = ["-", "+"]
        if self._words.chance(0.15):
            ends[self._pick(0, 1)] = self._pick("-", "+", "+\0x", "-\0", "", "a", "+a", "--", "]a")
        return ends[::-1] if is_reversed != self._words.chance(0.1) else ends

    def _name_end(self, member):
        return self._pick(b"[", b"(") + self._pick(member, member, member[:-1], member + b"\0")

    def _any_score(self):
        words = self._words
        if words.chance(0.65):
            return self._plain_score()
        return self._pick(self._pick(*_EDGES), self._pick(*_EDGES), words.float(), words.integer())

    def _plain_score(self):
        """From so few that some are equal."""
        reach = len(self._words.members) // 2
        return self._words.dice.randint(-reach, reach) + self._pick(0, 0, 0, 0.5, 0.1)
