"""The ring: who owns each cell, since when, and who had it before."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from google.protobuf.message import DecodeError

from rjcache._core.cluster.dealing import deal, deal_unowned
from rjcache._core.cluster.placement import home_cell, home_cells
from rjcache._core.lazy import lazy
from rjcache._errors import CacheError
from rjcache.v1 import control_pb2 as pb

FORMAT = 1
DEFAULT_CELLS = 16_384
# An encoded ring has to fit in one etcd request, which is 1.5 MiB by default.
MAX_CELLS = 131_072


class UnreadableRecord(CacheError):
    """A ring or a registration is damaged, or comes from a newer release."""


def check_format(what: str, found: int) -> None:
    if found > FORMAT:
        raise UnreadableRecord(
            f"{what} has format {found}, and this release reads up to {FORMAT}: upgrade rjcache"
        )


# Compared by identity, which keeps grouping keys by member cheap. Across rings, use `incarnation`.
@dataclass(frozen=True, slots=True, eq=False)
class Member:
    id: str
    incarnation: int
    address: str
    grpc_address: str
    weight: int = 1
    draining: bool = False
    max_value: int = 0
    lease_ttl: float = 0.0
    joined: int = 0
    # Includes features that this release does not know, so that a leader passes them on.
    features: Sequence[int] = ()
    zone: str = ""

    @property
    def takes_replicas(self) -> bool:
        return pb.FEATURE_REPLICAS in self.features and not self.draining

    @classmethod
    def from_message(cls, message: pb.Member) -> Self:
        fields = {name: getattr(message, name) for name in cls.__slots__}
        return cls(**{**fields, "features": tuple(message.features)})

    def to_message(self) -> pb.Member:
        return pb.Member(**{name: getattr(self, name) for name in self.__slots__})


class RingId(NamedTuple):
    cluster: int
    epoch: int
    nonce: int


@dataclass(frozen=True, eq=False)
class Ring:
    """A decoded `Ring` message. control.proto explains the fields."""

    id: RingId
    members: Sequence[Member]
    owners: Sequence[Member]
    since: Sequence[int]
    donors: Sequence[Member | None]
    parent: int = 0
    departed: Sequence[Member] = ()
    quarantine: float = 0.0
    replicas: Sequence[Member | None] = ()
    is_uneven: bool = False

    def cell_of(self, key: bytes) -> int:
        return home_cell(key, self.cells)

    def home(self, key: bytes) -> Member:
        return self.owners[home_cell(key, self.cells)]

    def homes(self, keys: Sequence[bytes]) -> Iterator[Member]:
        return map(self.owners.__getitem__, home_cells(keys, self.cells))

    def replica_of(self, key: bytes) -> Member | None:
        return self.replicas[home_cell(key, self.cells)] if self.replicas else None

    @lazy
    def has_replicas(self) -> bool:
        """Whether they are turned on. Some cells, or all, may have none even so."""
        return bool(self.replicas)

    @lazy
    def replicated(self) -> set[Member]:
        """The members that are home to a cell with a replica."""
        return {home for home, replica in zip(self.owners, self.replicas, strict=False) if replica}

    @lazy
    def cells(self) -> int:
        return len(self.owners)

    @lazy
    def by_incarnation(self) -> dict[int, Member]:
        return {member.incarnation: member for member in self.members}

    @lazy
    def gainers(self) -> set[Member]:
        """The members that got cells in this epoch."""
        cells = zip(self.owners, self.since, strict=True)
        return {owner for owner, since in cells if since == self.id.epoch}

    @lazy
    def lease_ttl(self) -> float:
        return max(member.lease_ttl for member in self.members)

    @lazy
    def least_max_value(self) -> int:
        return min(member.max_value for member in self.members)

    def follows(self, known: RingId) -> bool:
        """Whether this is the very next ring after one that is known."""
        return self.id[:2] == (known.cluster, known.epoch + 1) and self.parent == known.nonce

    def contradicts(self, known: RingId) -> bool:
        """Whether finding this ring in etcd after `known` shows that etcd was restored."""
        if self.id.cluster != known.cluster or self.id == known:
            return False
        return self.id.epoch <= known.epoch + 1 and not self.follows(known)

    @classmethod
    def first(
        cls, cluster: int, members: Sequence[Member], cells: int, quarantine: float = 0.0
    ) -> "Ring":
        joined = [replace(member, joined=1) for member in members]
        owners = _deal(deal, [None] * cells, joined)
        identity = RingId(cluster, 1, cluster)
        return cls(identity, joined, owners, [1] * cells, [None] * cells, quarantine=quarantine)

    def successor(self, members: Sequence[Member], nonce: int) -> "Ring":
        """The next ring, with these members. A new incarnation is a new owner of its id's cells."""
        staying = self._staying(members)
        owners = _deal(deal, [owner.id for owner in self.owners], list(staying.values()))
        donors = [staying.get(owner.incarnation) for owner in self.owners]
        return self._next(staying, owners, donors, nonce)

    def promotion(self, members: Sequence[Member], nonce: int) -> "Ring":
        """The next ring, in which each cell that has lost its owner goes to its replica.

        No other cell moves. When a whole zone fails, its members lapse one by one, and a cell that
        was dealt to one of those would lose its entries.
        """
        staying = self._staying(members)
        heirs = [
            staying.get(owner.incarnation) or (replica and staying.get(replica.incarnation))
            for owner, replica in zip(self.owners, self.replicas, strict=True)
        ]
        ids = [heir.id if heir else None for heir in heirs]
        return self._next(staying, _deal(deal_unowned, ids, list(staying.values())), heirs, nonce)

    def _staying(self, members: Sequence[Member]) -> dict[int, Member]:
        """By incarnation, as the next ring will have them."""
        epoch = self.id.epoch + 1
        joined = {member.incarnation: member.joined for member in self.members}
        return {
            member.incarnation: replace(member, joined=joined.get(member.incarnation, epoch))
            for member in members
        }

    def _next(
        self,
        staying: dict[int, Member],
        owners: Sequence[Member],
        sources: Sequence[Member | None],
        nonce: int,
    ) -> "Ring":
        """`sources` says by cell who has its entries, and so is its donor if it moves."""
        epoch, since = self.id.epoch + 1, list(self.since)
        donors: list[Member | None] = [None] * len(owners)
        for cell, (old, new) in enumerate(zip(self.owners, owners, strict=True)):
            if old.incarnation != new.incarnation:
                since[cell], donors[cell] = epoch, sources[cell]
        assert not any(owner.draining for owner in set(owners)), "a draining member has a cell"
        departed = [member for member in self.members if member.incarnation not in staying]
        identity = RingId(self.id.cluster, epoch, nonce)
        return Ring(identity, [*staying.values()], owners, since, donors, self.id.nonce, departed)

    @lazy
    def encoded(self) -> bytes:
        index = {member: position for position, member in enumerate(self.members)}
        return pb.Ring(
            format=FORMAT,
            id=pb.RingId(**self.id._asdict()),
            parent=self.parent,
            members=[member.to_message() for member in self.members],
            owners=[index[owner] for owner in self.owners],
            since=self.since,
            donors=[index[donor] + 1 if donor else 0 for donor in self.donors],
            departed=[member.to_message() for member in self.departed],
            quarantine=self.quarantine,
            replicas=[index[replica] + 1 if replica else 0 for replica in self.replicas],
            is_uneven=self.is_uneven,
        ).SerializeToString()

    @classmethod
    def decode(cls, data: bytes) -> "Ring":
        try:
            message = pb.Ring.FromString(data)
        except DecodeError:
            raise UnreadableRecord("the ring is damaged: it is not a Ring message") from None
        check_format("the ring", message.format)
        members = [Member.from_message(member) for member in message.members]
        owners, since, donors = message.owners[:], message.since[:], message.donors[:]
        if not (message.format and message.id.cluster and message.id.epoch):
            raise UnreadableRecord("the ring is damaged: it has no format, cluster or epoch")
        replicas = message.replicas[:]
        cells = len(replicas or owners)
        if not 0 < cells == len(owners) == len(since) == len(donors) <= MAX_CELLS:
            raise UnreadableRecord("the ring is damaged: its tables of cells do not agree")
        if max(owners) >= len(members) or max(donors + replicas) > len(members):
            raise UnreadableRecord("the ring is damaged: a cell names a member that it lacks")
        ids, incarnations = {m.id for m in members}, {m.incarnation for m in members}
        if not len(ids) == len(incarnations) == len(members):
            raise UnreadableRecord("the ring is damaged: it has a member twice")
        member_at = [None, *members]
        ring = cls(
            RingId(message.id.cluster, message.id.epoch, message.id.nonce),
            members,
            [members[owner] for owner in owners],
            since,
            [member_at[donor] for donor in donors],
            message.parent,
            [Member.from_message(member) for member in message.departed],
            message.quarantine,
            [member_at[replica] for replica in replicas],
            message.is_uneven,
        )
        # Nodes relay rings to routers, and must not drop the fields that a newer leader wrote.
        vars(ring)["encoded"] = data
        return ring


def _deal(
    dealer: Callable[[Sequence[str | None], Mapping[str, int]], list[str]],
    owners: Sequence[str | None],
    members: Sequence[Member],
) -> list[Member]:
    by_id = {member.id: member for member in members}
    weights = {member.id: member.weight for member in members if not member.draining}
    return [by_id[owner] for owner in dealer(owners, weights)]
