"""The capacity that is free through all of one window, and its price."""

import math
from typing import Final

from librt.vecs import vec
from mypy_extensions import i64

from wanloom.planner.state.arc_capacity import ArcCapacity
from wanloom.vectors import filled, filled_ints, place_in

_STEEPNESS: Final = 4.0
_TABLE_STEEPNESS: Final = 8.0  # For what a table uses beyond the normal load.
_TABLE_WEIGHT: Final = 2.0  # Of all failover tables together, next to the normal one.
_FLAT_TABLE_WEIGHT: Final = 0.05


class ArcRoom:
    """What is free on one arc: `normal_bps`, and `free_bps[cell]` in the `tables` that differ from normal.

    There the price is higher by the share `surcharges[cell]`. `least_bps` is the least of all tables.
    """

    def __init__(self, capacity_bps: i64) -> None:
        self.scale_bps = float(max(capacity_bps, 1))
        self.normal_bps = capacity_bps
        self.least_bps = capacity_bps
        self.tables = vec[i64]()
        self.free_bps = vec[i64]()
        self.surcharges = vec[float]()

    def update(self, capacity: ArcCapacity, first: i64, end: i64) -> float:
        """Follow the arc's capacity in these periods. Gives the sum of the surcharges."""
        if is_new := len(capacity.tables) != len(self.tables):
            self.tables, self.free_bps = capacity.tables, filled_ints(0, len(capacity.tables))
            self.surcharges = filled(0.0, len(self.tables))
        old_bps = 0 if is_new else max(self.normal_bps, 0)
        self.normal_bps = least_bps = capacity.least(first, end)
        free_bps, surcharges, normal_bps, found = self.free_bps, self.surcharges, max(least_bps, 0), 0.0
        for cell in range(len(free_bps)):
            left_bps = capacity.least_in(cell, first, end)
            least_bps = min(least_bps, left_bps)
            if (gap_bps := normal_bps - max(left_bps, 0)) != old_bps - max(free_bps[cell], 0):
                steepness = _STEEPNESS + _TABLE_STEEPNESS if gap_bps > 0 else _STEEPNESS
                surcharges[cell] = math.exp(steepness * float(gap_bps) / self.scale_bps) - 1
            free_bps[cell] = left_bps
            found += surcharges[cell]
        self.least_bps = least_bps
        return found

    def cell_of(self, table: i64) -> i64:
        """A table's cell, or -1 if it is as the normal one."""
        cell = place_in(self.tables, table)
        return cell if cell < len(self.tables) and self.tables[cell] == table else -1


class Prices:
    """The price of one bit a second on each arc: in the `normal` table, in a `failover` table, and `in_all`.

    Unless they are flat, a failover table's has the arc's surcharge there on top.
    """

    def __init__(self, normal: vec[float], failover: vec[float], in_all: vec[float], *, is_flat: bool) -> None:
        self.normal = normal
        self.failover = failover
        self.in_all = in_all
        self.is_flat = is_flat


def flat_prices(normal: vec[float], table_count: int) -> Prices:
    """Prices that ignore how full an arc is, and fall almost wholly on normal reservations."""
    weight = _FLAT_TABLE_WEIGHT / table_count
    failover = vec[float]([price * weight for price in normal])
    in_all = vec[float]([price * (1 + weight * (table_count - 1)) for price in normal])
    return Prices(normal, failover, in_all, is_flat=True)


class Room:
    """The capacity that is free through all of one window, by arc, with its prices.

    They climb steeply as an arc fills, which keeps room where it is scarce. `free_bps` is in the normal table.
    """

    def __init__(self, capacity_bps: vec[i64], metric: vec[float], table_count: int) -> None:
        self.arcs = [ArcRoom(bps) for bps in capacity_bps]
        self.free_bps = capacity_bps[:]
        self.table_count: i64 = table_count
        self.prices = Prices(metric[:], metric[:], metric[:], is_flat=False)
        widest_bps = max([each.scale_bps for each in self.arcs], default=1.0)
        self._base_prices = vec[float](
            [widest_bps / self.arcs[arc].scale_bps * metric[arc] for arc in range(len(metric))]
        )

    def update(self, arc: i64, capacity: ArcCapacity, first: i64, end: i64) -> None:
        own, prices = self.arcs[arc], self.prices
        surcharges = own.update(capacity, first, end)
        self.free_bps[arc] = own.normal_bps
        price = self._base_prices[arc] * math.exp(_STEEPNESS * (1 - float(max(own.normal_bps, 0)) / own.scale_bps))
        prices.normal[arc], prices.failover[arc] = price, price * _TABLE_WEIGHT / float(self.table_count)
        prices.in_all[arc] = price + prices.failover[arc] * (float(self.table_count - 1) + surcharges)

    def in_table(self, table: i64, prices: Prices) -> tuple[vec[i64], vec[float]]:
        """By arc, what is free in a failover table, and its price there."""
        free_bps, found = self.free_bps[:], prices.failover[:]
        for arc in range(len(found)):
            own = self.arcs[arc]
            if (cell := own.cell_of(table)) >= 0:
                free_bps[arc] = own.free_bps[cell]
                if not prices.is_flat:
                    found[arc] *= 1 + own.surcharges[cell]
        return free_bps, found
