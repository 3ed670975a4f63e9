"""A daemon's logs, signals and event loop."""

import asyncio
import json
import logging
import resource
import signal
from collections.abc import Callable, Coroutine
from datetime import UTC, datetime
from enum import StrEnum, auto
from typing import Any

import uvloop

from rjcache._net.runtime import AsyncRuntime

Serve = Callable[[AsyncRuntime, asyncio.Event], Coroutine[Any, Any, None]]


class LogFormat(StrEnum):
    TEXT = auto()
    JSON = auto()


class _Lines(logging.Formatter):
    """One line a record, whatever a peer put in the names that it quotes."""

    def __init__(self, style: LogFormat) -> None:
        super().__init__()
        self._as_json = style is LogFormat.JSON

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        message = super().format(record)
        if self._as_json:
            level = record.levelname.lower()
            return json.dumps(
                {"time": time, "level": level, "logger": record.name, "message": message}
            )
        text = message if message.isprintable() else message.encode("unicode_escape").decode()
        return f"{time} {record.levelname} {text}"


def run_daemon(serve: Serve, log_format: LogFormat) -> None:
    """`serve` gets an event that SIGTERM or Ctrl-C sets. A second signal ends it at once."""
    lines = logging.StreamHandler()
    lines.setFormatter(_Lines(log_format))
    logging.basicConfig(level=logging.INFO, handlers=[lines])
    allow_many_files()
    uvloop.run(_supervise(serve))


def allow_many_files() -> None:
    """The usual soft limit of 1,024 would be a limit on connections."""
    try:
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    except (ValueError, OSError) as error:
        logging.getLogger("rjcache").warning("could not raise the limit on open files: %s", error)


async def _supervise(serve: Serve) -> None:
    runtime, stopping = AsyncRuntime(), asyncio.Event()
    serving = asyncio.create_task(serve(runtime, stopping))

    def on_signal() -> None:
        if stopping.is_set():
            serving.cancel()
        stopping.set()

    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, on_signal)
    await asyncio.wait([serving, runtime.failed], return_when=asyncio.FIRST_COMPLETED)
    serving.cancel()
    await asyncio.wait([serving])
    await runtime.close()
    for ended in (runtime.failed, serving):
        if ended.done() and not ended.cancelled():
            ended.result()
