"""A local cluster with a proxy on every link to a node or to etcd."""

from collections.abc import Sequence

from rjcache._chaos.proxy import CLIENTS, Proxy, Route
from rjcache.testing._cluster import Addresses, LocalCluster

ETCD = "etcd"


class ProxiedCluster(LocalCluster):
    """The ends of `proxy`'s links are `CLIENTS`, `ETCD` and the daemons' ids."""

    proxy: Proxy

    def close(self) -> None:
        if self._live is not None and hasattr(self, "proxy"):
            self.proxy.close()
        super().close()

    def _start_all(self) -> None:
        self.proxy = Proxy()
        self._fronts: dict[Addresses, Addresses] = {}
        super()._start_all()

    def _advertise(self, id: str, listening: Addresses) -> Addresses:
        # A node that takes over a departed one's addresses takes over its front too.
        if listening not in self._fronts:
            self._fronts[listening] = self._new_addresses()
        front = self._fronts[listening]
        self.proxy.forward(front.direct, Route(listening.direct, id))
        self.proxy.forward(front.grpc, Route(listening.grpc, id, CLIENTS))
        return front

    def _etcd_endpoints_for(self, id: str) -> Sequence[str]:
        routes = {self._ports.reserve(): Route(at, ETCD, id) for at in self._etcd_endpoints()}
        for front, route in routes.items():
            self.proxy.forward(front, route)
        return list(routes)
