"""A cluster whose metrics, health and logs can be read as an operator's tools read them."""

import json

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from tests.support import wait_until
from tests.support.clusters import Cluster

NODE, COORDINATOR = "node-0", "coordinator-0"
MAX_ITEMS = 100
READY = (200, 200, HealthCheckResponse.SERVING)
NOT_READY = (200, 503, HealthCheckResponse.NOT_SERVING)


class Watched(Cluster):
    def __init__(self, nodes=1):
        super().__init__(nodes, max_items=MAX_ITEMS, lease_ttl=4)
        self.grpc_addresses = {}

    def _start_daemon(self, module, id, options):
        self.grpc_addresses[id] = options.get("grpc-listen", options["listen"])
        super()._start_daemon(module, id, {**options, "log-format": "json"})

    def start_with(self, module, options):
        """Start a daemon whose options are good but for these, and give its id."""
        id = f"{module.removeprefix('rjcache_')}_{len(self.grpc_addresses)}"
        ports = ("listen", "grpc-listen") if module == "rjcache_node" else ("listen",)
        self._start_daemon(module, id, {port: self.free_address() for port in ports} | options)
        return id

    def wait_for(self, id, **expected):
        wait_until(lambda: expected.items() <= self.metrics(id).items(), 30, f"{expected} on {id}")

    def health(self, id):
        with grpc.insecure_channel(self.grpc_addresses[id]) as channel:
            answer = HealthStub(channel).Check(HealthCheckRequest(), timeout=10)
        return self.fetch(id, "/healthz")[0], self.fetch(id, "/readyz")[0], answer.status

    def messages(self, id):
        lines = self.log(id).splitlines()
        return [json.loads(line)["message"] for line in lines]
