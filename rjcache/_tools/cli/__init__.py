"""The `rjcache` command."""

import typer

from rjcache._command import run
from rjcache._tools.cli import chaos, demo, keys, replay, simulate, simulate_trace, status, up

app = typer.Typer(
    name="rjcache",
    help="A distributed cache with bounded loads. Start with `rjcache demo` or `rjcache up`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    up.up,
    demo.demo,
    keys.get,
    keys.put,
    keys.delete,
    keys.locate,
    status.status,
    replay.replay,
    chaos.chaos,
):
    app.command()(command)
simulate.app.command()(simulate_trace.trace)
app.add_typer(simulate.app, name="simulate")


def main() -> None:
    run(app)
