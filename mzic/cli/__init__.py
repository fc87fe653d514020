"""The `mzic` command. Nothing heavy is imported until the arguments have been read, so `--help` is instant."""

import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from importlib import import_module

from mzic.cli.arguments import parser
from mzic.cli.messages import Messages
from mzic.errors import MzicError, MzicWarning

_MISTAKE, _BUG, _INTERRUPTED, _CLOSED_PIPE = 2, 70, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    messages = Messages()
    try:
        status = _run(argv, messages)
        print(end="", flush=True)
        return status
    except MzicError as error:
        messages.say("error", str(error))
    except MemoryError:
        messages.say("error", "there is not enough memory. Try fewer subjects, categories or terms.")
    except KeyboardInterrupt:
        return _INTERRUPTED
    except OSError as error:
        _discard_output()
        if isinstance(error, BrokenPipeError):
            return _CLOSED_PIPE
        messages.say("error", f"{error.filename or 'cannot go on'}: {error.strerror or error}.")
    except Exception:
        # Python's own status, 1, would read as a failed check.
        traceback.print_exc()
        messages.say("error", "this is a bug in mzic. Please report it, with the lines above.")
        return _BUG
    return _MISTAKE


def _run(argv: Sequence[str] | None, messages: Messages) -> int:
    try:
        arguments = parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Redirected on Windows, it has a code page that lacks most of the world's letters.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", MzicWarning)
        warnings.showwarning = lambda message, *_, **__: messages.say("warning", str(message))
        status: int = import_module(f"mzic.cli.{arguments.command}").run(arguments, messages)
    return status


def _discard_output() -> None:
    """If standard output is what failed, Python would try it again on leaving, and complain."""
    try:
        print(end="", flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
