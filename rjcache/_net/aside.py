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


def held_lock() -> _thread.LockType:
    """To wait on. Unlike `threading`'s classes, it has no Python of its own to interrupt."""
    lock = _thread.allocate_lock()
    lock.acquire()
    return lock


class _Worker:
    def __init__(self, *, once: bool = False) -> None:
        self._once = once
        self._jobs: list[Callable[[IsWanted], Any]] = []
        self._outcome: list[tuple[Any, BaseException | None]] = []
        self._has_thread = self._is_dismissed = False
        self._begun, self._finished = held_lock(), held_lock()
        # It stays so if its caller is interrupted.
        self.is_busy = False

    def run(self, job: Callable[[IsWanted], T]) -> T:
        result: T
        try:
            self.is_busy = True
            self._jobs.append(job)
            self._begun.release()
            if not self._has_thread:
                self._has_thread = True
                _thread.start_new_thread(self._serve, ())
            self._finished.acquire()
        except BaseException:
            self.dismiss()
            raise
        result, error = self._outcome.pop()
        self.is_busy = self._is_dismissed
        if error is not None:
            raise error
        return result

    def dismiss(self) -> None:
        self.is_busy = self._is_dismissed = True
        if self._begun.locked():
            self._begun.release()

    def _serve(self) -> None:
        while self._begun.acquire() and self._jobs:
            try:
                self._outcome.append((self._jobs.pop()(lambda: not self._is_dismissed), None))
            except BaseException as error:
                self._outcome.append((None, error))
            self._finished.release()
            if self._once or self._is_dismissed:
                return


# At most one, for the main thread.
_kept: list[_Worker] = []
os.register_at_fork(after_in_child=_kept.clear)


def run_aside(job: Callable[[IsWanted], T], *, once: bool = False) -> T:
    """Run it and wait. The thread stays for the next job, unless this is needed only `once`."""
    if threading.get_ident() != threading.main_thread().ident:
        return job(lambda: True)
    if once:
        return _Worker(once=True).run(job)
    if not _kept or _kept[0].is_busy:
        for abandoned in _kept:
            abandoned.dismiss()
        _kept[:] = [_Worker()]
    return _kept[0].run(job)
