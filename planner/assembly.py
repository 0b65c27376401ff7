"""From routes and reservations to a plan: name the tunnels, add backups and fallbacks, and certify the result."""

from collections.abc import Mapping, Sequence

from wanloom.model.availability import certify
from wanloom.model.demand import Demand
from wanloom.model.network import Tunnel
from wanloom.model.plan import PLAN_FORMAT, Backup, Change, FailoverTable, PairKey, Plan, PlannedDemand, PlannedPair
from wanloom.planner.backups import Detours
from wanloom.planner.ledger import Reservations
from wanloom.planner.topology import Ends, Route, Topology

Table = tuple[frozenset[str], Mapping[PairKey, Reservations]]
"""The links that are down, and the changes."""


class _TunnelNames:
    """Pairs share a tunnel id only if its backups are the same for both. A backup has an id of its own."""

    def __init__(self, detours: Detours) -> None:
        self.tunnels: dict[str, Tunnel] = {}
        self.vias: dict[Route, str] = {}
        self.backups: list[Backup] = []
        self._detours = detours
        self._name_by_walk: dict[tuple[Route, tuple[Route | None, ...]], str] = {}

    def name(self, ends: Ends, route: Route) -> str:
        vias = self._detours.backups(ends, route)
        if (route, vias) not in self._name_by_walk:
            name = self._name_by_walk[route, vias] = f"t{len(self.tunnels) + 1}"
            self.tunnels[name] = route.tunnel
            for link, via in zip(route.tunnel.links, vias, strict=True):
                if via:
                    via_name = self.vias.setdefault(via, f"b{len(self.vias) + 1}")
                    self.backups.append(Backup(tunnel=name, link=link, via=via_name))
        return self._name_by_walk[route, vias]

    def named(self, ends: Ends, reservations: Reservations) -> dict[str, float]:
        return {self.name(ends, route): bps for route, bps in reservations.items()}


def assemble(
    topology: Topology,
    demands: Sequence[Demand],
    normal: Mapping[PairKey, Reservations],
    tables: Sequence[Table],
    reasons: Mapping[str, str],
) -> Plan:
    """A demand with a reason is rejected. Every link that carries a reservation gets a table, if `tables` has none."""
    detours = Detours(topology)
    names = _TunnelNames(detours)
    ends_by_key = {PairKey(d.id, index): Ends.of(pair) for d in demands for index, pair in enumerate(d.pairs)}
    routes_by_key = {key: sorted(routes, key=lambda route: len(route.arcs)) for key, routes in normal.items()}
    for _, changes in tables:
        for key, reservations in changes.items():
            routes_by_key[key] += reservations

    def planned(demand: Demand) -> PlannedDemand:
        pairs = [PlannedPair(**dict(pair)) for pair in demand.pairs]
        for index, pair in enumerate(pairs if demand.id not in reasons else ()):
            key = PairKey(demand.id, index)
            ends = ends_by_key[key]
            reserved = names.named(ends, normal[key])
            fallback = tuple(names.name(ends, route) for route in detours.fallbacks(ends, routes_by_key[key]))
            pairs[index] = pair.model_copy(update={"reserved_bps": reserved, "fallback": fallback})
        verdict = {"pairs": pairs, "admitted": demand.id not in reasons, "reason": reasons.get(demand.id)}
        return PlannedDemand.model_validate(dict(demand) | verdict)

    def change(key: PairKey, reservations: Reservations) -> Change:
        return Change(demand=key.demand, pair=key.pair, reserved_bps=names.named(ends_by_key[key], reservations))

    planned_demands = tuple(map(planned, demands))
    failover = [
        FailoverTable(down=tuple(sorted(down)), changes=tuple(change(*entry) for entry in changes.items()))
        for down, changes in tables
        if changes
    ]
    # Tables with no changes go last, where they mask no other.
    carrying = {link for routes in routes_by_key.values() for route in routes for link in route.tunnel.links}
    waiting = carrying - {table.down[0] for table in failover if len(table.down) == 1}
    failover += [FailoverTable(down=(link,), changes=()) for link in topology.network.link_by_name if link in waiting]
    plan = Plan(
        format=PLAN_FORMAT,
        network=topology.network,
        tunnels=names.tunnels | {name: route.tunnel for route, name in names.vias.items()},
        demands=planned_demands,
        failover=tuple(failover),
        backups=tuple(names.backups),
    )
    certificates = certify(plan)
    certified = (d.model_copy(update={"availability": certificates.get(d.id, 0.0)}) for d in plan.demands)
    return plan.model_copy(update={"demands": tuple(certified)})
