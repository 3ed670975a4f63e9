"""A local cluster with a proxy on every link to a node or to etcd."""

import logging
from collections.abc import Mapping, Sequence

from rjcache import Client
from rjcache._core.cluster.pairing import choose_replicas
from rjcache._core.cluster.ring import Ring, RingId
from rjcache._tools.chaos.proxy import CLIENTS, Proxy, Route
from rjcache._tools.chaos.proxy_process import ProxyProcess
from rjcache.testing._cluster import _CLUSTER, _STATUS_TIMEOUT, Addresses, LocalCluster
from rjcache.testing._etcd import is_healthy, is_leader

log = logging.getLogger("rjcache.chaos")

ETCD = "etcd"
_ETCD_TIMEOUT = 10.0


class ProxiedCluster(LocalCluster):
    """The ends of `proxy`'s links are `CLIENTS`, `ETCD` and the daemons' ids."""

    proxy: Proxy | ProxyProcess

    def close(self) -> None:
        if self._live is not None and hasattr(self, "proxy"):
            self.proxy.close()
        super().close()

    @property
    def lease_ttl(self) -> float:
        return self._lease_ttl

    def redis_addresses(self) -> list[str]:
        """Of the running nodes, frozen or not, oldest first."""
        return [self._redis_front_of[id] for id in self.node_ids]

    def ring(self) -> Ring:
        """As etcd has it."""
        # This loads grpc, which the other commands do without.
        from rjcache._net.etcd import read_ring

        return read_ring(self._etcd_endpoints(), _CLUSTER, _ETCD_TIMEOUT)

    def leader(self) -> str:
        """Waits until a running coordinator leads."""
        return self._leader()

    def add_coordinator(self) -> str:
        return self._start_coordinator()

    def wait_for_leader_after(self, old: str) -> str:
        self._wait(lambda: f"{old} still leads" if self._leader() == old else "")
        return self._leader()

    def start_node(self) -> str:
        """Without waiting for it to join."""
        return self._start_node()

    def etcd_leader(self) -> str:
        """Waits until a running member of etcd leads."""
        leaders: list[str] = []

        def leaderless() -> str:
            running = self._processes.running("etcd-")
            leaders.extend(name for name in running if is_leader(self._etcd[name]))
            return "" if leaders else "no member of etcd leads"

        self._wait(leaderless)
        return leaders[0]

    def restart_etcd(self, member: str) -> None:
        self._start_etcd(member)

    def wait_for_removal(self, node: str) -> None:
        def still_there() -> str:
            ids = [member.id for member in self.ring().members]
            return f"{node} is still in the ring" if node in ids else ""

        self._wait(still_there)

    def wait_for_parting(self, home: str, replica: str) -> None:
        def still_paired() -> str:
            ring = self.ring()
            pairs = zip(ring.owners, ring.replicas, strict=False)
            is_paired = any(b and (a.id, b.id) == (home, replica) for a, b in pairs)
            return f"{replica} still keeps replicas for {home}" if is_paired else ""

        self._wait(still_paired)

    def wait_until_whole(self) -> None:
        """Stable, and not just on the members' word: etcd and a coordinator are at work too."""

        def unhealthy() -> str:
            # etcd is not what is under test, and in production something would restart it.
            for ended in self._etcd.keys() - self._processes.running():
                log.warning("restarting etcd: %s", self._processes.exit_report(ended))
                self.restart_etcd(ended)
            name = next((name for name, each in self._etcd.items() if not is_healthy(each)), "")
            last = self._processes.log(name).read_text().splitlines()[-3:] if name else []
            return name and "\n".join([f"{name} is unhealthy, and its log ends:", *last])

        self._wait(unhealthy)
        self._leader()
        self._wait_stable(self._patience, needs=self.node_ids)
        if self._replicas:
            self._wait_for_final_replicas()

    def _wait_for_final_replicas(self) -> None:
        """A replica that moves starts empty, so the next fault must not meet a move."""
        # Choosing looks at every cell, which at each poll would starve the load's threads.
        is_final: dict[RingId, bool] = {}

        def in_flux() -> str:
            ring = self.ring()
            if ring.id not in is_final:
                chosen = choose_replicas(ring, ring, self._epsilon, may_move=True)
                is_final[ring.id] = chosen == list(ring.replicas)
            if not is_final[ring.id]:
                return "the leader has yet to even out the replicas"
            return self._unsettled(client, self.node_ids, alone=True, epoch=ring.id.epoch)

        with Client(self.url, timeout=_STATUS_TIMEOUT) as client:
            self._wait(in_flux, needs=self.node_ids)

    def _new_proxy(self) -> Proxy | ProxyProcess:
        return Proxy()

    def _start_all(self) -> None:
        self.proxy = self._new_proxy()
        self._fronts: dict[Addresses, Addresses] = {}
        self._redis_fronts: dict[Addresses, str] = {}
        self._redis_front_of: dict[str, str] = {}
        super()._start_all()

    def _start_daemon(self, module: str, id: str, options: Mapping[str, object]) -> None:
        if options.get("redis-listen"):
            # By default a failed read is a nil too, and the checker could believe no nil.
            options = {**options, "redis-failed-reads": "error"}
        super()._start_daemon(module, id, options)

    def _advertise(self, id: str, listening: Addresses) -> Addresses:
        # A node that takes over a departed one's addresses takes over its front too.
        if listening not in self._fronts:
            self._fronts[listening] = self._new_addresses()
            self._redis_fronts[listening] = self._new_redis_address()
        front = self._fronts[listening]
        self.proxy.forward(front.direct, Route(listening.direct, id))
        self.proxy.forward(front.grpc, Route(listening.grpc, id, CLIENTS))
        self._redis_front_of[id] = redis_front = self._redis_fronts[listening]
        self.proxy.forward(redis_front, Route(self._redis_address(id), id, CLIENTS))
        return front

    def _etcd_endpoints_for(self, id: str) -> Sequence[str]:
        routes = {self._ports.reserve(): Route(at, ETCD, id) for at in self._etcd_endpoints()}
        for front, route in routes.items():
            self.proxy.forward(front, route)
        return list(routes)


class ClusterForLoad(ProxiedCluster):
    """Its links keep their pace, however busy this process is."""

    def _new_proxy(self) -> ProxyProcess:
        return ProxyProcess()
