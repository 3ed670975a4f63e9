"""`Client.get` and `put` on the direct transport: one message, with no coroutine in the way.

A coroutine costs time to make and to finish, so those are left for replies that are not bare.
"""

from typing import Any

from rjcache._client.near import PerProcess
from rjcache._client.operations import Operations
from rjcache._client.options import Default, Key, Ttl
from rjcache._core.keys import qualify
from rjcache._core.limits import ABSENT
from rjcache._core.routing.delivery import Try
from rjcache._core.routing.network import Failure, parse_reply
from rjcache._core.routing.plain_messages import STORED, read_found, read_granted
from rjcache._core.routing.router import Router
from rjcache._net.clocks import now, run_blocking
from rjcache._net.direct_blocking import BlockingDirect


class SingleCalls:
    def __init__(self, operations: Operations, router: Router, network: BlockingDirect) -> None:
        self._operations = operations
        self._options = operations.options
        self._reader, self._writer = router.reader, router.writer
        self._network = network

    def get(self, key: Key, default: Any) -> Any:
        options = self._options
        qualified, start = qualify(options.prefix, key), now()
        if (call := self._reader.message_for(qualified, start)) is None:
            return run_blocking(self._operations.get(key, default))
        home, message, wait = call
        reply = self._network.exchange(home.address, message, wait, start)
        if type(reply) is not Failure and (found := read_found(reply)):
            return self._operations.value_of(None if found[1] == ABSENT else found, default)
        tries: list[Try] = [(home, (0,), parse_reply(reply))]
        ends = start + options.timeout
        (got,) = run_blocking(self._reader.finish((qualified,), tries, ends, [None]))
        return self._operations.value_of(got, default)

    def put(self, key: Key, value: Any, ttl: Ttl | Default) -> None:
        options, writer = self._options, self._writer
        qualified, lasts = qualify(options.prefix, key), options.ttl(ttl)
        data, encoding = options.codec.encode(value)
        encodings, start = encoding.to_bytes(), now()
        if (call := writer.message_for(qualified, data, encodings, lasts, start)) is None:
            answer = run_blocking(writer.put(qualified, data, encoding, lasts))
        else:
            home, message = call
            reply = self._network.exchange(home.address, message, options.timeout, start)
            if reply == STORED:
                return
            tries: list[Try] = [(home, (0,), parse_reply(reply))]
            (answer,) = run_blocking(
                writer.finish(
                    (qualified,), (data,), encodings, lasts, tries, start + options.timeout
                )
            )
        self._operations.check(answer, key, qualified, len(data))


class NearSingleCalls(SingleCalls):
    def __init__(
        self, operations: Operations, router: Router, network: BlockingDirect, near: PerProcess
    ) -> None:
        super().__init__(operations, router, network)
        self._near = near

    def get(self, key: Key, default: Any) -> Any:
        """Each call would add a tenth to a hit, so `here` and `value_of` are written out."""
        options, started = self._options, self._near.started
        near = started.cache if started.is_ours() else self._near.here()
        qualified, start = qualify(options.prefix, key), now()
        if found := near.copies.find(qualified, start):
            counters = options.counters
            counters.hits += 1
            counters.near_hits += 1
            return options.codec.decode(*found) if found[1] else found[0]
        if (call := self._reader.message_for(qualified, start)) is None:
            return run_blocking(self._operations.get(key, default))
        home, message, wait = call
        lease = near.leases.get(home.incarnation)
        if lease is None or start >= lease.listened_until:
            if lease is None or start >= lease.next_opening:
                return run_blocking(self._operations.get(key, default))
            return super().get(key, default)

        mark = lease.recalls.mark
        message += lease.fields
        reply = self._network.exchange(home.address, message, wait, start, near.copies.count)
        if type(reply) is not Failure and (granted := read_granted(reply)):
            found, duration, ttl = granted
            lease.extend(start, duration)
            lease.keep(qualified, found, start, ttl, mark)
            return self._operations.value_of(None if found[1] == ABSENT else found, default)
        parsed = parse_reply(reply)
        ends = start + options.timeout
        got = run_blocking(self._reader.finish((qualified,), [(home, (0,), parsed)], ends, [None]))
        lease.take_read(parsed, [qualified], got, start, mark)
        return self._operations.value_of(got[0], default)
