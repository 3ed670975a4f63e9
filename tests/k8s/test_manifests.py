"""The overlays are valid, and their parts agree."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from rjcache._core.version import VERSION
from rjcache._daemon.etcd_health import is_too_old
from tests.k8s.manifests import (
    OVERLAYS,
    config_variables,
    container,
    documented_secrets,
    ports,
    render,
    secret_volumes,
    selected,
    specs,
    workloads,
)
from tests.support import ROOT

each_overlay = pytest.mark.parametrize("overlay", OVERLAYS)


def objections(text, folder):
    """The validator only warns of a kind that it has no schema for, so all but INFO counts."""
    path = folder / "rendered.yaml"
    path.write_text(text)
    command = [Path(sys.executable).with_name("kubernetes-validate"), "--strict", path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    lines = (done.stdout + done.stderr).splitlines()
    assert lines
    found = [line for line in lines if not line.startswith("INFO")]
    return found + [f"exit status {done.returncode}"] * bool(done.returncode)


@each_overlay
def test_it_is_valid(overlay, tmp_path):
    assert objections(render(overlay), tmp_path) == []


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("{apiVersion: v1, kind: Service, metadata: {name: a}, spec: {prots: []}}", "prots"),
        ("{apiVersion: v1, kind: Servise, metadata: {name: a}}", "servise"),
    ],
)
def test_a_misspelling_is_not_valid(text, named, tmp_path):
    assert named in "\n".join(objections(text, tmp_path)).lower()


@each_overlay
def test_each_workload_selects_itself_and_has_a_budget_and_a_policy(overlay):
    for name, workload in workloads(overlay).items():
        (spread,) = workload["template"]["spec"]["topologySpreadConstraints"]
        for selector in (
            workload["selector"],
            spread["labelSelector"],
            specs(overlay, "PodDisruptionBudget")[name]["selector"],
            specs(overlay, "NetworkPolicy")[name]["podSelector"],
        ):
            assert selected(overlay, selector["matchLabels"]) == [name]


@each_overlay
def test_services_lead_to_ports_that_exist(overlay):
    services = specs(overlay, "Service")
    for service in services.values():
        (name,) = selected(overlay, service["selector"])
        for port in service["ports"]:
            assert ports(workloads(overlay)[name])[port["targetPort"]] == port["port"]
    for name, stateful_set in specs(overlay, "StatefulSet").items():
        service = services[stateful_set["serviceName"]]
        assert (service["clusterIP"], selected(overlay, service["selector"])) == ("None", [name])


@each_overlay
def test_policies_admit_the_calls_that_daemons_make(overlay):
    admitted = set()
    for name, policy in specs(overlay, "NetworkPolicy").items():
        opened = {port["port"] for rule in policy["ingress"] for port in rule["ports"]}
        assert opened == set(ports(workloads(overlay)[name]))
        admitted |= {
            (caller.removeprefix("rjcache-"), name.removeprefix("rjcache-"), port["port"])
            for rule in policy["ingress"]
            for port in rule["ports"]
            for source in rule["from"]
            if "podSelector" in source
            for caller in selected(overlay, source["podSelector"]["matchLabels"])
        }
    assert admitted >= {
        ("node", "node", "direct"),
        ("node", "node", "grpc"),
        ("node", "coordinator", "grpc"),
        ("node", "etcd", "client"),
        ("coordinator", "etcd", "client"),
        ("etcd", "etcd", "peer"),
    }


def test_the_secrets_are_those_of_the_manual():
    def mounted(overlay):
        return {name for w in workloads(overlay).values() for name in secret_volumes(w).values()}

    assert mounted("production") == documented_secrets()
    assert mounted("dev") == {"rjcache-token"}


@each_overlay
def test_the_grace_period_covers_a_drain(overlay):
    node = workloads(overlay)["rjcache-node"]
    env = {variable["name"]: variable.get("value") for variable in container(node)["env"]}
    grace = node["template"]["spec"]["terminationGracePeriodSeconds"]
    assert grace > float(env["RJCACHE_DRAIN_TIMEOUT"])


@each_overlay
def test_one_line_turns_replicas_on_and_restarts_only_the_coordinators(overlay, tmp_path):
    edited = shutil.copytree(ROOT / "k8s", tmp_path / "k8s") / "overlays" / overlay
    path = edited / "kustomization.yaml"
    path.write_text(path.read_text().replace("RJCACHE_REPLICAS=0", "RJCACHE_REPLICAS=1", 1))
    before, after = workloads(overlay), workloads(edited)
    assert [name for name in after if after[name] != before[name]] == ["rjcache-coordinator"]
    for version, expected in ((overlay, "0"), (edited, "1")):
        coordinator = container(workloads(version)["rjcache-coordinator"])
        assert config_variables(version, coordinator)["RJCACHE_REPLICAS"] == expected


@each_overlay
def test_daemons_get_options_as_variables_which_an_older_image_ignores(overlay):
    for name in ("rjcache-node", "rjcache-coordinator"):
        daemon = container(workloads(overlay)[name])
        assert daemon["command"] + daemon.get("args", []) == [name]


@each_overlay
def test_the_daemons_are_of_this_version(overlay):
    for name in ("rjcache-node", "rjcache-coordinator"):
        assert container(workloads(overlay)[name])["image"] == f"rjcache:{VERSION}"


@each_overlay
def test_etcd_is_new_enough(overlay):
    image = container(workloads(overlay)["rjcache-etcd"])["image"]
    assert not is_too_old(re.fullmatch(r"etcd:v(\d+\.\d+\.\d+)", image)[1])


def test_the_guide_builds_this_version():
    guide = (ROOT / "docs/guides/kubernetes.md").read_text()
    assert set(re.findall(r"rjcache(?::|, newTag: )(\d+\.\d+\.\d+)", guide)) == {VERSION}


@each_overlay
def test_pods_are_restricted(overlay):
    for workload in workloads(overlay).values():
        pod, own = workload["template"]["spec"], container(workload)["securityContext"]
        assert pod["securityContext"]["runAsNonRoot"]
        assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        assert own["allowPrivilegeEscalation"] is False
        assert own["capabilities"] == {"drop": ["ALL"]}
