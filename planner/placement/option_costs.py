"""What one pair's reservations cost in each table: the price of their capacity, and of moving others for it."""

import math
from typing import Final

from librt.vecs import vec
from mypy_extensions import i64

from wanloom.model.plan import NORMAL
from wanloom.planner.paths.topology import Reservations, mirrored
from wanloom.planner.state.loss_model import LossModel
from wanloom.planner.state.room import ArcRoom, Prices, Room
from wanloom.vectors import filled

# In units of the pair's cheapest route.
_SPLIT_COST: Final = 0.1
NORMAL_EVICTION_COST: Final = 10.0
_TABLE_EVICTION_COST: Final = 0.3


class ReclaimableCapacity:
    """The capacity by arc that a search may reserve although it isn't free: normally, and in failover tables."""

    def __init__(self, normal_bps: vec[i64], table_bps: vec[i64]) -> None:
        self.normal_bps = normal_bps
        self.table_bps = table_bps


class OptionCosts:
    """The cost of a pair's options in each table, which is infinite where one doesn't fit.

    `unit_cost` is the price of a cheap route. A symmetric pair pays for its way back too, which has `back_bps`.
    """

    def __init__(
        self,
        loss_model: LossModel,
        room: Room,
        prices: Prices,
        reach: ReclaimableCapacity | None,
        bandwidth_bps: int,
        back_bps: int,
        unit_cost: float,
    ) -> None:
        self._topology = loss_model.topology
        self._cuts = loss_model.cuts
        self._room = room
        self._prices = prices
        self._reach = reach
        self._bandwidth_bps = bandwidth_bps
        self._back_bps = back_bps
        self._unit_cost = unit_cost

    def of(self, option: Reservations) -> vec[float]:
        is_split = option[0][1] < self._bandwidth_bps and option[0][0][0] not in self._topology.sources_by_arc
        per_bps = (1 + _SPLIT_COST if is_split else 1.0) / (float(self._bandwidth_bps) * self._unit_cost)
        load = self._load(option)
        costs = self._while_all_live(load, per_bps)
        costs[NORMAL] = self._in_table(NORMAL, load, per_bps)
        dead_by_table: dict[int, int] = {}
        for index, (route, _) in enumerate(option):
            for table in self._cuts.of(route):
                dead_by_table[table] = dead_by_table.get(table, 0) | 1 << index
        load_by_dead: dict[int, list[tuple[int, int]]] = {(1 << len(option)) - 1: []}
        for table, dead in dead_by_table.items():
            if dead not in load_by_dead:
                load_by_dead[dead] = self._load(self._cuts.survivors(option, table))
            costs[table] = self._in_table(table, load_by_dead[dead], per_bps)
        return costs

    def _load(self, reservations: Reservations) -> list[tuple[int, int]]:
        """Each arc with the load that these reservations put on it."""
        if len(reservations) == 1 and reservations[0][1] <= self._bandwidth_bps and not self._back_bps:
            return [(arc, reservations[0][1]) for arc in reservations[0][0]]
        load: dict[int, int] = {}
        self._add_load(load, reservations, self._bandwidth_bps)
        if self._back_bps:
            self._add_load(load, mirrored(reservations, self._bandwidth_bps, self._back_bps), self._back_bps)
        return list(load.items())

    def _add_load(self, load: dict[int, int], reservations: Reservations, bandwidth_bps: int) -> None:
        for route, bps in reservations:
            for arc in route:
                load[arc] = load.get(arc, 0) + bps
            if route[-1] in self._topology.limited_exits:
                load[route[-1]] = min(load[route[-1]], bandwidth_bps)

    def _while_all_live(self, load: list[tuple[int, int]], per_bps: float) -> vec[float]:
        """The cost of a load in each failover table."""
        prices, plain = self._prices.failover, 0.0
        for arc, bps in load:
            plain += prices[arc] * float(bps) * per_bps
        costs = filled(plain, self._room.table_count)
        for arc, bps in load:
            own = self._room.arcs[arc]
            if not self._prices.is_flat:
                price, tables, surcharges = prices[arc] * float(bps) * per_bps, own.tables, own.surcharges
                for cell in range(len(tables)):
                    costs[tables[cell]] += price * surcharges[cell]
            if bps > own.least_bps:
                _add_where_short(costs, own, bps, self._eviction(arc, bps, is_normal=False))
        return costs

    def _in_table(self, table: i64, load: list[tuple[int, int]], per_bps: float) -> float:
        prices, cost = self._prices.normal if table == NORMAL else self._prices.failover, 0.0
        for arc, bps in load:
            own = self._room.arcs[arc]
            price, free_bps = prices[arc], own.normal_bps
            if table != NORMAL and (cell := own.cell_of(table)) >= 0:
                price, free_bps = (
                    price if self._prices.is_flat else price * (1 + own.surcharges[cell]),
                    own.free_bps[cell],
                )
            cost += price * float(bps) * per_bps
            if bps > free_bps:
                cost += self._eviction(arc, bps, is_normal=table == NORMAL)
        return cost

    def _eviction(self, arc: i64, bps: i64, *, is_normal: bool) -> float:
        """The cost of moving others off an arc in one table, for so much."""
        if self._reach is None or bps > (self._reach.normal_bps if is_normal else self._reach.table_bps)[arc]:
            return math.inf
        return NORMAL_EVICTION_COST + _TABLE_EVICTION_COST if is_normal else _TABLE_EVICTION_COST


def _add_where_short(costs: vec[float], own: ArcRoom, bps: i64, cost: float) -> None:
    tables, free_bps = own.tables, own.free_bps
    if bps <= own.normal_bps:
        for index in range(len(tables)):
            if bps > free_bps[index]:
                costs[tables[index]] += cost
        return
    cell: i64 = 0
    for table in range(len(costs)):
        has_cell = cell < len(tables) and tables[cell] == table
        if not has_cell or bps > free_bps[cell]:
            costs[table] += cost
        if has_cell:
            cell += 1
