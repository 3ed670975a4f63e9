"""The rendered overlays, and the Secrets that the manual says to make."""

import functools
import re
import shutil
import subprocess

import pytest
import yaml

from tests.support import ROOT

OVERLAYS = ["dev", "production"]


@functools.cache
def render(overlay):
    """By its name, or by the path of a copy."""
    if not shutil.which("kubectl"):
        pytest.skip("needs kubectl, which is in Debian's kubernetes-client")
    command = ["kubectl", "kustomize", ROOT / "k8s/overlays" / overlay]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def specs(overlay, *kinds):
    """By name. A ConfigMap has data in place of a spec."""
    return {
        found["metadata"]["name"]: found.get("spec") or found["data"]
        for found in _objects(overlay)
        if found["kind"] in kinds
    }


@functools.cache
def _objects(overlay):
    return list(yaml.safe_load_all(render(overlay)))


def workloads(overlay):
    return specs(overlay, "StatefulSet", "Deployment")


def container(workload):
    (only,) = workload["template"]["spec"]["containers"]
    return only


def config_variables(overlay, container):
    """Those that it takes from ConfigMaps. A later one wins."""
    maps, names = specs(overlay, "ConfigMap"), container.get("envFrom", [])
    return {k: v for each in names for k, v in maps[each["configMapRef"]["name"]].items()}


def ports(workload):
    return {port["name"]: port["containerPort"] for port in container(workload)["ports"]}


def secret_volumes(workload):
    volumes = workload["template"]["spec"].get("volumes", [])
    return {volume["name"]: volume["secret"]["secretName"] for volume in volumes}


def selected(overlay, labels):
    return [
        name
        for name, workload in workloads(overlay).items()
        if labels.items() <= workload["template"]["metadata"]["labels"].items()
    ]


def documented_secrets():
    return set(
        re.findall(r"create secret generic (\S+)", (ROOT / "docs/guides/kubernetes.md").read_text())
    )
