"""The command line."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from kqjax.cli.arguments import parser
from kqjax.core.errors import InputError, WorkerExit


def main(argv: Sequence[str] | None = None) -> int:
    """Gives 0; 1 if a write, a worker or every seed failed; 2 for bad input; 130 on Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):  # a pipe on Windows has a code page, which lacks θ
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        args = parser().parse_args(argv)
        sys.path.append(os.getcwd())  # where a module:Name is most likely to be
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            return args.command(args) or 0
    except InputError as error:
        _say(f"error: {error}")
        return 2
    except WorkerExit as error:
        _say(" ".join([f"error: {error}.", *getattr(error, "__notes__", [])]))
        return 1
    except OSError as error:
        _say(f"error: {error.strerror if error.strerror and not error.filename else error}")
        return 1
    except KeyboardInterrupt as interrupt:
        _say(f"interrupted; {interrupt}" if interrupt.args else "interrupted")
        return 130


def _say(text: str) -> None:
    print("kqjax:", " ".join(text.splitlines()), file=sys.stderr)
