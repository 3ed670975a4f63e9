"""The guides' examples, run as they are written."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from rjcache import Client
from rjcache.testing import LocalCluster
from rjcache.testing._etcd import find_etcd
from rjcache.testing._processes import Processes
from tests.support import ROOT, wait_until
from tests.support.clusters import KEYS, PATIENCE, all_set_to, write_through_trouble

pytestmark = pytest.mark.cluster


def blocks(page, language):
    text = (ROOT / "docs/guides" / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)


def run_examples(page, cluster):
    code = "\n".join(blocks(page, "python")).replace("rjcache://127.0.0.1:7400", cluster.url)
    code = code.replace("redis://127.0.0.1:7403", cluster.redis_url)
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)


def test_caching_values():
    with LocalCluster(1) as cluster:
        run_examples("caching.md", cluster)
        run_examples("near-cache.md", cluster)
        run_examples("redis.md", cluster)
        with Client(cluster.url, namespace="shop", timeout=20) as cache:
            assert cache.get("stock") == 9


@pytest.mark.long
def test_replicas():
    (example,) = blocks("replicas.md", "python")
    subprocess.run([sys.executable, "-c", example], check=True, timeout=120)


def test_three_hosts_form_a_cluster_that_outlives_one_of_them():
    # Addresses of this run's own, since the ports are the guide's.
    network = f"127.{os.getpid() % 250 + 1}.{os.getpid() // 250 % 250}."
    with contextlib.closing(Processes()) as processes:
        token = processes.folder / "token"
        token.write_text("secret")

        def here(text):
            text = text.replace("10.0.0.", network).replace("/etc/rjcache/token", str(token))
            text = text.replace("/opt/rjcache/bin", str(Path(sys.executable).parent))
            return text.replace("/var/lib/rjcache-etcd", f"{processes.folder}/$ME")

        *_, variables, etcd, coordinator, node, check = map(here, blocks("hosts.md", "sh"))
        path = f"PATH={Path(find_etcd()).parent}:$PATH"
        for host in "123":
            for name, command in {"etcd": etcd, "coordinator": coordinator, "node": node}.items():
                script = f"{path}\n{variables}\nME={network}{host}\nexec {command}"
                processes.spawn(f"{host}-{name}", ["/bin/sh", "-c", script])

        def states():
            script = f"{check.strip()} --json"
            done = subprocess.run(["sh", "-c", script], capture_output=True, timeout=60)
            return done.stdout and [each["state"] for each in json.loads(done.stdout)["nodes"]]

        wait_until(lambda: states() == ["serving"] * 3, PATIENCE, "three nodes", interval=0.5)
        url = re.search(r"rjcache://\S+", check)[0]
        with Client(url, token="secret") as cache:
            for name in processes.running("1-"):
                processes.send(name, signal.SIGKILL)
            write_through_trouble(cache, all_set_to("value"))
            assert cache.get_many(KEYS) == all_set_to("value")
