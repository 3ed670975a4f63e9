"""Certificates, and a local cluster whose daemons are given secrets."""

import os
from unittest import mock

import trustme

from rjcache import TLS
from rjcache.testing import LocalCluster

TOKEN, SECOND_TOKEN, WRONG_TOKEN = "first-4f9c1e7a", "second-b82d03c6", "wrong-77aa51e0"
SERVER_NAME = "rjcache.test"


class Authority:
    """A CA and one certificate from it, good for a server or a client."""

    def __init__(self, folder, *names):
        authority = trustme.CA()
        issued = authority.issue_cert(*names)
        self.ca, self.cert, self.key = (str(folder / name) for name in ("ca", "cert", "key"))
        authority.cert_pem.write_to_path(self.ca)
        issued.cert_chain_pems[0].write_to_path(self.cert)
        issued.private_key_pem.write_to_path(self.key)

    def tls(self, **changes):
        files = {"ca": self.ca, "cert": self.cert, "key": self.key}
        return TLS(**{**files, "server_name": SERVER_NAME, **changes})

    def variables(self):
        return {
            "RJCACHE_TLS_CA": self.ca,
            "RJCACHE_TLS_CERT": self.cert,
            "RJCACHE_TLS_KEY": self.key,
            "RJCACHE_TLS_SERVER_NAME": SERVER_NAME,
        }


class SecuredCluster(LocalCluster):
    """`variables` are the environment of each daemon that starts, and of the cluster's client."""

    def __init__(self, nodes, variables, **options):
        super().__init__(nodes, **options)
        self.variables = variables
        self.coordinator_address = None

    def addresses(self, id="node-0"):
        return self._advertised[id]

    def log(self, id):
        return self._processes.log(id).read_text()

    def logs(self):
        return "".join(map(self.log, self._processes.pids))

    def start_stranger(self, **changes):
        """Start a node with other settings, without waiting for it."""
        with mock.patch.dict(self.variables, changes):
            return self._start_node()

    def add_node(self):
        with mock.patch.dict(os.environ, self.variables):
            return super().add_node()

    def _wait_stable(self, *arguments, **options):
        with mock.patch.dict(os.environ, self.variables):
            super()._wait_stable(*arguments, **options)

    def _start_all(self):
        spawn = self._processes.spawn
        self._processes.spawn = lambda name, command: spawn(name, self._amend(name, command))
        super()._start_all()

    def _amend(self, name, command):
        settings = [f"{key}={value}" for key, value in self.variables.items() if value is not None]
        return ["env", *settings, *command]

    def _start_daemon(self, module, id, options):
        if module == "rjcache_coordinator":
            self.coordinator_address = options["listen"]
        super()._start_daemon(module, id, options)
