"""docs/reference/redis.md must list the commands that a node has, and no other."""

import re

from rjcache_node.core.commands.table import COMMANDS
from tests.support import ROOT


def test_the_table_of_commands():
    page = (ROOT / "docs/reference/redis.md").read_text()
    table = page[page.index("| Kind |") :].partition("\n\n")[0]
    listed = sorted(re.findall(r"`([A-Z ]+)`", table))
    assert listed == sorted(name.decode().replace("|", " ") for name in COMMANDS)
