"""The low-latency queues as the search for one pair sees them.

What a reservation takes of a queue is no multiple of its rate: it has a whole burst, which grows with each hop. So a
search is guided by a limit that errs towards "fits", and what it finds is then counted exactly.
"""

import math
from collections import Counter
from collections.abc import Callable

import numpy as np
from librt.vecs import vec

from wanloom.model.queueing import METER_TICK_MS, Bucket
from wanloom.planner.paths.ends import Ends
from wanloom.planner.paths.graph import BLOCKED, Weights
from wanloom.planner.paths.queue_load import queued_by_arc
from wanloom.planner.paths.topology import Amounts, Reservations, Topology, mirrored
from wanloom.planner.state.routing import TableCuts
from wanloom.vectors import floats

_NO_LIMIT_BPS = 2**62
_MAX_RETRIES = 8
_TIE_BREAK = 1e-3  # Of a hop.


class PairQueues:
    """The room for one pair in the queues, which is `free_bits[arc, table]`.

    `back` is the bucket of its symmetric way back, which needs room too.
    """

    def __init__(self, topology: Topology, ends: Ends, bucket: Bucket, back: Bucket | None, free_bits: Amounts) -> None:
        self._topology, self._free_bits = topology, free_bits
        self._buckets = (bucket, back) if back else (bucket,)
        fewest = np.min([topology.fewest_hops(leg.src) for leg in ends.from_each_home], 0)
        self._growth_ms = METER_TICK_MS + fewest * bucket.budget_ms
        self._has_queue = np.array(list(map(topology.has_queue, range(len(topology.hops)))))

    def most_bps(self, table: int) -> Amounts:
        """By arc, the most that one reservation could have there, if it came by the fewest hops."""
        bucket = self._buckets[0]
        bps = 1000 * np.floor((self._free_bits[:, table] - bucket.burst_bits) / self._growth_ms + 1e-6).clip(min=0)
        is_limited = self._has_queue & (bps < bucket.bandwidth_bps)
        return np.where(is_limited, np.minimum(bps, bucket.bandwidth_bps).astype(np.int64), _NO_LIMIT_BPS)

    def _queued(self, reservations: Reservations) -> Counter[int]:
        there_bps, back_bps = (math.ceil(self._buckets[way].bandwidth_bps) for way in (0, -1))
        return queued_by_arc(self._topology, self._buckets, (reservations, mirrored(reservations, there_bps, back_bps)))

    def overfull_tables(self, option: Reservations, cuts: TableCuts) -> list[int]:
        """The tables in which the reservations that are alive there are too much for a queue."""
        load: dict[int, Amounts] = {}
        for each in option:
            is_alive = np.ones(cuts.count, np.int64)
            is_alive[list(cuts.of(each[0]))] = 0
            for arc, bits in self._queued((each,)).items():
                load[arc] = load.get(arc, 0) + bits * is_alive
        is_overfull = np.array(list(load.values())) > self._free_bits[list(load)].clip(min=0)
        tables: list[int] = np.flatnonzero(is_overfull.any(0)).tolist()
        return tables

    def fitting(self, table: int, prices: Weights, find: Callable[[vec[float]], Reservations]) -> Reservations:
        """Reservations that `find` gives for some weights, and that fit the queues in a table. Nothing, if none do.

        After the cheapest come those with the fewest hops, whose bursts grow least. A queue that is too full even for
        those is then left out.
        """
        weights = np.array(prices)
        for attempt in range(_MAX_RETRIES):
            found = find(floats(weights))
            full = [arc for arc, bits in self._queued(found).items() if bits > self._free_bits[arc, table]]
            if not full:
                return found
            if attempt:
                weights[[arc ^ way for arc in full for way in range(len(self._buckets))]] = BLOCKED
            else:
                weights = 1 + weights * (_TIE_BREAK / weights[weights < BLOCKED].max())
        return ()
