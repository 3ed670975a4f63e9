"""How every command ends: with a result, or with one line that names the cause."""

import os
import sys

import typer

from rjcache._errors import CacheError


def run(app: typer.Typer) -> None:
    try:
        code = app(standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        code = 130
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 141
    except (CacheError, ValueError, OSError) as error:
        code = _fail(str(error), 1)
    except typer.TyperException as error:
        code = _fail(error.format_message(), error.exit_code)
    sys.exit(code if isinstance(code, int) else 0)


def _fail(message: str, code: int) -> int:
    if message:
        print("error:", " ".join(message.splitlines()), file=sys.stderr)
    return code
