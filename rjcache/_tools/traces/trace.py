"""A request log in a file or on standard input, read as a stream."""

import io
import itertools
import os
import stat
import sys
from collections.abc import Callable, Iterator
from typing import Self

from rjcache._tools.traces import formats
from rjcache._tools.traces.model import LONGEST_LINE, Layout, Line, Request, Text, TraceError
from rjcache._tools.traces.source import read_lines

_HEAD_LINES = 1000
_HEAD_CHARACTERS = 2**17
# Requests. A short log is described at the end, so that an error is the only line that it gets.
_DESCRIBE_AFTER = 1000


class Trace:
    """Iterate over it for its requests. The path "-" is standard input.

    `note` hears of lines that were passed over, and `describe` of the format and its columns.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        layout: Layout | None = None,
        note: Callable[[str], None] = lambda _: None,
        describe: Callable[[str], None] = lambda _: None,
    ) -> None:
        is_stdin = path == "-"
        self.name = "standard input" if is_stdin else os.fspath(path)
        self._layout = layout or Layout()
        self._note = note
        self._describe = describe
        self._description = ""
        self._is_described = False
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

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._file.close()
        if error is None:
            self._describe_once()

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
            yield from itertools.islice(requests, _DESCRIBE_AFTER)
            for request in itertools.islice(requests, 1):
                self._describe_once()
                yield request
            yield from requests
        except TraceError as error:
            raise TraceError(f"{self.name}: {error}") from None

    def _text(self) -> Text | None:
        lines = read_lines(self._file, self._layout.encoding, self._note_once)
        head: list[Line] = []
        size = 0
        for line in lines:
            head.append(line)
            size += len(line[1])
            is_enough = size > _HEAD_CHARACTERS and len(head) >= Text.TITLE_LINES
            if is_enough or len(head) == _HEAD_LINES or size >= LONGEST_LINE:
                break
        if not head:
            return None
        return Text(head, itertools.chain(head, lines), self._note_once, self._keep_description)

    def _keep_description(self, description: str) -> None:
        self._description = self._description or description

    def _describe_once(self) -> None:
        if self._description and not self._is_described:
            self._is_described = True
            self._describe(f"{self.name}: read as {self._description}")

    def _note_once(self, note: str) -> None:
        if note not in self._notes:
            self._notes.add(note)
            self._note(f"{self.name}: {note}")
