"""An entry of the admitted set: one demand with its reservations in every table."""

import math

from librt.vecs import vec

from wanloom.model.demand import Demand, Window
from wanloom.model.plan import NORMAL
from wanloom.model.queueing import is_low_latency
from wanloom.planner.paths.graph import crosses
from wanloom.planner.paths.path_rules import fits_slots, footprint_of, is_whole
from wanloom.planner.paths.queue_load import buckets_of
from wanloom.planner.paths.topology import Reservations, reverse
from wanloom.planner.state.loss_model import LossModel, Outage, is_served_in
from wanloom.planner.state.queue_room import QueueLoad, queue_load
from wanloom.planner.state.routing import Routing
from wanloom.vectors import total, total_at

Normal = tuple[Reservations, ...]
"""The normal reservations of each pair of a demand."""


def load_of(normal: Normal) -> dict[int, int]:
    """The load of these reservations on each arc that they use, in bits a second."""
    load: dict[int, int] = {}
    for reservations in normal:
        for route, bps in reservations:
            for arc in route:
                load[arc] = load.get(arc, 0) + bps
    return load


def price_of(normal: Normal, prices: vec[float]) -> float:
    """What these reservations cost, at a price for one bit a second on each arc."""
    found = 0.0
    for reservations in normal:
        for route, bps in reservations:
            found += bps * total_at(prices, route)
    return found


class Entry:
    """A demand with a routing for each pair, which never change. `slack` is what its allowance leaves after its `loss`.

    `loads` are its routings, and what homes with a capacity hold besides. `arcs` are those that it uses in any table,
    and `queued` is its load on the low-latency queues.
    """

    def __init__(
        self, loss_model: LossModel, demand: Demand, window: Window, routings: tuple[Routing, ...], loss: vec[float]
    ) -> None:
        self.loss_model = loss_model
        self.demand = demand
        self.name = demand.id
        self.window = window
        self.routings = routings
        self.bandwidth_bps = sum([pair.bandwidth_bps for pair in demand.pairs], 0.0)
        self.loss = total(loss)
        self.slack = loss_model.allowance(demand) - self.loss
        self.normal: Normal = tuple([routing.normal for routing in routings])
        self.normal_arcs = {arc for own in self.normal for route, _ in own for arc in route}
        topology = loss_model.topology
        self.loads = routings + _at_homes(loss_model, demand, routings) if topology.limited_exits else routings
        self.arcs = _arcs_of(self.loads)
        self.queued: QueueLoad = {}
        if is_low_latency(demand):
            self.queued = queue_load(topology, loss_model.cuts, buckets_of(topology, demand), routings)
        self._loss_by_table = vec[float]()
        self._short_tables: set[int] | None = None

    @property
    def loss_by_table(self) -> vec[float]:
        """Few entries are ever asked for this, and it is as long as there are tables. So only those keep it."""
        if not len(self._loss_by_table):
            self._loss_by_table = self.loss_model.demand_loss(self.demand, self.routings)
        return self._loss_by_table

    def without(self, tables: list[int]) -> "Entry":
        """The entry with nothing in these failover tables."""
        loss_model, loss = self.loss_model, self.loss_by_table[:]
        routings = tuple([Routing(each.normal, each.changes.copy()) for each in self.routings])
        for table in tables:
            loss[table] = loss_model.table_probability[table]
            for routing in routings:
                loss_model.cuts.change(routing, table, ())
        found = Entry(loss_model, self.demand, self.window, routings, loss)
        found._loss_by_table = loss
        return found

    def in_table(self, table: int) -> Normal:
        return tuple([self.loss_model.cuts.in_table(routing, table) for routing in self.routings])

    def load_on(self, arc: int, table: int) -> int:
        found = 0
        for routing in self.loads:
            for route, bps in self.loss_model.cuts.in_table(routing, table):
                if crosses(route, arc):
                    found += bps
        return found

    def tables_on(self, arc: int, tables: list[int]) -> list[int]:
        """Those of these tables in which it has a reservation on an arc."""
        if arc not in self.normal_arcs and len(self.routings) == 1:
            changes = self.routings[0].changes
            return [table for table in tables if table in changes and _crosses(changes[table], arc)]
        return [table for table in tables if self._is_on(arc, table)]

    def _is_on(self, arc: int, table: int) -> bool:
        for routing in self.routings:
            if _crosses(self.loss_model.cuts.in_table(routing, table), arc):
                return True
        return False

    def short_tables(self) -> set[int]:
        """The tables in which even all its live reservations don't serve it."""
        if self._short_tables is None:
            self._short_tables = set()
            for pair, routing in zip(self.demand.pairs, self.routings, strict=True):
                self._short_tables.update(self.loss_model.short_tables(routing, pair.bandwidth_bps))
        return self._short_tables

    def fits_slots(self) -> bool:
        """Whether switches can make all its splits in whole hash slots.

        That holds for all that the planner places, but perhaps not for what it takes over from an earlier plan.
        """
        for pair, routing in zip(self.demand.pairs, self.routings, strict=True):
            bandwidth_bps = pair.bandwidth_bps
            for own in [routing.normal, *routing.changes.values()]:
                if any(bps < bandwidth_bps for _, bps in own) and not fits_slots(
                    self.loss_model.topology, own, math.ceil(bandwidth_bps)
                ):
                    return False
        return True

    def footprint(self) -> set[str]:
        """What a demand that is diverse from it may not use while nothing is down."""
        return footprint_of(self.loss_model.topology, [route for own in self.normal for route, _ in own])

    def keeps_path_rules(self) -> bool:
        """Whether it is as symmetric and unsplit as its demand asks."""
        if not self.demand.has_path_rules:
            return True
        for table in {NORMAL} | {table for routing in self.routings for table in routing.changes}:
            held = self.in_table(table)
            for pair, own in zip(self.demand.pairs, held, strict=True):
                if not pair.split and not is_whole(self.loss_model.topology, own, pair.bandwidth_bps):
                    return False
            for back, there in self.demand.mirrors.items():
                if {reverse(route) for route, _ in held[there]} != {route for route, _ in held[back]}:
                    return False
        return True

    def is_served_in(self, outage: Outage) -> bool:
        pairs = zip(self.demand.pairs, self.in_table(outage.table), strict=True)
        return all(is_served_in(outage, own, pair.bandwidth_bps) for pair, own in pairs)


def _crosses(reservations: Reservations, arc: int) -> bool:
    for route, _ in reservations:
        if crosses(route, arc):
            return True
    return False


def _arcs_of(routings: tuple[Routing, ...]) -> list[int]:
    found: set[int] = set()
    for routing in routings:
        for own in {routing.normal, *routing.changes.values()}:
            for route, _ in own:
                for arc in route:
                    found.add(arc)
    return sorted(found)


def _at_homes(loss_model: LossModel, demand: Demand, routings: tuple[Routing, ...]) -> tuple[Routing, ...]:
    """Each pair's bandwidth on its entry arc, less what a pair reserves above its bandwidth towards one home."""
    topology, cuts, found = loss_model.topology, loss_model.cuts, list[Routing]()
    for pair, routing in zip(demand.pairs, routings, strict=True):
        bps = math.ceil(pair.bandwidth_bps)
        if (entry_arc := topology.entry_arc(topology.ends(pair))) is not None:
            found.append(Routing((((entry_arc,), bps),), {}))
        for arc in topology.limited_exits.intersection(_arcs_of((routing,))):
            changes = {table: _surplus(cuts.in_table(routing, table), arc, bps) for table in cuts.irregular(routing)}
            found.append(Routing(_surplus(routing.normal, arc, bps), changes))
    return tuple(found)


def _surplus(reservations: Reservations, arc: int, bandwidth_bps: int) -> Reservations:
    """What ends with an arc above the pair's bandwidth, as a negative reservation on that."""
    surplus_bps = sum([bps for route, bps in reservations if route[-1] == arc]) - bandwidth_bps
    return (((arc,), -surplus_bps),) if surplus_bps > 0 else ()
