"""Bytes read as a run of choices, so that a fuzzer or a seed can drive the same test."""


class Tape:
    def __init__(self, data):
        self._data = data
        self._at = 0

    def __bool__(self):
        return self._at < len(self._data)

    def take(self, size):
        """Zeros once it has run out."""
        self._at += size
        return self._data[self._at - size : self._at].ljust(size, b"\0")

    def below(self, limit):
        return int.from_bytes(self.take(1 if limit <= 256 else 3)) % limit

    def pick(self, choices):
        return choices[self.below(len(choices))]

    def one_in(self, times):
        return self.below(times) == times - 1
