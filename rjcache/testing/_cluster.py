"""`LocalCluster`: etcd, coordinators and nodes as real processes on loopback."""

import itertools
import math
import signal
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Self

from rjcache import Client
from rjcache._core.sizes import parse_size
from rjcache._core.stores import StoreKind
from rjcache._errors import CacheError, Unavailable
from rjcache._messages import Message, Term
from rjcache.testing._etcd import EtcdMember, etcd_command, find_etcd, is_healthy
from rjcache.testing._ports import Ports
from rjcache.testing._processes import Processes
from rjcache.testing._readiness import unreplicated, unsettled

_CLUSTER = "default"
_POLL_INTERVAL = 0.03
_STATUS_TIMEOUT = 0.5
# Seconds, on top of the leases that a step may have to wait out.
_PATIENCE = 60.0

# Says what is still missing, or "" once nothing is.
Obstacle = Callable[[], str]


class Addresses(NamedTuple):
    direct: str
    grpc: str


class LocalCluster:
    """A cluster that is ready on entry, and leaves no process or file behind.

    `max_memory` and `max_items` are each node's limits, and `store` is its `--store`.
    `replicas` is the coordinators' `--replicas`.
    """

    # For the daemons that start from now on. Another environment's runs another release.
    _python = sys.executable
    # The nodes' --max-value, if not their default.
    _max_value: int | None = None
    # Node n gets zone n of these, going round. With none, all are in the host's.
    _zones: Sequence[str] = ()

    def __init__(
        self,
        nodes: int = 3,
        *,
        max_memory: str | int = "256MiB",
        max_items: int | None = None,
        epsilon: float = 0.25,
        lease_ttl: float = 5.0,
        etcd_members: int = 1,
        coordinators: int = 1,
        store: str = "auto",
        replicas: int = 0,
    ) -> None:
        self._node_count = _at_least_one("nodes", nodes)
        self._etcd_count = _at_least_one("etcd_members", etcd_members)
        self._coordinator_count = _at_least_one("coordinators", coordinators)
        self._max_memory = _at_least_one(Term.MAX_MEMORY, parse_size(str(max_memory)))
        self._max_items = None if max_items is None else _at_least_one("max_items", max_items)
        if not 0 <= epsilon < math.inf:
            raise ValueError(Message(Term.EPSILON, f" must be 0 or more, not {epsilon}"))
        if not 2 <= lease_ttl < math.inf:
            raise ValueError(
                Message(Term.LEASE_TTL, f" must be at least 2, etcd's shortest, not {lease_ttl}")
            )
        if store not in list(StoreKind):
            raise ValueError(f"store must be one of {', '.join(StoreKind)}, not {store!r}")
        if replicas not in (0, 1):
            raise ValueError(f"replicas must be 0 or 1, not {replicas}")
        self._replicas = int(replicas)
        self._store = store
        self._epsilon = epsilon
        self._lease_ttl = lease_ttl
        self._patience = _PATIENCE + 3 * lease_ttl
        self._live: Processes | None = None
        self._starting_node = threading.Lock()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(self) -> Self:
        """Start everything and wait until it serves. A `with` block does this itself."""
        if self._live is not None:
            raise CacheError("this local cluster is already running")
        self._etcd_binary = find_etcd()
        self._ports = Ports()
        self._live = Processes()
        self._release = weakref.finalize(self, _release, self._live, self._ports)
        try:
            self._start_all()
        except BaseException:
            self.close()
            raise
        return self

    def close(self) -> None:
        """Kill every process and remove every file."""
        if self._live is not None:
            self._live = None
            self._release()

    @property
    def url(self) -> str:
        return self._url_of(self._seeds())

    @property
    def grpc_url(self) -> str:
        return "rjcache+grpc://" + ",".join(self._advertised[id].grpc for id in self._seeds())

    @property
    def redis_url(self) -> str:
        """One node's, since a Redis client takes one address. It serves every key."""
        return f"redis://{self._redis_address((self._awake_nodes() or self._seeds())[0])}"

    @property
    def etcd_url(self) -> str:
        self._require_running()
        return f"etcd://{','.join(self._etcd_endpoints())}/{_CLUSTER}"

    @property
    def node_ids(self) -> list[str]:
        """The running nodes, frozen or not, oldest first."""
        return self._processes.running("node-")

    @property
    def folder(self) -> Path:
        """Holds each process's `ID.log` until the cluster closes."""
        return self._processes.folder

    def add_node(self) -> str:
        """Start a node, and return its id once it serves."""
        id = self._start_node()
        with Client(self._url_of([id]), timeout=_STATUS_TIMEOUT) as client:
            self._wait(lambda: self._unsettled(client, [id], alone=False), needs=[id])
        return id

    def drain(self, id: str) -> None:
        """Send SIGTERM, and wait for the exit."""
        names = self._resolve(id)
        self._send(names, signal.SIGTERM)
        self._send(names, signal.SIGCONT)
        self._wait_for_exit(names)
        codes = self._processes.exit_codes()
        for name in names:
            # etcd ends by raising the signal again.
            if codes[name] not in (0, -signal.SIGTERM):
                raise CacheError(self._processes.exit_report(name))

    def kill(self, id: str) -> None:
        """Send SIGKILL, and wait for the exit."""
        names = self._resolve(id)
        self._send(names, signal.SIGKILL)
        self._wait_for_exit(names)

    def freeze(self, id: str) -> None:
        """Send SIGSTOP."""
        self._send(self._resolve(id), signal.SIGSTOP)

    def thaw(self, id: str) -> None:
        """Send SIGCONT. "coordinator" is any that is frozen, since it may no longer lead."""
        names = self._processes.running("coordinator-") if id == "coordinator" else None
        self._send(names or self._resolve(id), signal.SIGCONT)

    def pid(self, id: str) -> int:
        names = self._resolve(id)
        if len(names) > 1:
            raise ValueError(f"{id!r} is several processes: name one of {', '.join(names)}")
        return self._processes.pids[names[0]]

    def wait_stable(self, timeout: float = 30) -> None:
        """Wait until the ring is the running, unfrozen nodes and no hand-off is under way.

        With replicas, that includes every entry having one.
        """
        self._wait_stable(timeout)

    # A subclass can choose ports, or put proxies in the way, by overriding the next five methods.

    def _new_addresses(self) -> Addresses:
        """Where a node listens, when no departed node has left addresses to reuse."""
        return Addresses(self._ports.reserve(), self._ports.reserve())

    def _new_http_address(self, id: str) -> str:
        """Where this node or coordinator serves metrics and health."""
        return self._ports.reserve()

    def _new_redis_address(self) -> str:
        return self._ports.reserve()

    def _advertise(self, id: str, listening: Addresses) -> Addresses:
        """Where clients and other nodes are to reach this node."""
        return listening

    def _etcd_endpoints_for(self, id: str) -> Sequence[str]:
        """Where this node or coordinator is to reach etcd."""
        return self._etcd_endpoints()

    def _start_all(self) -> None:
        self._listening: dict[str, Addresses] = {}
        self._http: dict[str, str] = {}
        # By direct address, so that a node which takes one over takes the other too.
        self._redis: dict[str, str] = {}
        self._advertised: dict[str, Addresses] = {}
        self._node_numbers = itertools.count()
        self._coordinators: list[str] = []
        # Each coordinator's --replicas, or None for another release.
        self._replicas_of: dict[str, int | None] = {}
        self._etcd = {
            name: EtcdMember(name, self._ports.reserve(), self._ports.reserve())
            for name in (f"etcd-{number}" for number in range(self._etcd_count))
        }
        self._start_etcd(*self._etcd)
        for _ in range(self._coordinator_count):
            self._start_coordinator()
        for _ in range(self._node_count):
            self._start_node()
        self._wait_stable(self._patience + self._node_count, needs=list(self._processes.pids))

    def _start_etcd(self, *names: str) -> None:
        """Start these members, or restart them on their old data, and wait for a quorum."""
        members = list(self._etcd.values())
        for name in names:
            command = etcd_command(self._etcd_binary, self._etcd[name], members, self.folder)
            self._processes.spawn(name, command)

        def unhealthy() -> str:
            waiting = (name for name in names if not is_healthy(self._etcd[name]))
            return next((f"{name} is not healthy" for name in waiting), "")

        self._wait(unhealthy, needs=names)

    def _start_coordinator(self) -> str:
        id = f"coordinator-{len(self._coordinators)}"
        self._coordinators.append(id)
        self._replicas_of[id] = self._replicas if self._is_this_release else None
        options = {
            "listen": self._ports.reserve(),
            "epsilon": self._epsilon,
            "replicas": self._replicas_of[id] or None,
        }
        self._start_daemon("rjcache_coordinator", id, options)
        return id

    def _restart_coordinators(self, *, replicas: int) -> None:
        """Replace each by one with this `--replicas`. `wait_stable` waits for the effect."""
        self._replicas = replicas
        for old in self._processes.running("coordinator-"):
            self._start_coordinator()
            self.drain(old)

    def _start_node(self) -> str:
        """Start a node without waiting for it."""
        with self._starting_node:
            running = self.node_ids
            number = next(self._node_numbers)
            id = f"node-{number}"
            # A departed node's addresses keep old URLs good through a rolling restart.
            departed = next((old for old in self._listening if old not in running), None)
            listening = self._listening.pop(departed) if departed else self._new_addresses()
            self._listening[id] = listening
            if listening.direct not in self._redis:
                self._redis[listening.direct] = self._new_redis_address()
            redis = self._redis_address(id) if self._is_this_release else None
            has_zone = self._zones and self._is_this_release
            self._advertised[id] = advertised = self._advertise(id, listening)
            options = {
                "listen": listening.direct,
                "grpc-listen": listening.grpc,
                "redis-listen": redis,
                "advertise": advertised.direct,
                "grpc-advertise": advertised.grpc,
                "max-memory": self._max_memory,
                "max-items": self._max_items,
                "max-value": self._max_value,
                "store": None if self._store == StoreKind.AUTO else self._store,
                "zone": self._zones[number % len(self._zones)] if has_zone else None,
            }
            self._start_daemon("rjcache_node", id, options)
        return id

    def _start_daemon(self, module: str, id: str, options: Mapping[str, object]) -> None:
        self._http[id] = self._new_http_address(id)
        options = {
            "http-listen": self._http[id],
            "etcd": ",".join(self._etcd_endpoints_for(id)),
            "cluster": _CLUSTER,
            "id": id,
            "lease-ttl": f"{self._lease_ttl:g}",
            **options,
        }
        flags = [f"--{name}={value}" for name, value in options.items() if value is not None]
        # -P keeps files in the caller's folder from shadowing modules.
        self._processes.spawn(id, [self._python, "-P", "-m", module, *flags])

    @property
    def _is_this_release(self) -> bool:
        """Another may lack the newer flags."""
        return self._python == sys.executable

    @property
    def _processes(self) -> Processes:
        return self._require_running()

    def _require_running(self) -> Processes:
        if self._live is None:
            raise CacheError("this local cluster is not running: use it in a `with` block")
        return self._live

    def _etcd_endpoints(self) -> list[str]:
        return [member.address for member in self._etcd.values()]

    def _redis_address(self, id: str) -> str:
        return self._redis[self._listening[id].direct]

    def _seeds(self) -> list[str]:
        return self.node_ids or list(self._listening)

    def _url_of(self, ids: Iterable[str]) -> str:
        return "rjcache://" + ",".join(self._advertised[id].direct for id in ids)

    def _awake_nodes(self) -> list[str]:
        return [id for id in self.node_ids if id not in self._processes.frozen]

    def _resolve(self, id: str) -> list[str]:
        running = self._processes.running()
        if id in running:
            return [id]
        if id in ("etcd", "coordinator") and (names := self._processes.running(f"{id}-")):
            has_rivals = id == "coordinator" and len(self._coordinators) > 1
            return [self._leader()] if has_rivals else names
        raise ValueError(f"{id!r} is not running; these are: {', '.join(running) or 'none'}")

    def _leader(self) -> str:
        # This loads grpc, which a caller that forks may be avoiding.
        from rjcache._net.etcd import read_leader

        leader = ""

        def leaderless() -> str:
            nonlocal leader
            try:
                leader = read_leader(self._etcd_endpoints(), _CLUSTER, 2.0) or ""
            except Unavailable as error:
                return str(error)
            return "" if leader in self._processes.running() else "no running coordinator leads"

        self._wait(leaderless, timeout=3 * self._lease_ttl + 10)
        return leader

    def _send(self, names: Iterable[str], number: signal.Signals) -> None:
        for name in names:
            self._processes.send(name, number)

    def _wait_for_exit(self, names: Sequence[str]) -> None:
        def lingering() -> str:
            running = self._processes.running()
            return next((f"{name} has not exited" for name in names if name in running), "")

        self._wait(lingering)

    def _wait_stable(self, timeout: float, needs: Sequence[str] = ()) -> None:
        url = self._url_of(self._awake_nodes() or self._seeds())
        with Client(url, timeout=_STATUS_TIMEOUT) as client:
            self._wait(
                lambda: self._unsettled(client, self._awake_nodes(), alone=True), timeout, needs
            )

    def _unsettled(self, client: Client, ids: Sequence[str], *, alone: bool, epoch: int = 0) -> str:
        try:
            status = client.status()
        except Unavailable as error:
            return str(error)
        asked = {self._replicas_of.get(id) for id in self._processes.running("coordinator-")}
        return unsettled(status, ids, alone=alone, epoch=epoch) or unreplicated(status.nodes, asked)

    def _wait(
        self, obstacle: Obstacle, timeout: float | None = None, needs: Sequence[str] = ()
    ) -> None:
        """Gives up at once if a process in `needs` ends."""
        timeout = self._patience if timeout is None else timeout
        deadline = time.monotonic() + timeout
        while cause := obstacle():
            running = self._processes.running()
            for name in needs:
                if name not in running:
                    raise CacheError(self._processes.exit_report(name))
            if time.monotonic() >= deadline:
                raise TimeoutError(f"gave up on the local cluster after {timeout:g} s: {cause}")
            time.sleep(_POLL_INTERVAL)


def _at_least_one(name: str, count: int) -> int:
    if count < 1:
        raise ValueError(Message(name, f" must be at least 1, not {count}"))
    return count


def _release(processes: Processes, ports: Ports) -> None:
    processes.close()
    ports.close()
