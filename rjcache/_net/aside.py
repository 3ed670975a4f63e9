"""Keeping gRPC's Python off the main thread, where an application's signal handlers raise.

That code takes a lock that the whole process shares. An exception at the wrong line leaves the
lock held, and every other thread's calls then hang for good.
"""

import _thread
import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

# Says whether the caller is still waiting.
IsWanted = Callable[[], bool]


class _Worker:
    """On bare locks and threads, which have no Python of their own to interrupt."""

    def __init__(self) -> None:
        self._job: Callable[[IsWanted], Any] | None = None
        self._outcome: list[tuple[Any, BaseException | None]] = []
        self._is_dismissed = False
        self._begun, self._finished = _thread.allocate_lock(), _thread.allocate_lock()
        self._begun.acquire()
        self._finished.acquire()
        _thread.start_new_thread(self._serve, ())

    def run(self, job: Callable[[IsWanted], Any]) -> tuple[Any, BaseException | None]:
        self._job = job
        self._begun.release()
        self._finished.acquire()
        return self._outcome.pop()

    def dismiss(self) -> None:
        self._is_dismissed = True
        if self._begun.locked():
            self._begun.release()

    def _serve(self) -> None:
        while not self._is_dismissed and self._begun.acquire() and not self._is_dismissed:
            self._outcome.append(self._attempt())
            self._finished.release()

    def _attempt(self) -> tuple[Any, BaseException | None]:
        job, self._job = self._job, None
        assert job is not None
        try:
            return job(lambda: not self._is_dismissed), None
        except BaseException as error:
            return None, error


_idle: list[_Worker] = []
os.register_at_fork(after_in_child=_idle.clear)


def run_aside(job: Callable[[IsWanted], T], *, once: bool = False) -> T:
    """Run it and wait. The thread stays for the next job, unless this is needed only `once`."""
    if threading.get_ident() != threading.main_thread().ident:
        return job(lambda: True)
    worker = _idle.pop() if _idle and not once else _Worker()
    try:
        result: T
        result, error = worker.run(job)
    except BaseException:
        worker.dismiss()
        raise
    if once:
        worker.dismiss()
    else:
        _idle.append(worker)
    if error is not None:
        raise error
    return result
