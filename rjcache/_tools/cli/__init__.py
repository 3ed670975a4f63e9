"""The `rjcache` command."""

import typer

from rjcache._command import Version, run
from rjcache._tools.cli import (
    chaos,
    contents,
    demo,
    keys,
    replay,
    simulate,
    simulate_trace,
    status,
    top,
    up,
)
from rjcache._tools.cli.advice import in_terms_of_options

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
    contents.keys,
    contents.inspect,
    contents.clear,
    status.status,
    top.top,
    replay.replay,
    chaos.chaos,
):
    app.command()(command)
simulate.app.command()(simulate_trace.trace)
app.add_typer(simulate.app, name="simulate")


@app.callback()
def _options(version: Version = False) -> None:
    pass


def main() -> None:
    run(app, in_terms_of_options)
