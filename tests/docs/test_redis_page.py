"""docs/reference/redis.md must list the commands as the table has them."""

from itertools import groupby

from rjcache_node.core.commands.table import COMMANDS
from tests.support import ROOT


def rows():
    for group, commands in groupby(COMMANDS.values(), lambda command: command.group):
        names = (f"`{command.name.decode().replace('|', ' ')}`" for command in commands)
        yield f"| {group} | {', '.join(names)} |"


def test_the_table_of_commands():
    page = (ROOT / "docs/reference/redis.md").read_text()
    table = page[page.index("| Kind |") :].partition("\n\n")[0]
    assert table.splitlines()[2:] == list(rows())
