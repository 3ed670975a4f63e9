"""The alert rules, as Prometheus reads them."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import ROOT

RULES = ROOT / "k8s/alerts.yaml"
PAGE = ROOT / "docs/guides/monitoring.md"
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
