"""What goes wrong. Faults overlap, and each heals by itself after a while."""

import functools

from rjcache._core.keys import prefix_for, qualify
from tests.simulation.cluster import TTL
from tests.simulation.etcd import EMPTY
from tests.simulation.kernel import Process
from tests.simulation.workload import COLLECTIONS, KEYS


class Faults:
    ALL = (
        "join", "drain", "crash", "restart", "freeze", "isolate", "cut_from_etcd", "cut_link",
        "lossy", "etcd_freeze", "etcd_replace", "coordinator_crash", "coordinator_freeze",
        "failed_join", "split_etcd", "succeed_frozen", "rewind",
    )  # fmt: skip
    # These matter only to clients with near caches.
    OF_CLIENTS = ("freeze_client", "cut_client")
    OF_REPLICAS = ("switch_replicas", "older_leader", "cut_members", "crash_zone", "crowd_replicas")
    # With replicas, none of these alone loses an entry.
    SINGLE = (
        "crash", "crash", "restart", "freeze", "isolate", "cut_from_etcd", "cut_members",
        "crash_zone",
    )  # fmt: skip

    def __init__(self, cluster, workload):
        self._cluster = cluster
        self._workload = workload
        self._rng = cluster.rng
        self._operator = Process(cluster.kernel, "operator")
        self._told_to_leave = []
        # Until when the slow faults are to be left to play out.
        self.busy_until = 0
        # When the last of them all will have healed.
        self.heals_at = 0
        self._has_older_leader = False
        self._backups = [cluster.etcd.backup()]

    def inject(self, name, *arguments):
        if self._cluster.nodes:
            self._backups.append(self._cluster.etcd.backup())
            self._cluster.note(f"{name} {getattr(self, name)(*arguments) or ''}")

    def heal(self):
        cluster = self._cluster
        self._operator.kill()
        cluster.wires.cuts, cluster.wires.loss, cluster.wires.stragglers = [], 0, 0
        for process in cluster.kernel.processes:
            process.thaw()
        if self._has_older_leader:
            cluster.restart_coordinators()
        if not cluster.coordinators:
            cluster.start_coordinator()
        self._keep_a_node()
        # A leader may give up on a ring only now, and that can stop the last node.
        cluster.left_open.on_stop = self._keep_a_node
        cluster.note("healed")

    def _keep_a_node(self):
        if all(each in self._told_to_leave for each in self._cluster.nodes):
            self._cluster.start_node()

    def join(self):
        if len(self._cluster.nodes) < 6:
            return self._cluster.start_node().process.name
        return None

    def failed_join(self):
        """A newcomer cannot reach its donors and soon dies, so its cells go away and come back."""
        donors = {each.process.name for each in self._cluster.nodes}
        if name := self.join():
            newcomer = self._cluster.nodes[-1].process
            self._cluster.kernel.after(1.5 * self._rng.random(), self._operator, newcomer.kill)
            return self._cut(({name}, donors))
        return None

    def drain(self):
        running = self._rng.choice(self._cluster.nodes)
        if len(self._cluster.nodes) > 1 and running not in self._told_to_leave:
            self._told_to_leave.append(running)
            self._cluster.drain(running)
            return running.process.name
        return None

    def crash(self):
        return self._kill_a_node() if len(self._cluster.nodes) > 1 else None

    def restart(self):
        return self._cluster.start_node(self._kill_a_node()).process.name

    def freeze(self):
        return self._freeze(self._a_node())

    def isolate(self):
        """A node and a client, from everything else."""
        inside = {self._a_node().name, self._a_client()}
        outside = {process.name for process in self._cluster.kernel.processes} - inside
        return self._cut((inside, outside), (outside, inside))

    def freeze_client(self):
        return self._freeze(self._rng.choice(self._workload.clients).process)

    def cut_client(self):
        """From one node or from all, in one direction."""
        nodes = {each.process.name for each in self._cluster.nodes}
        ends = [{self._a_client()}, self._rng.choice([nodes, {self._a_node().name}])]
        self._rng.shuffle(ends)
        return self._cut(tuple(ends))

    def cut_from_etcd(self):
        """A node that its peers still vouch for, and a client that hears only from it."""
        node = self._a_node().name
        others = {each.process.name for each in self._cluster.nodes} - {node}
        return self._cut(({node}, {"etcd"}), ({self._a_client()}, others))

    def split_etcd(self):
        """Most nodes lose etcd, and often the leader with them. A newcomer may arrive meanwhile."""
        cluster, seconds = self._cluster, self._long_while()
        names = {each.process.name for each in cluster.nodes if self._rng.random() < 0.85}
        if cluster.leader and self._rng.random() < 0.6:
            names.add(cluster.leader.process.name)
        self._maybe_later("join", 0.7, seconds / 2)
        return self._cut((names, {"etcd"}), seconds=seconds)

    def succeed_frozen(self):
        """Nodes freeze for long enough to be replaced, and etcd may go back before they thaw."""
        cluster, seconds = self._cluster, self._long_while()
        frozen = self._rng.choice([[self._a_node()], [each.process for each in cluster.nodes]])
        for process in frozen:
            process.freeze()
            self._later(process.thaw, seconds)
        self._maybe_later("join", 0.7, TTL)
        if self._rng.random() < 0.7:
            rewind = functools.partial(self.inject, "rewind", self._backups[-1])
            self._later(rewind, seconds - TTL * self._rng.random() ** 2)
        return f"{[process.name for process in frozen]} for {seconds:.2f}"

    def rewind(self, backup=None):
        """etcd is restored. The coordinators may forget, and the running nodes may not hear."""
        cluster, done = self._cluster, []
        if self._rng.random() < 0.6:
            running = {process.name for process, _ in cluster.nodes if process.is_running}
            done.append(self._cut((running, {"etcd"}), seconds=self._long_while()))
        cluster.restore_etcd(backup or self._rng.choice(self._backups))
        if self._rng.random() < 0.6:
            cluster.restart_coordinators()
            done.append("with new coordinators")
        self._maybe_later("join", 0.3, TTL)
        return " ".join(done)

    def cut_link(self):
        """In one direction, so that requests can arrive and their replies be lost."""
        names = [process.name for process in self._cluster.kernel.processes if process.is_alive]
        ends = [{self._a_node().name}, {self._rng.choice(names)}]
        self._rng.shuffle(ends)
        return self._cut(tuple(ends))

    def lossy(self):
        wires = self._cluster.wires
        wires.loss, wires.stragglers = self._rng.choice([(0.1, 0.05), (0, 0.3), (0.3, 0)])
        return self._later(lambda: vars(wires).update(loss=0, stragglers=0))

    def etcd_freeze(self):
        etcd, elects = self._cluster.etcd, self._rng.random() < 0.3

        def thaw():
            if elects:
                etcd.extend_leases()
            etcd.process.thaw()

        etcd.process.freeze()
        return self._later(thaw)

    def etcd_replace(self):
        if self._rng.random() < 0.3:
            self._cluster.restore_etcd(EMPTY)
            return "by an empty one"
        self._cluster.restore_etcd(self._rng.choice(self._backups))
        return "by a backup"

    def coordinator_crash(self):
        for each in self._cluster.coordinators[:1]:
            each.process.kill()
        return self._later(self._cluster.start_coordinator)

    def coordinator_freeze(self):
        return "".join(self._freeze(each.process) for each in self._cluster.coordinators[:1])

    def switch_replicas(self):
        """Off or on. If off, they are mostly turned on again."""
        if self._cluster.replicas and self._rng.random() < 0.7:
            self._later(functools.partial(self.inject, "set_replicas", True), self._long_while())
        return self.set_replicas(not self._cluster.replicas)

    def set_replicas(self, are_on):
        self._cluster.replicas = are_on
        self._cluster.restart_coordinators()
        return "on" if are_on else "off"

    def older_leader(self):
        """It drops the replicas from the next ring that it writes, and so needs cause for one."""
        self._has_older_leader = True
        self._cluster.restart_coordinators(are_older=True)
        seconds = self._long_while()
        self._maybe_later(self._rng.choice(["join", "crash", "drain"]), 0.9, seconds / 2)
        return self._later(self._cluster.restart_coordinators, seconds)

    def cut_members(self):
        """In one direction or both, and often for long enough that they are paired otherwise."""
        if len(nodes := self._cluster.nodes) < 2:
            return None
        one, other = ({each.process.name} for each in self._rng.sample(nodes, 2))
        return self._cut(*[(one, other), (other, one)][: self._rng.choice([1, 2])])

    def crash_zone(self):
        nodes = self._cluster.nodes
        zone = self._rng.choice(nodes).daemon.state.me.zone
        doomed = [process for process, node in nodes if node.state.me.zone == zone]
        if len(doomed) == len(nodes):
            return None
        for process in doomed:
            process.kill()
        return f"{[process.name for process in doomed]}"

    def crowd_replicas(self):
        """Their stores are too large to fill, so this evicts in their place, many times over."""
        for _ in range(20):
            self._later(self._evict_at_replicas, 2 * TTL * self._rng.random())

    def _evict_at_replicas(self):
        name = self._rng.choice(KEYS + COLLECTIONS * 4)
        self._cluster.evicted_at_replicas.add(name)
        for _, node in self._cluster.nodes:
            if node.replica.entries:
                node.replica.entries.store.remove(qualify(prefix_for(b""), name))

    def _a_node(self):
        """The newest is the likeliest, as it may be in the middle of a hand-off."""
        nodes = self._cluster.nodes
        return self._rng.choice([*nodes, nodes[-1]]).process

    def _a_client(self):
        return self._rng.choice(self._workload.clients).process.name

    def _kill_a_node(self):
        process = self._a_node()
        process.kill()
        return process.name

    def _freeze(self, process):
        process.freeze()
        return f"{process.name} {self._later(process.thaw)}"

    def _cut(self, *cuts, seconds=None):
        wires = self._cluster.wires
        wires.cuts += cuts

        def mend():
            for cut in cuts:
                wires.cuts.remove(cut)

        return f"{sorted(cuts[0][0])} from {sorted(cuts[0][1])} {self._later(mend, seconds)}"

    def _long_while(self):
        seconds = TTL * self._rng.uniform(2, 4.5)
        self.busy_until = max(self.busy_until, self._cluster.kernel.time + seconds)
        return seconds

    def _maybe_later(self, name, chance, within):
        if self._rng.random() < chance:
            self._later(functools.partial(self.inject, name), within * self._rng.random())

    def _later(self, action, seconds=None):
        seconds = seconds or TTL * self._rng.choice([0.3, 1, 2, 3]) * self._rng.uniform(0.5, 1.2)
        self._cluster.kernel.after(seconds, self._operator, action)
        self.heals_at = max(self.heals_at, self._cluster.kernel.time + seconds)
        return f"for {seconds:.2f}"
