# cython: annotation_typing=False
"""Versions and tokens, from one count. Each write takes one, so this is compiled if it can be."""


class Versions:
    def __init__(self, random_id: int) -> None:
        # A random start keeps versions apart across homes and restarts. A quarter of it leaves room
        # to count within signed 64 bits.
        self._last = random_id // 4

    def take(self) -> int:
        self._last += 1
        return self._last
