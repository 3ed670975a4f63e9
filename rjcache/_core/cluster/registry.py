"""What a cluster keeps in etcd, and the transactions that change it."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from rjcache._core.cluster.etcd import Etcd, EtcdError, Record
from rjcache._core.cluster.ring import Member, Ring, RingId, UnreadableRecord, check_format
from rjcache.v1 import control_pb2 as pb

M = TypeVar("M", bound=Message)


def check_name(what: str, name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,252}", name):
        raise ValueError(f"{what} {name!r} must be letters, digits, dots, dashes and underscores")
    return name


class Paths:
    def __init__(self, cluster: str) -> None:
        root = f"/rjcache/{check_name('the cluster name', cluster)}/"
        self.ring = root + "ring"
        # Everything under `live` is small, so that it can be read often.
        self.live = root + "live/"
        self.lead = self.live + "lead/"
        self.head = self.lead + "head"
        self.leader = self.lead + "leader"
        self.nodes = self.live + "nodes/"


@dataclass(frozen=True)
class Snapshot:
    ring: Ring | None
    leader: pb.Leader | None
    # By node id.
    registrations: Mapping[str, pb.Registration]
    records: Mapping[str, Record]

    def registration_of(self, member: Member) -> pb.Registration | None:
        """None if this incarnation has lost its lease."""
        found = self.registrations.get(member.id)
        return found if found and found.member.incarnation == member.incarnation else None

    def revisions(self, *keys: str) -> dict[str, int]:
        return {key: self.records[key].revision if key in self.records else 0 for key in keys}


class Registry:
    """Each write succeeds only if what it was decided on is still as the snapshot showed it."""

    def __init__(self, etcd: Etcd, cluster: str) -> None:
        self.etcd = etcd
        self._paths = Paths(cluster)
        self._ring: Ring | None = None

    async def read_all(self) -> Snapshot:
        return await self._read(self._paths.live)

    async def read_for(self, node_id: str) -> Snapshot:
        """Without the other nodes' registrations, which a node seldom needs."""
        return await self._read(self._paths.lead, self._paths.nodes + node_id)

    async def watch_all(self, on_change: Callable[[], None]) -> None:
        await self.etcd.watch(self._paths.live, on_change)

    async def watch_lead(self, on_change: Callable[[], None]) -> None:
        await self.etcd.watch(self._paths.lead, on_change)

    async def register(self, seen: Snapshot, registration: pb.Registration, lease: int) -> bool:
        key = self._paths.nodes + registration.member.id
        values = {key: registration.SerializeToString()}
        return await self.etcd.write(values, expect=seen.revisions(key), lease=lease)

    def is_registered(self, seen: Snapshot, node_id: str, lease: int) -> bool:
        return _held_under(seen, self._paths.nodes + node_id, lease)

    async def campaign(self, candidate: pb.Leader, lease: int) -> bool:
        key = self._paths.leader
        values = {key: candidate.SerializeToString()}
        return await self.etcd.write(values, expect={key: 0}, lease=lease)

    def leads(self, seen: Snapshot, lease: int) -> bool:
        return _held_under(seen, self._paths.leader, lease)

    async def publish(self, seen: Snapshot, ring: Ring, removed: Iterable[Member]) -> bool:
        """Fails if the leader or the ring has changed, or a removed member has come back."""
        paths = self._paths
        guards = [paths.leader, paths.head, *(paths.nodes + member.id for member in removed)]
        head = pb.RingId(**ring.id._asdict()).SerializeToString()
        values = {paths.ring: ring.encoded, paths.head: head}
        return await self.etcd.write(values, expect=seen.revisions(*guards))

    async def _read(self, *wanted: str) -> Snapshot:
        paths = self._paths
        records = await self.etcd.read(*wanted)
        if self._ring is None or self._ring.id != self._head(records):
            records = await self.etcd.read(*wanted, paths.ring)
            stored = records.get(paths.ring)
            self._ring = Ring.decode(stored.value) if stored else None
        registrations = {}
        for key, record in records.items():
            if key.startswith(paths.nodes):
                registration = _parse(pb.Registration, key, record)
                check_format(f"the registration {key!r}", registration.format)
                registrations[key.removeprefix(paths.nodes)] = registration
        leading = records.get(paths.leader)
        leader = _parse(pb.Leader, paths.leader, leading) if leading else None
        return Snapshot(self._ring, leader, registrations, records)

    def _head(self, records: Mapping[str, Record]) -> RingId | None:
        if self._paths.head not in records:
            return None
        head = _parse(pb.RingId, self._paths.head, records[self._paths.head])
        return RingId(head.cluster, head.epoch, head.nonce)


# What a daemon outlasts by trying again, changing nothing meanwhile.
REGISTRY_ERRORS = (EtcdError, UnreadableRecord)


def _held_under(seen: Snapshot, key: str, lease: int) -> bool:
    return bool(lease) and key in seen.records and seen.records[key].lease == lease


def _parse(kind: type[M], key: str, record: Record) -> M:
    try:
        return kind.FromString(record.value)
    except DecodeError:
        raise UnreadableRecord(f"{key!r} in etcd is damaged: delete it") from None
