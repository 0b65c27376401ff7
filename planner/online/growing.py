"""A planner whose network gains capacity while it holds its promises, for asking what that would admit."""

from typing import Any

import numpy as np

from wanloom.model.demand import Window
from wanloom.model.network import Network
from wanloom.model.plan import Plan
from wanloom.planner.online.incremental import Planner
from wanloom.planner.paths.queue_load import queue_sizes
from wanloom.planner.paths.topology import Topology
from wanloom.planner.placement.search import Search


class GrowingPlanner(Planner):
    """It plans on the `widest` network, and holds back what that has beyond the present one, at first `network`."""

    def __init__(self, network: Network, *, widest: Network, **options: Any) -> None:
        self._first = None if network is widest else network
        super().__init__(widest, **options)

    def _start_search(self, earlier: Plan | None) -> Search:
        self._search = super()._start_search(earlier)
        self._present = self._search.topology
        if self._first is not None:
            self.grow_to(self._first)
        return self._search

    def grow_to(self, network: Network) -> None:
        """Go on in a network that differs from the widest in capacities alone."""
        admitted, old, new = self._search.admitted, self._present, Topology(network.derated(self._options.scratch))
        held_bps, held_bits = old.capacity_bps - new.capacity_bps, queue_sizes(old) - queue_sizes(new)
        for arc in np.flatnonzero(held_bps).tolist():
            admitted.residual.hold(arc, int(held_bps[arc]))
            admitted.queues.reserve({arc: held_bits[arc]}, Window())
            admitted.obstacles.pop(arc, None)
        self._present = new
