"""Parallel execution of independent work: in this process, in local ones, or on Dask. The result is the same."""

import contextlib
import math
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from functools import lru_cache
from typing import Any, Self, TypeVar

from wanloom.errors import InputError, MissingToolError, Problem, WanloomError, quote
from wanloom.forks import with_forks
from wanloom.formats.values.addresses import is_host_and_port
from wanloom.progress import Progress, silent, track

S = TypeVar("S")
P = TypeVar("P")
R = TypeVar("R")

MIN_STEPS_FOR_PROCESSES = 200_000_000
"""The least work that is worth worker processes: less is done before one would have started.

A step is about one look at an arc, or 10 ns.
"""
MIN_STEPS_FOR_FORKS = 2_000_000
_BATCHES_PER_WORKER = 8
_IDLE_S = 60  # A worker whose caller was killed ends after this.
_CONNECT_S = 10
_POLL_S = 1.0
_NO_WORKERS_S = 20.0


@lru_cache(maxsize=1)
def _unpacked(shared: bytes) -> Any:
    return pickle.loads(shared)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the caller, which then ends its workers.


def _run_batch(work: Callable[[Any, P], R], shared: bytes, batch: bytes) -> bytes:
    """Do one batch in a worker. Values travel as bytes, so that Dask doesn't search them for tasks of its own."""
    try:
        return pickle.dumps([work(_unpacked(shared), piece) for piece in pickle.loads(batch)])
    except WanloomError:  # The caller does it again, and so gets the error that it would have without workers.
        return b""


class Executor:
    """Runs independent pieces of work in this process, in worker processes or on a Dask cluster.

    Use it as a context manager. Pieces whose workers are lost are done again, in the end by this process.
    """

    def __init__(self, cluster: str | None = None, workers: int | None = None, progress: Progress = silent) -> None:
        if workers is not None and workers < 1:
            raise InputError(Problem("bad-value", f"workers is {workers}; it must be 1 or more"))
        self.progress = progress
        self._workers = workers
        self._pool: Any = None
        self._client: Any = _connect(cluster) if cluster else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown(kill_workers=True)
        if self._client:
            self._client.close()

    def map(self, work: Callable[[S, P], R], shared: S, pieces: Sequence[P], stage: str, steps: int) -> list[R]:
        """`work(shared, piece)` for each piece, in order. `work` must be a pure function that can be imported."""
        workers = self._count_workers(steps)
        if not workers or not pieces:
            return [work(shared, piece) for piece in track(pieces, stage, self.progress)]
        size = math.ceil(len(pieces) / (workers * _BATCHES_PER_WORKER))
        batches = [pieces[start : start + size] for start in range(0, len(pieces), size)]
        packed: object = pickle.dumps(shared)
        if self._client:  # As a task, and not as scattered data, it can be made again if its worker is lost.
            packed = self._client.submit(bytes, packed)
        await_result = self._await_cluster if self._client else _await_process
        futures = [self._submit(work, packed, pickle.dumps(batch)) for batch in batches]
        results: list[R] = []
        for batch, future in zip(track(batches, stage, self.progress), futures, strict=True):
            done = await_result(future) if future else None
            results += pickle.loads(done) if done else (work(shared, piece) for piece in batch)
        return results

    @property
    def is_remote(self) -> bool:
        """Whether workers may be on other machines, which don't see this one's files."""
        return self._client is not None

    def map_over_large(
        self, work: Callable[[S, P], R], shared: S, pieces: Sequence[P], stage: str, steps: int
    ) -> list[R]:
        """As `map`, for a `shared` that would take longer to pickle than to work on.

        Local workers are forks of this process, so `work` may use no library that has threads, such as HiGHS. Where
        forking isn't safe, it is all done here.
        """
        if self._client:
            return self.map(work, shared, pieces, stage, steps)
        can_fork = sys.platform == "linux" and threading.active_count() == 1 and steps >= MIN_STEPS_FOR_FORKS
        forks = min(self._workers or len(os.sched_getaffinity(0)), len(pieces)) - 1 if can_fork else 0
        done = (
            with_forks(lambda n: work(shared, pieces[n]), len(pieces), forks, stage, self.progress) if forks > 0 else {}
        )
        numbers = range(len(pieces)) if done else track(range(len(pieces)), stage, self.progress)
        return [done[number] if number in done else work(shared, pieces[number]) for number in numbers]

    def _count_workers(self, steps: int) -> int:
        """The number of workers to use, or 0 for work that is best done here."""
        if self._client:
            return max(1, len(self._client.nthreads()))
        if steps < MIN_STEPS_FOR_PROCESSES or self._workers == 1:
            return 0
        import loky  # Unlike multiprocessing, it neither forks nor runs the caller's script again.

        count: int = self._workers or loky.cpu_count()
        if count > 1 and not self._pool:
            self._pool = loky.ProcessPoolExecutor(count, timeout=_IDLE_S, initializer=_start_worker)
        return count if count > 1 else 0

    def _submit(self, *arguments: object) -> Any:
        if self._client:
            return self._client.submit(_run_batch, *arguments, pure=False)
        with contextlib.suppress(BrokenExecutor):
            return self._pool.submit(_run_batch, *arguments)
        return None

    def _await_cluster(self, future: Any) -> bytes | None:
        last_seen = time.monotonic()
        while self._client:
            try:
                try:
                    return bytes(future.result(_POLL_S))
                except TimeoutError:
                    last_seen = time.monotonic() if self._client.nthreads() else last_seen
                if time.monotonic() - last_seen > _NO_WORKERS_S:
                    raise ConnectionError("it has no workers")
            except Exception as error:  # If the fault is in the work itself, it shows again here.
                warnings.warn(f"warning: the cluster failed ({error}); going on without it", stacklevel=2)
                client, self._client = self._client, None
                client.close()
        return None


def _await_process(future: Any) -> bytes | None:
    """A worker process's result, or None if the work must be done here."""
    try:
        return bytes(future.result())
    except BrokenExecutor:
        return None


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise MissingToolError("a cluster needs Dask: install wanloom with its extra, pip install '.[dask]'") from None
    _require_address(distributed, address)
    try:
        return distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(Problem("unreachable", f"can't reach the Dask cluster {quote(address)}: {error}")) from None


def _require_address(distributed: Any, address: str) -> None:
    """Refuse an address that Dask can't use, as its client would hang as it closes, and then print a traceback."""
    scheme, place = distributed.comm.parse_address(address)
    try:
        distributed.comm.registry.get_backend(scheme)
        distributed.comm.get_address_host(address)
        is_right = scheme not in ("tcp", "tls") or is_host_and_port(place)
    except (ValueError, ImportError):
        is_right = False
    if not is_right:
        message = f"can't reach the Dask cluster {quote(address)}: that is not an address, such as tcp://HOST:8786"
        raise InputError(Problem("bad-value", message))
    if scheme in ("tls", "wss") and not distributed.Security().tls_ca_file:
        raise InputError(Problem("missing", f"{quote(address)} needs distributed.comm.tls in Dask's configuration"))
