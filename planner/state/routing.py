"""A pair's reservations in all tables, stored as the normal ones and the changes to those."""

from collections.abc import Sequence
from typing import NamedTuple

from librt.vecs import append, vec
from mypy_extensions import i64

from wanloom.model.plan import NORMAL
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.topology import Reservations, Topology
from wanloom.planner.state.failover_tables import Down


class Routing(NamedTuple):
    """A pair's normal reservations, and by table those that replace them."""

    normal: Reservations
    changes: dict[int, Reservations]


def by_length(reservation: tuple[Route, int]) -> tuple[int, Route]:
    return len(reservation[0]), reservation[0]


def routes_of(routing: Routing) -> tuple[Route, ...]:
    """All of a pair's routes: table by table, and shortest first within each."""
    found: dict[Route, None] = {}
    for own in [routing.normal] + [routing.changes[table] for table in sorted(routing.changes)]:
        for route, _ in sorted(own, key=by_length) if len(own) > 1 else own:
            found[route] = None
    return tuple(found)


def replace_in(routing: Routing, table: int, live: Reservations, anyway: Reservations) -> None:
    """Give a pair reservations that are alive in a table, where it would otherwise have `anyway`."""
    if len(live) != len(anyway) or (live != anyway and (len(live) == 1 or dict(live) != dict(anyway))):
        routing.changes[table] = live
    elif table in routing.changes:
        del routing.changes[table]


class TableCuts:
    """Which failover tables take down which arcs, and so what survives of reservations in each."""

    def __init__(self, topology: Topology, down_by_table: Sequence[Down]) -> None:
        self.count = len(down_by_table)
        self.arcs_by_table = [topology.arcs_of(down) for down in down_by_table]
        self._tables_by_arc = vec[vec[i64]]([vec[i64]() for _ in topology.hops])
        for table, arcs in enumerate(self.arcs_by_table):
            for arc in arcs:
                self._tables_by_arc[arc] = append(self._tables_by_arc[arc], table)

    def of(self, route: Route) -> set[int]:
        """The tables that cut a route."""
        found: set[int] = set()
        for arc in route:
            for table in self._tables_by_arc[arc]:
                found.add(table)
        return found

    def is_alive(self, route: Route, table: i64) -> bool:
        tables_by_arc = self._tables_by_arc
        for arc in route:
            for other in tables_by_arc[arc]:
                if other == table:
                    return False
        return True

    def survivors(self, reservations: Reservations, table: int) -> Reservations:
        for route, _ in reservations:
            if not self.is_alive(route, table):
                return tuple([each for each in reservations if self.is_alive(each[0], table)])
        return reservations

    def in_table(self, routing: Routing, table: int) -> Reservations:
        """What a pair holds in a table. Its changes must be as `change` makes them."""
        changed = routing.changes.get(table)
        return self.survivors(routing.normal, table) if changed is None else changed

    def irregular(self, routing: Routing) -> set[int]:
        """The tables in which a pair holds anything other than all its normal reservations."""
        found = set(routing.changes)
        for route, _ in routing.normal:
            found |= self.of(route)
        return found

    def change(self, routing: Routing, table: int, reservations: Reservations) -> None:
        """Give a pair what is alive of these reservations in a table. What it has there anyway is no change."""
        replace_in(routing, table, self.survivors(reservations, table), self.survivors(routing.normal, table))

    def tidied(self, routing: Routing) -> Routing:
        """A routing from elsewhere, with each route once in a table, and no change that is dead or changes nothing."""
        found = Routing(_merged(routing.normal), {})
        for table, reservations in routing.changes.items():
            if table != NORMAL:
                self.change(found, table, _merged(reservations))
        return found


def _merged(reservations: Reservations) -> Reservations:
    if len(reservations) == 1 and reservations[0][1]:
        return reservations
    bps_by_route: dict[Route, int] = {}
    for route, bps in reservations:
        if bps:
            bps_by_route[route] = bps_by_route.get(route, 0) + bps
    return tuple(bps_by_route.items())
