"""A cluster whose metrics, health and logs can be read as an operator's tools read them."""

import http.client
import json

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub
from prometheus_client.parser import text_string_to_metric_families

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

    def fetch(self, id, path):
        connection = http.client.HTTPConnection(self._http[id], timeout=10)
        try:
            connection.request("GET", path)
            reply = connection.getresponse()
            return reply.status, reply.read().decode()
        finally:
            connection.close()

    def families(self, id):
        return list(text_string_to_metric_families(self.fetch(id, "/metrics")[1]))

    def metrics(self, id):
        prefix = "rjcache_node_" if id.startswith("node") else "rjcache_coordinator_"
        samples = (sample for family in self.families(id) for sample in family.samples)
        return {sample.name.removeprefix(prefix): sample.value for sample in samples}

    def wait_for(self, id, **expected):
        wait_until(lambda: expected.items() <= self.metrics(id).items(), 30, f"{expected} on {id}")

    def health(self, id):
        with grpc.insecure_channel(self.grpc_addresses[id]) as channel:
            answer = HealthStub(channel).Check(HealthCheckRequest(), timeout=10)
        return self.fetch(id, "/healthz")[0], self.fetch(id, "/readyz")[0], answer.status

    def messages(self, id):
        lines = self.log(id).splitlines()
        return [json.loads(line)["message"] for line in lines]
