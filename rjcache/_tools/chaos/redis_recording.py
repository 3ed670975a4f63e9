"""Sending Redis pipelines, and timing them for the ledger."""

import time

from rjcache._tools.chaos.recording import History
from rjcache._tools.chaos.redis_client import RedisClient
from rjcache._tools.chaos.redis_ledger import RedisLedger
from rjcache._tools.chaos.redis_requests import Request, lines_of


class RedisRecorder:
    """A request that fails is noted, and does not raise."""

    def __init__(
        self, history: History, name: str, client: RedisClient, *, judges_nils: bool = True
    ) -> None:
        self._client = client
        self._ledger = RedisLedger(history, name, judges_nils=judges_nils)

    def send(self, *requests: Request) -> bool:
        """In one pipeline. Whether each got a reply."""
        if not self._client.connect():
            self._ledger.note_unsent(requests, "no node answers a PING")
            return False
        replies, arrivals, silence = [], [], ""
        start = time.monotonic()
        try:
            for reply in self._client.exchange(lines_of(requests)):
                replies.append(reply)
                arrivals.append(time.monotonic())
        except OSError as error:
            silence = f"no reply: {error}"
        end = time.monotonic()
        self._ledger.note(requests, replies, start, end, arrivals=arrivals, silence=silence)
        return not silence
