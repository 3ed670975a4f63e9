"""A request log in a file or on standard input, read as a stream."""

import io
import itertools
import os
import stat
import sys
from collections.abc import Callable, Iterator
from pathlib import PurePath
from typing import Self

from rjcache._tools.traces import formats
from rjcache._tools.traces.model import Layout, Request, Text, TraceError
from rjcache._tools.traces.source import read_lines

_HEAD_LINES = 30


class Trace:
    """Iterate over it for its requests. The path "-" is standard input."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        layout: Layout | None = None,
        note: Callable[[str], None] = lambda _: None,
    ) -> None:
        is_stdin = path == "-"
        self.name = "standard input" if is_stdin else os.fspath(path)
        self._layout = layout or Layout()
        self._note = note
        self._notes: set[str] = set()
        try:
            raw = io.FileIO(sys.stdin.fileno() if is_stdin else path, closefd=not is_stdin)
        except OSError as error:
            raise TraceError(f"cannot open {self.name!r}: {error.strerror}") from None
        self._file = io.BufferedReader(raw)
        found = os.fstat(raw.fileno())
        # Bytes as stored. None for a pipe, which can be read only once.
        self.size = found.st_size if stat.S_ISREG(found.st_mode) else None
        self._start = 0 if self.size is None else self._file.tell()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    @property
    def position(self) -> int:
        """How much of `size` has been read."""
        return 0 if self.size is None else self._file.tell()

    def __iter__(self) -> Iterator[Request]:
        if self.size is not None:
            self._file.seek(self._start)
        try:
            text = self._text()
            requests = formats.parse(text, self._layout) if text else iter(())
            first = next(requests, None)
            if first is None:
                raise TraceError("there are no requests in it")
            yield first
            yield from requests
        except TraceError as error:
            raise TraceError(f"{self.name}: {error}") from None

    def _text(self) -> Text | None:
        lines = read_lines(self._file, self._layout.encoding, self._note_once)
        head: list[str] = []
        filled = 0
        for line in lines:
            head.append(line)
            filled += bool(line.strip())
            if filled == _HEAD_LINES:
                break
        if not filled:
            return None
        named_as_table = not {".csv", ".tsv"}.isdisjoint(PurePath(self.name.lower()).suffixes)
        return Text(head, itertools.chain(head, lines), named_as_table, self._note_once)

    def _note_once(self, note: str) -> None:
        if note not in self._notes:
            self._notes.add(note)
            self._note(f"{self.name}: {note}")
