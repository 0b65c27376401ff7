"""What is reserved on each arc, normally and in each failover table."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from wanloom.model.demand import Pair
from wanloom.model.plan import NORMAL
from wanloom.planner.topology import Route, Topology

SPARE_COST = 0.05
"""What bandwidth in one table costs, next to normal bandwidth: the other tables can use the same room."""
_PRICE_STEEPNESS = 4.0

Reservations = Mapping[Route, int]


def needed_bps(pair: Pair) -> int:
    return math.ceil(pair.bandwidth_bps)


@dataclass(frozen=True)
class Placement:
    """A pair's normal reservations, and the spare ones that tables add to them because a promise needs it.

    A table never takes a live normal reservation away. So an active table is never worse for a pair than none.
    """

    normal: Reservations
    spare_by_table: Mapping[int, Reservations] = field(default_factory=dict)

    def entries(self) -> Iterator[tuple[int, Route, int]]:
        """(table, route, bps) for each reservation."""
        for table, reservations in ((NORMAL, self.normal), *self.spare_by_table.items()):
            yield from ((table, route, bps) for route, bps in reservations.items())

    def scaled(self, new_bps: int, old_bps: int) -> "Placement":
        """For a pair of another size. Rounding up keeps every set of routes that served it."""

        def resized(reservations: Reservations) -> Reservations:
            return {route: -(-bps * new_bps // old_bps) for route, bps in reservations.items()}

        return Placement(resized(self.normal), {table: resized(each) for table, each in self.spare_by_table.items()})

    @property
    def bandwidth_used(self) -> float:
        """Bits a second times hops: what scheduling keeps small."""
        return sum(bps * len(route.arcs) * (SPARE_COST if table else 1) for table, route, bps in self.entries())


class Ledger:
    """`free_bps[arc, table]` is what is left. Normal reservations count in every table that leaves them alive."""

    def __init__(
        self, topology: Topology, down_by_table: Sequence[frozenset[str]], capacity_bps: Sequence[int]
    ) -> None:
        self.topology = topology
        self.down_by_table = down_by_table
        self.capacity_bps = np.array(capacity_bps, dtype=np.int64)
        self.free_bps = np.repeat(self.capacity_bps[:, None], len(down_by_table), axis=1)
        self._alive_by_route: dict[Route, NDArray[np.bool_]] = {}

    def alive(self, route: Route) -> NDArray[np.bool_]:
        """For each table, whether its failures leave the route alive."""
        if route not in self._alive_by_route:
            self._alive_by_route[route] = np.array([route.tunnel.survives(down) for down in self.down_by_table])
        return self._alive_by_route[route]

    def in_table(self, placement: Placement, table: int) -> dict[Route, int]:
        """A pair's live reservations in that table."""
        reservations = {route: bps for route, bps in placement.normal.items() if self.alive(route)[table]}
        for route, bps in placement.spare_by_table.get(table, {}).items():
            reservations[route] = reservations.get(route, 0) + bps
        return reservations

    def room_bps(self, route: Route) -> int:
        """The largest normal reservation that fits."""
        return int(self.free_bps[route.arcs].min(axis=0)[self.alive(route)].min())

    def reserve(self, placements: Iterable[Placement], sign: int = 1) -> None:
        for placement in placements:
            for table, route, bps in placement.entries():
                if table == NORMAL:
                    self.free_bps[route.arcs] -= sign * bps * self.alive(route)
                else:
                    self.free_bps[route.arcs, table] -= sign * bps

    def release(self, placements: Iterable[Placement]) -> None:
        self.reserve(placements, -1)

    def exchange(self, old: Sequence[Placement], new: Sequence[Placement]) -> bool:
        """Reserve `new` in place of `old` if that fits, and say whether it did."""
        self.release(old)
        self.reserve(new)
        if self.free_bps.min(initial=0) >= 0:
            return True
        self.release(new)
        self.reserve(old)
        return False

    def congestion_prices(self) -> list[float]:
        """A price for each arc that climbs steeply as it fills, which keeps room where it is scarce."""
        capacity = np.maximum(self.capacity_bps, 1)
        utilisation = 1 - self.free_bps.min(axis=1) / capacity
        prices: list[float] = (np.exp(_PRICE_STEEPNESS * utilisation) * capacity.max(initial=1) / capacity).tolist()
        return prices
