"""The ids of a plan's tunnels, with the records of their backups and of the changes that use them."""

import itertools
from collections.abc import Iterator, Mapping

from wanloom.model.network import Tunnel
from wanloom.model.plan import Backup, Change, PairKey, Plan
from wanloom.model.trusted import Trusted
from wanloom.planner.paths.backups import Vias
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.topology import Reservations, Topology
from wanloom.planner.state.routing import Routing, by_length


class TunnelNames:
    """The ids of a plan's tunnels and backups.

    Pairs share a tunnel id only if its backups are the same for both. A backup has an id of its own. A walk keeps the
    id that it had in the `earlier` plan, and no other walk gets that id.
    """

    def __init__(self, topology: Topology, table_count: int, earlier: Plan | None) -> None:
        self.tunnels: dict[str, Tunnel] = {}
        self.vias: dict[Route, str] = {}
        self.backups: list[Backup] = []
        self.changes_by_table: list[list[Change]] = [[] for _ in range(table_count)]
        self._topology = topology
        self._name_by_walk: dict[tuple[Route, Vias], str] = {}
        taken = earlier.tunnels if earlier else {}
        via_names = {backup.via for backup in earlier.backups} if earlier else set[str]()
        self._earlier_names: dict[tuple[bool, Tunnel], list[str]] = {}
        for name, tunnel in taken.items():
            self._earlier_names.setdefault((name in via_names, tunnel), []).append(name)
        self._fresh_names = {False: _numbered("t", taken), True: _numbered("b", taken)}
        self._trusted_backups = Trusted(Backup)
        self._trusted_changes = Trusted(Change)

    def add_pair(self, key: PairKey, routing: Routing, fallbacks: dict[Route, Vias]) -> dict[str, object]:
        """Name a pair's routes and note its changes. Gives its `reserved_bps` and `fallback`."""
        name_by_route = {route: self._name(route, vias) for route, vias in fallbacks.items()}
        known: dict[Reservations, dict[str, float]] = {}
        for table, own in routing.changes.items():
            if (reserved_bps := known.get(own)) is None:
                reserved_bps = known[own] = _named(own, name_by_route)
            self.changes_by_table[table].append(self._trusted_changes.of([key.demand, key.pair, reserved_bps]))
        return {"reserved_bps": _named(routing.normal, name_by_route), "fallback": tuple(name_by_route.values())}

    def _name(self, route: Route, vias: Vias) -> str:
        if (name := self._name_by_walk.get((route, vias))) is None:
            name = self._name_by_walk[route, vias] = self._new_name(route, is_via=False)
            tunnel = self.tunnels[name] = self._topology.tunnel(route)
            links, first = tunnel.links, int(route[0] >= self._topology.link_arcs)
            for index, via in enumerate(vias):
                if via:
                    if (via_name := self.vias.get(via)) is None:
                        via_name = self.vias[via] = self._new_name(via, is_via=True)
                    self.backups.append(self._trusted_backups.of([name, links[index - first], via_name]))
        return name

    def _new_name(self, route: Route, *, is_via: bool) -> str:
        earlier = self._earlier_names.get((is_via, self._topology.tunnel(route))) if self._earlier_names else None
        return earlier.pop(0) if earlier else next(self._fresh_names[is_via])


def _named(reservations: Reservations, name_by_route: dict[Route, str]) -> dict[str, float]:
    ordered = sorted(reservations, key=by_length) if len(reservations) > 1 else reservations
    return {name_by_route[route]: float(bps) for route, bps in ordered}


def _numbered(prefix: str, taken: Mapping[str, object]) -> Iterator[str]:
    for number in itertools.count(1):
        if (name := f"{prefix}{number}") not in taken:
            yield name
