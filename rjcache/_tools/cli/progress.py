"""Progress through a request log, on standard error."""

import contextlib
import time
from collections.abc import Generator

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from rjcache._tools.cli.output import console, tell
from rjcache._tools.traces import Request, Trace

_REQUESTS_PER_UPDATE = 256
_SECONDS_PER_LINE = 5.0


def with_progress(trace: Trace, doing: str) -> Generator[Request, None, None]:
    """A bar on a terminal, and elsewhere a line now and then."""
    screen = console(stderr=True)
    bar = Progress(
        TextColumn("{task.description}"),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=screen,
        transient=True,
    )
    task = bar.add_task(doing, total=trace.size)
    next_line = time.monotonic() + _SECONDS_PER_LINE
    with bar if screen.is_terminal else contextlib.nullcontext():
        for count, request in enumerate(trace, 1):
            yield request
            if count % _REQUESTS_PER_UPDATE:
                continue
            text = f"{doing}: {count:,} requests"
            bar.update(task, description=text, completed=trace.position)
            if not screen.is_terminal and time.monotonic() >= next_line:
                next_line = time.monotonic() + _SECONDS_PER_LINE
                tell(text)
