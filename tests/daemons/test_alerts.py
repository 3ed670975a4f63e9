"""The alert rules and the dashboard's queries, as Prometheus reads them."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import ROOT

RULES = ROOT / "k8s/alerts.yaml"
PAGE = ROOT / "docs/guides/monitoring.md"
DASHBOARD = ROOT / "k8s/dashboard.json"
CASES = Path(__file__).with_name("alert_cases.yaml")


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool, from Prometheus")
@pytest.mark.parametrize(
    "arguments", [("check", "rules", "--lint-fatal", RULES), ("test", "rules", CASES)]
)
def test_promtool_passes_the_rules(arguments):
    done = subprocess.run(
        ["promtool", *arguments], capture_output=True, text=True, timeout=60, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("path", [PAGE, CASES], ids=["explained", "tested"])
def test_no_alert_is_left_out(path):
    alerts = set(re.findall(r"alert: (\w+)", RULES.read_text()))
    assert set(re.findall(r"Rjcache[A-Z]\w+", path.read_text())) == alerts


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool, from Prometheus")
def test_promtool_parses_each_query_of_the_dashboard(tmp_path):
    panels = json.loads(DASHBOARD.read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    rules = [
        {"record": f"query:{number}", "expr": query.replace("$__rate_interval", "1m")}
        for number, query in enumerate(queries)
    ]
    assert rules
    (tmp_path / "rules").write_text(json.dumps({"groups": [{"name": "all", "rules": rules}]}))
    subprocess.run(["promtool", "check", "rules", tmp_path / "rules"], timeout=60, check=True)
