"""Ways to spare Python's garbage collector the millions of small objects in a large plan."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collection_paused() -> Iterator[None]:
    """For work that builds millions of small objects with no cycles, which the collector would walk again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def abandon(value: object) -> None:
    """Leave a value to the collector, instead of freeing it at once. A command that is about to end then never does."""
    cycle = [value]
    cycle.append(cycle)
