"""The `wanloom` command."""

import gc
import signal
import sys
import warnings
from types import FrameType

from wanloom.cli.overview import app
from wanloom.cli.streams import BROKEN_PIPE_STATUS, guard_standard_streams
from wanloom.errors import InputError

__all__ = ["app", "main"]

_ONE_JOB = {"plan", "check", "compile", "explain", "report", "rules", "run", "verify"}
"""The commands that end before their garbage matters."""


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    from wanloom.cli.console import say

    say([str(message)], "yellow", to_stderr=True)


def _leave(number: int, frame: FrameType | None) -> None:
    raise SystemExit(128 + number)


def main() -> None:
    # These then clean up as Ctrl-C does, unless the caller has them ignored, as nohup does.
    for name in ("SIGTERM", "SIGHUP"):
        if (number := getattr(signal, name, None)) and signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _leave)
    output = guard_standard_streams()
    warnings.showwarning = _show_warning
    # Plans are many small, long-lived objects, and the default has the collector walk them again and again.
    gc.set_threshold(200_000, 50, 100)
    if _ONE_JOB.intersection(sys.argv[1:2]):
        gc.disable()
    try:
        app(prog_name="wanloom")
    except SystemExit as leaving:
        sys.stdout.flush()
        if leaving.code or not output.fault:
            raise
        sys.exit(BROKEN_PIPE_STATUS if isinstance(output.fault, BrokenPipeError) else InputError.exit_status)
    finally:
        gc.freeze()  # Spares the interpreter a last walk over all objects.
        gc.enable()
