"""How long a caller waits while something else goes on."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor


@contextlib.contextmanager
def timing(call: Callable[[], object], rest: float = 0.005) -> Iterator[list[float]]:
    """How long each call takes, when another thread keeps making it during this block."""
    waits: list[float] = []
    is_over = threading.Event()

    def keep_calling() -> None:
        while not (waits and is_over.wait(rest)):
            start = time.perf_counter()
            call()
            waits.append(time.perf_counter() - start)

    call()
    with ThreadPoolExecutor(1) as pool:
        calling = pool.submit(keep_calling)
        try:
            yield waits
        finally:
            is_over.set()
        calling.result()
