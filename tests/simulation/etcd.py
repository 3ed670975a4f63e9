"""etcd as the `Etcd` protocol describes it: revisions, leases, transactions and lossy watches."""

from rjcache._core.cluster.etcd import EtcdError, Record
from tests.simulation.kernel import Future, Process

_FAILED = object()


class EtcdServer:
    def __init__(self, wires, on_write):
        self.wires = wires
        self.process = Process(wires.kernel, "etcd")
        self.records = {}
        # By id: the TTL, and when it runs out.
        self._leases = {}
        self._revision = 0
        self._on_write = on_write
        self.watchers = {}
        self.process.spawn(self._keep_expiring())

    def backup(self):
        return dict(self.records), dict(self._leases), self._revision

    def restore(self, backup=({}, {}, 0)):
        self.records, self._leases, self._revision = dict(backup[0]), dict(backup[1]), backup[2]
        self.extend_leases()

    def extend_leases(self):
        """As a newly elected etcd leader does."""
        for lease in self._leases:
            self.renew(lease)

    def grant(self, ttl):
        lease = self.process.random_id()
        self._leases[lease] = (ttl, self.process.now() + ttl)
        return lease

    def renew(self, lease):
        if lease in self._leases:
            ttl = self._leases[lease][0]
            self._leases[lease] = (ttl, self.process.now() + ttl)
        return lease in self._leases

    def revoke(self, lease):
        self._leases.pop(lease, None)
        for key in [key for key, record in self.records.items() if record.lease == lease]:
            del self.records[key]
            self._changed(key)

    def read(self, paths):
        prefixes = tuple(path for path in paths if path.endswith("/"))
        return {k: v for k, v in self.records.items() if k in paths or k.startswith(prefixes)}

    def write(self, values, expect, lease):
        for key, revision in expect.items():
            if (self.records[key].revision if key in self.records else 0) != revision:
                return False
        if lease and lease not in self._leases:
            return _FAILED
        self._revision += 1
        for key, value in values.items():
            self.records[key] = Record(value, self._revision, lease)
            self._changed(key)
            self._on_write(key, value)
        return True

    def _changed(self, key):
        for process, (prefix, on_change) in self.watchers.items():
            if process.is_alive and key.startswith(prefix):
                self.wires.send(self.process, process, on_change)

    async def _keep_expiring(self):
        while True:
            await self.process.sleep(0.2)
            now = self.process.now()
            for lease in [lease for lease, (_, ends) in self._leases.items() if ends <= now]:
                self.revoke(lease)


class EtcdClient:
    def __init__(self, server, process, timeout):
        self._server = server
        self._process = process
        self._timeout = timeout

    async def grant(self, ttl):
        return await self._call(self._server.grant, ttl)

    async def renew(self, lease):
        return await self._call(self._server.renew, lease)

    async def revoke(self, lease):
        await self._call(self._server.revoke, lease)

    async def read(self, *paths):
        return await self._call(self._server.read, paths)

    async def write(self, values, *, expect, lease=0):
        return await self._call(self._server.write, values, expect, lease)

    async def watch(self, prefix, on_change):
        self._server.watchers[self._process] = (prefix, on_change)
        on_change()
        await Future()

    async def _call(self, method, *arguments):
        wires, here, there = self._server.wires, self._process, self._server.process
        answer = here.timer(self._timeout, Future(), _FAILED)
        wires.send(here, there, lambda: wires.send(there, here, answer.set, method(*arguments)))
        if await answer is _FAILED:
            raise EtcdError("no answer")
        return answer.result
