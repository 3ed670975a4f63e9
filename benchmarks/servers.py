"""The servers under test, as real processes, and what they cost."""

import contextlib
import http.client
import os
import shutil
import socket
import struct
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import redis

from rjcache import CacheError, Client
from rjcache._core.cluster.ring import Ring
from rjcache._net.addresses import join_address, split_address
from rjcache.testing import LocalCluster
from rjcache.testing._ports import Ports
from rjcache.testing._processes import Processes

_REDIS_SLOTS = 16_384
# The programs that are needed, and Debian's package for each.
PACKAGES = {
    "memcached": "memcached",
    "redis-server": "redis-server",
    "nutcracker": "nutcracker",
}


class Servers(NamedTuple):
    addresses: list[tuple[str, int]]
    pids: list[int]


def check_installed() -> None:
    if missing := [name for name in PACKAGES if not shutil.which(name)]:
        names, packages = " ".join(missing), " ".join(map(PACKAGES.__getitem__, missing))
        raise CacheError(f"not found: {names}. On Debian, run `apt-get install {packages}`")


def wait_for(condition: Callable[[], Any], what: str, seconds: float = 60) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds:g} s for {what}")
        time.sleep(0.05)


def memcached(count: int, threads: int = 4) -> contextlib.AbstractContextManager[Servers]:
    def command(host: str, port: int, _ports: Ports, _folder: Path) -> list[str]:
        # It refuses to run as root unless told who to be, and ignores that otherwise.
        options = {"l": host, "p": port, "m": 2048, "I": "2m", "t": threads, "u": "root"}
        return ["memcached", *(str(part) for k, v in options.items() for part in (f"-{k}", v))]

    return _running(count, command)


@contextlib.contextmanager
def redis_servers(
    count: int,
    program: str = "redis-server",
    *,
    has_replicas: bool = False,
    settings: Mapping[str, object] | None = None,
) -> Iterator[Servers]:
    """A Redis Cluster of masters, or for one, a plain server. Their replicas follow, in order."""

    def command(host: str, port: int, ports: Ports, folder: Path) -> list[str]:
        options = {"bind": host, "port": port, "save": "", "dir": folder, **(settings or {})}
        if has_replicas:
            # By default a master waits 5 s for more replicas before it fills the first.
            options["repl-diskless-sync-delay"] = 0
        if count > 1:
            buses.append(split_address(ports.reserve())[1])
            options["cluster-enabled"], options["cluster-port"] = "yes", buses[-1]
            options["cluster-config-file"] = f"{port}.conf"
        return [program, *(str(p) for k, v in options.items() for p in (f"--{k}", v))]

    buses: list[int] = []
    with _running(count * (1 + has_replicas), command) as servers:
        if count > 1:
            _form_cluster(servers.addresses, buses, count)
        if has_replicas:
            _replicate(servers.addresses[:count], servers.addresses[count:])
        yield servers


@contextlib.contextmanager
def twemproxy(count: int) -> Iterator[Servers]:
    """One proxy, before so many plain Redis servers. The pids include theirs."""

    def command(host: str, port: int, ports: Ports, folder: Path) -> list[str]:
        pool = "".join(f"    - {join_address(*server.addresses[0])}:1\n" for server in behind)
        settings = folder / "nutcracker.yml"
        settings.write_text(f"pool:\n  listen: {host}:{port}\n  redis: true\n  servers:\n{pool}")
        stats_port = split_address(ports.reserve())[1]
        return ["nutcracker", "-c", str(settings), "-a", host, "-s", str(stats_port)]

    with contextlib.ExitStack() as stack:
        behind = [stack.enter_context(redis_servers(1)) for _ in range(count)]
        proxy = stack.enter_context(_running(1, command))
        yield Servers(proxy.addresses, [pid for each in (proxy, *behind) for pid in each.pids])


def connect(address: tuple[str, int]) -> socket.socket:
    connection = socket.create_connection(address)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # Python's own timeout would cost a system call each time.
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 10, 0))
    return connection


def redis_side(cluster: LocalCluster) -> Servers:
    """The cluster as a Redis client sees it, with one address."""
    return Servers([split_address(cluster.redis_url.removeprefix("redis://"))], node_pids(cluster))


def node_pids(cluster: LocalCluster) -> list[int]:
    return [cluster.pid(node) for node in cluster.node_ids]


def ring_of(cache: Client) -> Ring:
    ring = cache._operations._router.view.ring
    assert ring is not None, "the client has made no call"
    return ring


def node_metric(cluster: LocalCluster, name: str, node: str | None = None) -> float:
    """By default, of the first node."""
    address = split_address(cluster._http[node or cluster.node_ids[0]])
    with contextlib.closing(http.client.HTTPConnection(*address, timeout=10)) as connection:
        connection.request("GET", "/metrics")
        page = connection.getresponse().read().decode()
    return float(page.partition(f"\nrjcache_node_{name} ")[2].split()[0])


def cpu_seconds(pids: Sequence[int]) -> float:
    threads = [task for pid in pids for task in Path(f"/proc/{pid}/task").iterdir()]
    total = 0
    for thread in threads:
        with contextlib.suppress(OSError):
            total += int((thread / "schedstat").read_text().split()[0])
    return total / 1e9


@contextlib.contextmanager
def pinned(pids: Sequence[int], *, apart: bool) -> Iterator[None]:
    """Keep these servers on one core, and this thread on another or on the same."""
    cores = os.sched_getaffinity(0)

    def move_servers(to: set[int]) -> None:
        for thread in [task for pid in pids for task in Path(f"/proc/{pid}/task").iterdir()]:
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread.name), to)

    move_servers({max(cores)})
    os.sched_setaffinity(0, {min(cores) if apart else max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)
        move_servers(cores)


def stolen_seconds() -> float:
    """For how long a virtual machine's host has kept its cores waiting, on average."""
    ticks = int(Path("/proc/stat").read_text().split()[8])
    return ticks / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)


def resident_bytes(pid: int, *, peak: bool = False) -> int:
    field = "VmHWM:" if peak else "VmRSS:"
    return int(Path(f"/proc/{pid}/status").read_text().partition(field)[2].split()[0]) * 1024


@contextlib.contextmanager
def _running(
    count: int, command: Callable[[str, int, Ports, Path], list[str]]
) -> Iterator[Servers]:
    with contextlib.closing(Ports()) as ports, contextlib.closing(Processes()) as processes:
        addresses = [split_address(ports.reserve()) for _ in range(count)]
        for host, port in addresses:
            processes.spawn(str(port), command(host, port, ports, processes.folder))
        wait_for(lambda: all(map(_accepts, addresses)), "the servers to listen")
        yield Servers(addresses, list(processes.pids.values()))


def _accepts(address: tuple[str, int]) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(address) == 0


def _form_cluster(addresses: Sequence[tuple[str, int]], buses: Sequence[int], masters: int) -> None:
    members: list[Any] = [redis.Redis(*address) for address in addresses]
    for number, member in enumerate(members):
        if number < masters:
            first, end = (_REDIS_SLOTS * n // masters for n in (number, number + 1))
            member.execute_command("CLUSTER ADDSLOTSRANGE", first, end - 1)
        member.execute_command("CLUSTER MEET", *addresses[0], buses[0])
    wait_for(
        lambda: all(member.cluster("info")["cluster_state"] == "ok" for member in members),
        "Redis Cluster to form",
    )
    for member in members:
        member.close()


def _replicate(masters: Sequence[tuple[str, int]], replicas: Sequence[tuple[str, int]]) -> None:
    with contextlib.ExitStack() as stack:
        everyone: list[Any] = [stack.enter_context(redis.Redis(*a)) for a in (*masters, *replicas)]
        followers = everyone[len(masters) :]
        for address, master, replica in zip(masters, everyone, followers, strict=False):
            if len(masters) == 1:
                replica.replicaof(*address)
            else:
                replica.execute_command("CLUSTER REPLICATE", master.execute_command("CLUSTER MYID"))

        def are_linked() -> bool:
            return all(each.info().get("master_link_status") == "up" for each in followers)

        def are_known() -> bool:
            """A master votes only for a replica that it knows to be one."""
            views = (each.cluster("nodes").values() for each in everyone)
            return all(sum("slave" in n["flags"] for n in view) == len(replicas) for view in views)

        wait_for(lambda: are_linked() and (len(masters) == 1 or are_known()), "Redis's replicas")
