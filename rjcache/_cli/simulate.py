"""`rjcache simulate`: the paper's experiments."""

import typer

app = typer.Typer(help="Run the paper's experiments. No cluster is needed.", no_args_is_help=True)
