"""The time and memory of a call or of a whole command, today's or the release's."""

import contextlib
import io
import os
import re
import subprocess
import tarfile
import threading
import time
from pathlib import Path
from typing import NamedTuple

from tests.support import ROOT, WANLOOM

RELEASE = "d491e4c"


class Cost(NamedTuple):
    """A command's time, and the most memory that it and its workers held at once."""

    seconds: float
    bytes: int

    def __repr__(self):
        return f"{self.seconds:.1f} s and {self.bytes / 1e9:.2f} GB"


def seconds(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def _resident_bytes(pid):
    """Of a process and all below it. A page that several share counts once."""
    with contextlib.suppress(OSError, TypeError):
        children = [each for path in Path(f"/proc/{pid}/task").glob("*/children") for each in path.read_text().split()]
        own_kb = int(re.search(r"Pss: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text())[1])
        return 1024 * own_kb + sum(map(_resident_bytes, children))
    return 0


def command(*arguments, source=None):
    """The cost of a command. It runs the code in `source`, if that is given."""
    peak, done = 0, threading.Event()
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | ({"PYTHONPATH": str(source)} if source else {})

    def watch():
        nonlocal peak
        while not done.wait(0.4):
            peak = max(peak, _resident_bytes(process.pid))

    words = [*WANLOOM, *map(str, arguments)]
    with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=environment) as process:
        threading.Thread(target=watch, daemon=True).start()
        elapsed_s, (_, errors) = seconds(process.communicate)
        done.set()
    assert process.returncode == 0, errors
    return Cost(elapsed_s, peak)


def unpack_release(folder):
    """Gives the release's `source`."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder / "src"
