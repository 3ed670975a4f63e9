"""Callers that run at once."""

import threading
from concurrent.futures import ThreadPoolExecutor

_THREADS_A_CLIENT = 2


def share_out(calls, clients, call):
    """Make so many calls of `call(client)`, on threads that start together. Gives the results."""
    by_thread = clients * _THREADS_A_CLIENT
    start = threading.Barrier(len(by_thread))

    def work(number, client):
        start.wait(30)
        return [call(client) for _ in range(number, calls, len(by_thread))]

    with ThreadPoolExecutor(len(by_thread)) as pool:
        shares = pool.map(work, range(len(by_thread)), by_thread)
        return [result for share in shares for result in share]
