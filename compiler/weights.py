"""Rates to whole hash slots."""

from collections.abc import Callable, Sequence

from wanloom.compiler.program import Share, Split
from wanloom.model.rates import Rates
from wanloom.p4src.wire import RESERVED, SLOTS, UNRESERVED

MAX_EXCESS_SLOTS = 1.25  # Just under half a percentage point.


def split_of(rates: Rates, start_of: Callable[[str], int]) -> Split:
    """`start_of` gives the start of one of the pair's tunnels."""
    parts: list[tuple[int | None, int, float]] = [(start_of(t), RESERVED, bps) for t, bps in rates.reserved_bps.items()]
    parts.sort()
    if rates.unreserved_bps:
        parts.append((start_of(rates.fallback) if rates.fallback else None, UNRESERVED, rates.unreserved_bps))
    if not any(bps for *_, bps in parts):
        return (Share(None, UNRESERVED, SLOTS),)
    counts = apportion([bps for *_, bps in parts], [queue == RESERVED for _, queue, _ in parts])
    return tuple(Share(start, queue, slots) for (start, queue, _), slots in zip(parts, counts, strict=True) if slots)


def apportion(rates: Sequence[float], is_reserved: Sequence[bool]) -> list[int]:
    """Slots for each rate, each within half a point of its share.

    All are rounded down. A slot that is left goes where it overloads a reservation least, which is to unreserved
    traffic or to a large share: one slot more can be a large part of a small one.
    """
    ideal = [SLOTS * rate / sum(rates) for rate in rates]
    counts = [int(slots + 1e-9) for slots in ideal]
    for _ in range(SLOTS - sum(counts)):
        takers = (i for i, slots in enumerate(ideal) if slots and counts[i] + 1 - slots <= MAX_EXCESS_SLOTS)
        counts[min(takers, key=lambda i: (is_reserved[i], (counts[i] + 1) / ideal[i]))] += 1
    return counts
