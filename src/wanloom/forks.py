"""Work shared with forks of this process, which have all its data without a copy being sent."""

import contextlib
import os
import pickle
import signal
import tempfile
from collections.abc import Callable, Iterator
from typing import IO, Any, TypeVar

from wanloom.errors import WanloomError
from wanloom.progress import Progress

R = TypeVar("R")


def with_forks(result_of: Callable[[int], R], count: int, forks: int, stage: str, progress: Progress) -> dict[int, R]:
    """The results of pieces 0 to `count` - 1, which this process and so many forks take in turn.

    A piece is left out if it raised one of wanloom's errors, or if its fork failed. A fork's results come back in a
    file, as it would otherwise wait at a pipe until this process had time to read.
    """
    import multiprocessing

    context, done = multiprocessing.get_context("fork"), dict[int, R]()
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        taken, children = context.Value("l", 0), []
        for _ in range(forks):
            file = stack.enter_context(tempfile.TemporaryFile())
            (child := context.Process(target=_work_in_fork, args=(result_of, taken, count, file, os.getpid()))).start()
            stack.callback(child.join)
            stack.callback(child.kill)
            children.append((child, file))
        for number in _turns(taken, count):
            progress(stage, number, count)
            with contextlib.suppress(WanloomError):
                done[number] = result_of(number)
        for child, file in children:
            child.join()
            file.seek(0)
            while child.exitcode == 0 and file.peek(1):
                done |= pickle.load(file)
        progress(stage, count, count)
    return done


def _turns(taken: Any, count: int) -> Iterator[int]:
    while True:
        with taken.get_lock():
            number, taken.value = taken.value, taken.value + 1
        if number >= count:
            return
        yield number


def _work_in_fork(result_of: Callable[[int], object], taken: Any, count: int, file: IO[bytes], parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then ends its forks.
    status = 1
    try:
        for number in _turns(taken, count):
            if os.getppid() != parent:
                return
            with contextlib.suppress(WanloomError):
                pickle.dump({number: result_of(number)}, file)
        file.flush()
        status = 0
    finally:
        os._exit(status)  # The parent does again what failed here, and so reports any fault itself.
