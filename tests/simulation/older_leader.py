"""A coordinator of a release before replicas, which drops the fields that it does not know."""

from rjcache._core.cluster.registry import Paths
from rjcache.v1 import control_pb2 as pb
from tests.simulation.etcd import EtcdClient

_PATHS = Paths("simulated")


class OlderEtcdClient(EtcdClient):
    async def read(self, *paths):
        records = await super().read(*paths)
        return {key: _as_understood(key, record) for key, record in records.items()}


def _as_understood(key, record):
    if key == _PATHS.ring:
        message = pb.Ring.FromString(record.value)
        message.ClearField("replicas")
        message.ClearField("is_uneven")
        members = [*message.members, *message.departed]
    elif key.startswith(_PATHS.nodes):
        message = pb.Registration.FromString(record.value)
        message.ClearField("unreachable")
        members = [message.member]
    else:
        return record
    for member in members:
        member.ClearField("zone")
    return record._replace(value=message.SerializeToString())
