"""The room that is left in each low-latency queue, in each table and at each time."""

import bisect
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from wanloom.model.demand import Window
from wanloom.model.queueing import Bucket
from wanloom.planner.paths.queue_load import queue_sizes, queued_by_arc
from wanloom.planner.paths.topology import Amounts, Topology
from wanloom.planner.state.residual_capacity import ResidualCapacity
from wanloom.planner.state.routing import Routing, TableCuts

QueueLoad = Mapping[int, Amounts]
"""For some arcs, the bits in their queue by table."""


def queue_load(
    topology: Topology, cuts: TableCuts, buckets: Sequence[Bucket], routings: Iterable[Routing]
) -> QueueLoad:
    """The bits that the routings of pairs with these buckets put in queues."""
    load: dict[int, Amounts] = defaultdict(lambda: np.zeros(cuts.count, np.int64))
    for bucket, routing in zip(buckets, routings, strict=False):
        normal = queued_by_arc(topology, [bucket], [routing.normal])
        for arc, bits in normal.items():
            load[arc] += bits
        for table in cuts.irregular(routing):
            rise = queued_by_arc(topology, [bucket], [cuts.in_table(routing, table)])
            rise.subtract(normal)
            for arc, bits in rise.items():
                load[arc][table] += bits
    return dict(load)


class QueueRoom:
    """The bits that are free in each low-latency queue, by the periods of a `ResidualCapacity`, arc and table.

    It takes no time and no memory until there is a low-latency demand.
    """

    def __init__(self, topology: Topology, residual: ResidualCapacity) -> None:
        self._topology, self._residual = topology, residual
        self._times: list[float] = []
        self._free_bits: Amounts | None = None

    @cached_property
    def size_bits(self) -> Amounts:
        """By arc, what its queue holds when it is empty."""
        return queue_sizes(self._topology)

    @property
    def free_bits(self) -> Amounts:
        """By period, arc and table. The residual capacity keeps a period for every window that is reserved."""
        times = self._residual.times
        if self._free_bits is None:
            shape = len(times), len(self.size_bits), self._residual.table_count
            self._free_bits = np.broadcast_to(self.size_bits[:, None], shape).copy()
        elif times != self._times:
            self._free_bits = self._free_bits[[bisect.bisect_right(self._times, time) - 1 for time in times]]
        self._times = times
        return self._free_bits

    def free_in(self, window: Window) -> Amounts:
        """By arc and table, the least that is free in the window."""
        return np.asarray(self.free_bits[self._residual.periods(window)].min(0))

    def reserve(self, load: QueueLoad, window: Window, sign: int = 1) -> None:
        for arc, bits in load.items():
            self.free_bits[self._residual.periods(window), arc] -= sign * bits

    def shortfalls(self, load: QueueLoad, window: Window) -> QueueLoad:
        """For each arc whose queue has no room for a load that isn't reserved, the bits that it lacks by table."""
        periods = self._residual.periods(window)
        lacking = {arc: bits - self.free_bits[periods, arc].min(0).clip(min=0) for arc, bits in load.items()}
        return {arc: bits for arc, bits in lacking.items() if bits.max() > 0}
