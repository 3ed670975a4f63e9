"""A network that delays, reorders, drops and partitions."""

import collections
import copy

from rjcache import Unavailable
from rjcache._core.routing.network import Failure
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.state.calls import NoAnswer
from tests.simulation.kernel import Future

_TIMED_OUT = Failure("timed out", maybe_applied=True)
BROKEN = Failure("the connection broke", maybe_applied=True)
_REFUSED = Failure("connection refused", maybe_applied=False)


class Wires:
    def __init__(self, kernel):
        self.kernel = kernel
        self.loss = 0.0
        self.stragglers = 0.0
        # Up to how long a donor's reply takes. A small hand-off is otherwise over at once.
        self.donor_delay = 0.0
        # Each is a pair of sets of names: nothing gets from the first to the second.
        self.cuts = []
        # Each is shown every message, and may keep it back.
        self.holds = []
        # By address: a process, and the daemon in it.
        self.listeners = {}
        # By the caller's name and the incarnation called: when it was last answered, and when it
        # first asked after that.
        self.answered, self.unanswered_since = {}, {}
        # The requests of several keys, by their op and whether some key was there twice.
        self.batches = collections.Counter()
        self.replication = collections.Counter()
        # The names of the callers that, as a release before replicas, never set `takes_doubt`.
        self.older_callers = set()

    def is_cut(self, source, target):
        return any(source in senders and target in receivers for senders, receivers in self.cuts)

    def send(self, source, target, action, *arguments, asks=None, answers=None):
        """For the holds, a request says what it `asks` for, and a reply what it `answers`."""
        rng = self.kernel.rng
        if (self.cuts and self.is_cut(source.name, target.name)) or rng.random() < self.loss:
            return
        for hold in self.holds:
            if hold.catch(source, target, asks, answers, action, arguments):
                return
        delay = 0.0002 + rng.random() ** 3 * 0.01
        if rng.random() < self.stragglers:
            delay = rng.choice([0.05, 0.3, 3.0]) * rng.random()
        self.kernel.after(delay, target, action, *arguments)


class Socket:
    """One process's `Network` and `Reporter`."""

    def __init__(self, wires, process):
        self._wires = wires
        self._process = process

    async def call(self, member, request):
        return await self._send(member, request)

    async def call_all(self, calls):
        return [await reply for reply in [self._send(*call) for call in calls]]

    async def report(self, address, load):
        target, coordinator = self._wires.listeners[address]
        answer = self._process.timer(1.0, Future())

        def send_back(allowance):
            allowance = copy.copy(allowance)
            self._wires.send(target, self._process, answer.set, allowance)

        def arrive():
            target.spawn(coordinator.report(load), then=send_back)

        self._wires.send(self._process, target, arrive, asks="report")
        if (allowance := await answer) is None:
            raise Unavailable("timed out")
        return allowance

    def _send(self, member, request):
        wires, source, data = self._wires, self._process, request.SerializeToString()
        if source.name in wires.older_callers:
            data = _as_an_older_caller_sends(data)
        target, node = wires.listeners[member.address]
        answer = source.timer(request.timeout, Future(), _TIMED_OUT)
        link = source.name, member.incarnation
        wires.unanswered_since.setdefault(link, wires.kernel.time)
        if not target.is_alive:
            wires.send(target, source, answer.set, _REFUSED)
            return answer

        def receive(reply):
            if not (answer.is_set or reply is BROKEN or reply.status == pb.STATUS_MISDIRECTED):
                wires.answered[link] = wires.kernel.time
                wires.unanswered_since.pop(link, None)
            if request.op == pb.OP_REPLICATE and reply is not BROKEN:
                wires.replication["lacking_bases"] += len(reply.keys)
            answer.set(reply)

        def send_back(reply):
            if any(result.outcome == pb.OUTCOME_IN_DOUBT for result in reply.results):
                assert pb.Request.FromString(data).takes_doubt, "its caller would send it again"
            if wires.donor_delay and request.op in (pb.OP_SCAN, pb.OP_FETCH):
                delay = wires.kernel.rng.random() * wires.donor_delay
                wires.kernel.after(delay, target, wires.send, target, source, receive, reply)
            else:
                wires.send(target, source, receive, reply, answers=request.op)

        def send_encoded(encoded):
            send_back(pb.Reply.FromString(encoded))

        def arrive():
            parsed = pb.Request.FromString(data)
            if len(parsed.keys) > 1:
                wires.batches[parsed.op, len(set(parsed.keys)) < len(parsed.keys)] += 1
            if parsed.op == pb.OP_REPLICATE:
                wires.replication["patches"] += sum(bool(p.base) for p in parsed.changes.patches)
            if encoded := node.fast_path.answer(data, None, send_encoded):
                send_encoded(encoded)
            elif encoded is not None:
                wires.replication["held_by_fast_path"] += 1
            elif isinstance(reply := node.handler.handle(parsed), pb.Reply):
                send_back(reply)
            else:
                target.spawn(reply, then=send_back, unless=NoAnswer)

        wires.send(source, target, arrive, asks=request.op)
        return answer


def _as_an_older_caller_sends(data):
    request = pb.Request.FromString(data)
    if not request.takes_doubt:
        return data
    request.takes_doubt = False
    return request.SerializeToString()
