"""Runs an overlay's containers as processes, each on a loopback address of its own.

Commands and environments are the rendered ones, but for what a cluster would supply: mount paths
become folders, and the names of etcd's pods become their addresses.
"""

import http.client
import random
import re
import signal
import socket
import sys
from dataclasses import dataclass
from pathlib import Path

from rjcache._core.sizes import parse_size
from rjcache.testing._etcd import find_etcd
from tests.k8s.manifests import (
    OVERLAYS,
    config_variables,
    container,
    ports,
    secret_volumes,
    workloads,
)
from tests.support import wait_until


@dataclass
class Pod:
    name: str
    address: str
    workload: dict

    @property
    def process(self):
        return f"{self.name}@{self.address}"

    def get(self, path, port="http"):
        """The body, or None for anything but 200."""
        connection = http.client.HTTPConnection(self.address, ports(self.workload)[port], timeout=5)
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.read().decode() if response.status == 200 else None
        except (OSError, http.client.HTTPException):
            return None
        finally:
            connection.close()

    def passes(self, probe):
        return self.get(**container(self.workload)[f"{probe}Probe"]["httpGet"]) is not None

    def metric(self, name):
        return float(re.search(rf"^{name} (\S+)$", self.get("/metrics"), re.MULTILINE)[1])


class Pods:
    def __init__(self, overlay, processes):
        self._overlay = overlay
        self._processes = processes
        self.secrets = processes.folder / "secrets"
        # Overlays run side by side, so each has its own share of the addresses.
        hosts = range(2 + OVERLAYS.index(overlay), 255, len(OVERLAYS))
        self._addresses = (f"127.0.0.{host}" for host in random.sample(hosts, len(hosts)))
        self._pods = {
            f"{name}-{number}": Pod(f"{name}-{number}", self.new_address(), workload)
            for name, workload in workloads(overlay).items()
            for number in range(workload["replicas"])
        }

    def new_address(self):
        used = {port for spec in workloads(self._overlay).values() for port in ports(spec).values()}
        return next(host for host in self._addresses if all(_is_free(host, p) for p in used))

    def named(self, prefix):
        return [pod for pod in list(self._pods.values()) if pod.name.startswith(prefix)]

    def start_all(self):
        for pod in self._pods.values():
            self._start(pod)
        for pod in self._pods.values():
            self._wait_until_ready(pod)

    def roll_stateful_set(self, name):
        for old in reversed(self.named(name)):
            self._stop(old)
            self._add(old.name, old.workload)

    def roll_deployment(self, name):
        for old in self.named(name):
            self._add(f"{old.name}-next", old.workload)
            self._stop(old)

    def send(self, pod, number):
        self._processes.send(pod.process, number)

    def _add(self, name, workload):
        pod = self._pods[name] = Pod(name, self.new_address(), workload)
        self._start(pod)
        self._wait_until_ready(pod)

    def _stop(self, pod):
        del self._pods[pod.name]
        self.send(pod, signal.SIGTERM)
        grace = pod.workload["template"]["spec"].get("terminationGracePeriodSeconds", 30)
        wait_until(lambda: self._exit_code(pod) is not None, grace, f"{pod.name} to exit")
        assert self._exit_code(pod) == 0, self._processes.exit_report(pod.process)

    def _exit_code(self, pod):
        return self._processes.exit_codes()[pod.process]

    def _wait_until_ready(self, pod):
        def is_ready():
            assert self._exit_code(pod) is None, self._processes.exit_report(pod.process)
            return pod.passes("readiness")

        wait_until(is_ready, 60, f"{pod.name} to be ready", interval=0.1)
        assert pod.passes("liveness")

    def _start(self, pod):
        env = self._environment(pod)
        program, *arguments = (_expand(word, env) for word in container(pod.workload)["command"])
        program = find_etcd() if program == "etcd" else Path(sys.executable).with_name(program)
        settings = [self._localise(pod, f"{name}={value}") for name, value in env.items()]
        arguments = [self._localise(pod, word) for word in arguments]
        self._processes.spawn(pod.process, ["env", *settings, str(program), *arguments])

    def _environment(self, pod):
        spec = container(pod.workload)
        env = config_variables(self._overlay, spec)
        fields = {
            "metadata.name": pod.name,
            "spec.nodeName": f"host-of-{pod.name}",
            "status.podIP": pod.address,
            "limits.memory": str(parse_size(spec["resources"]["limits"]["memory"])),
        }
        for variable in spec["env"]:
            match variable:
                case {"value": value}:
                    env[variable["name"]] = _expand(value, env)
                case {"valueFrom": {"fieldRef": {"fieldPath": field}}} | {
                    "valueFrom": {"resourceFieldRef": {"resource": field}}
                }:
                    env[variable["name"]] = fields[field]
                case _:
                    raise NotImplementedError(variable)
        return env

    def _localise(self, pod, text):
        secrets = secret_volumes(pod.workload)
        for mount in container(pod.workload)["volumeMounts"]:
            secret = secrets.get(mount["name"])
            folder = self.secrets / secret if secret else self._processes.folder / pod.name
            text = text.replace(f"={mount['mountPath']}/", f"={folder}/")
        for member in self.named("rjcache-etcd"):
            text = text.replace(f"{member.name}.{member.workload['serviceName']}", member.address)
        return text


def _expand(text, env):
    """As in Kubernetes, only a variable that is set earlier can be used."""
    return re.sub(r"\$\((\w+)\)", lambda reference: env[reference[1]], text)


def _is_free(host, port):
    try:
        socket.create_server((host, port)).close()
    except OSError:
        return False
    return True
