"""What one pair's reservations cost in each table: the price of their capacity, and of moving others for it."""

import math
from typing import Final

from librt.vecs import vec
from mypy_extensions import i64

from wanloom.model.plan import NORMAL
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.topology import Reservations, mirrored
from wanloom.planner.state.loss_model import LossModel
from wanloom.planner.state.room import ArcRoom, Prices, Room
from wanloom.vectors import add_scaled, filled, total_at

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

    A symmetric pair pays for its way back too, which has `back_bps`.
    """

    def __init__(
        self,
        loss_model: LossModel,
        room: Room,
        prices: Prices,
        reach: ReclaimableCapacity | None,
        bandwidth_bps: int,
        back_bps: int,
    ) -> None:
        self._topology = loss_model.topology
        self._cuts = loss_model.cuts
        self._room = room
        self._prices = prices
        self._reach = reach
        self._bandwidth_bps = bandwidth_bps
        self._back_bps = back_bps
        self._has_exits = bool(loss_model.topology.limited_exits)
        self._prices_by_route: dict[Route, vec[float]] = {}

    def of(self, option: Reservations, unit_cost: float) -> vec[float]:
        """`unit_cost` is the price of a cheap route."""
        is_split = option[0][1] < self._bandwidth_bps and option[0][0][0] not in self._topology.sources_by_arc
        per_bps = (1 + _SPLIT_COST if is_split else 1.0) / (float(self._bandwidth_bps) * unit_cost)
        costs = filled(0.0, self._room.table_count)
        for route, bps in self._with_way_back(option):
            add_scaled(costs, self._prices_of(route), float(bps) * per_bps)
        if load := self._tight_load(option):
            add_scaled(costs, self._on_tight_arcs(option, load, per_bps), 1.0)
        return costs

    def _with_way_back(self, reservations: Reservations) -> Reservations:
        return (
            reservations + mirrored(reservations, self._bandwidth_bps, self._back_bps)
            if self._back_bps
            else reservations
        )

    def _prices_of(self, route: Route) -> vec[float]:
        """By table, the price of one bit a second on a route, but for a limited exit. A cut route costs nothing."""
        if route not in self._prices_by_route:
            found = self._prices_by_route[route] = self._by_table(
                route[:-1] if route[-1] in self._topology.limited_exits else route
            )
            for table in self._cuts.of(route):
                found[table] = 0.0
        return self._prices_by_route[route]

    def _by_table(self, arcs: Route) -> vec[float]:
        prices = self._prices
        found = filled(total_at(prices.failover, arcs), self._room.table_count)
        for arc in () if prices.is_flat else arcs:
            price, own = prices.failover[arc], self._room.arcs[arc]
            tables, surcharges = own.tables, own.surcharges
            for cell in range(len(tables)):
                found[tables[cell]] += price * surcharges[cell]
        found[NORMAL] = total_at(prices.normal, arcs)
        return found

    def _on_tight_arcs(self, option: Reservations, load: list[tuple[int, int]], per_bps: float) -> vec[float]:
        """The costs that don't add up route by route: of arcs that are short in some table, and of limited exits."""
        costs = filled(0.0, self._room.table_count)
        for arc, bps in load:
            if arc in self._topology.limited_exits:
                add_scaled(costs, self._by_table((arc,)), float(bps) * per_bps)
            if bps > (own := self._room.arcs[arc]).least_bps:
                _add_where_short(costs, own, bps, self._eviction(arc, bps, is_normal=False))
        costs[NORMAL] = self._in_table(NORMAL, load, per_bps)
        dead_by_table: dict[int, int] = {}
        for index, (route, _) in enumerate(option):
            for table in self._cuts.of(route):
                dead_by_table[table] = dead_by_table.get(table, 0) | 1 << index
        load_by_dead: dict[int, list[tuple[int, int]]] = {(1 << len(option)) - 1: []}
        for table, dead in dead_by_table.items():
            if dead not in load_by_dead:
                load_by_dead[dead] = self._tight_load(self._cuts.survivors(option, table))
            costs[table] = self._in_table(table, load_by_dead[dead], per_bps)
        return costs

    def _tight_load(self, reservations: Reservations) -> list[tuple[int, int]]:
        """The load of these reservations on each limited exit, and on each arc that is short of it in some table."""
        load, exits, arcs = dict[int, int](), self._topology.limited_exits, self._room.arcs
        every = self._with_way_back(reservations)
        most_bps = i64(sum([bps for _, bps in every]))
        for index, (route, bps) in enumerate(every):
            for arc in route:
                if most_bps > arcs[arc].least_bps:
                    load[arc] = load.get(arc, 0) + bps
            if exits and (last := route[-1]) in exits:
                held_bps = load[last] if most_bps > arcs[last].least_bps else load.get(last, 0) + bps
                load[last] = min(held_bps, self._bandwidth_bps if index < len(reservations) else self._back_bps)
        return [(arc, bps) for arc, bps in load.items() if bps > arcs[arc].least_bps or arc in exits]

    def _in_table(self, table: i64, load: list[tuple[int, int]], per_bps: float) -> float:
        prices, cost = self._prices.normal if table == NORMAL else self._prices.failover, 0.0
        for arc, bps in load:
            own = self._room.arcs[arc]
            cell = own.cell_of(table)
            if self._has_exits and arc in self._topology.limited_exits:
                surcharge = 0.0 if cell < 0 or self._prices.is_flat else own.surcharges[cell]
                cost += prices[arc] * (1 + surcharge) * float(bps) * per_bps
            if bps > (own.normal_bps if cell < 0 else own.free_bps[cell]):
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
