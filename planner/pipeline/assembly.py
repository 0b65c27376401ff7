"""From routes and reservations to a plan: name the tunnels, add backups and fallbacks, and certify the result."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from wanloom.executor import Executor
from wanloom.garbage import collection_paused
from wanloom.model.certificates.availability import certify
from wanloom.model.demand import Demand, Pair
from wanloom.model.plan import FailoverTable, PairKey, Plan, PlannedDemand, PlannedPair, pair_keys
from wanloom.model.rates import spread
from wanloom.planner.paths.backups import (
    STEPS_PER_BACKUP,
    Backups,
    PairRoutes,
    ProtectedHop,
    Vias,
    find_detours,
    pair_routes,
)
from wanloom.planner.paths.ends import NOTHING_DOWN, Ends
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.topology import Topology
from wanloom.planner.pipeline.plan_size import is_too_large, warn_of_no_backups
from wanloom.planner.pipeline.tunnel_names import TunnelNames
from wanloom.planner.placement.pair_space import needed_bps
from wanloom.planner.protection.balancing import balanced_backups
from wanloom.planner.protection.claims import RecoveredTable
from wanloom.planner.protection.recovery import Routings
from wanloom.planner.state.failover_tables import Down, in_order, site_tables
from wanloom.planner.state.routing import routes_of


class PlanContents(NamedTuple):
    """The demands, routings and failover tables that a plan is assembled from.

    `tables` are the failover tables, each with its filling. A demand with no routing is rejected. The demands that are
    `unbalanced` get the shortest backups round links alone, which need the fewest labels.
    """

    demands: Sequence[Demand]
    routings: Routings
    reasons: Mapping[str, str]
    tables: Sequence[Down]
    recovered_tables: Sequence[RecoveredTable]
    unbalanced: Collection[str]


@collection_paused()
def assemble(topology: Topology, contents: PlanContents, executor: Executor, earlier: Plan | None) -> Plan:
    """Build the plan and certify it. It holds all admitted demands, whatever their windows."""
    demands, routings, reasons, tables, recovered_tables, unbalanced = contents
    network, names = topology.network, TunnelNames(topology, len(tables) + 1, earlier)
    routing_by_key = {PairKey(d.id, i): each for d in demands for i, each in enumerate(routings.get(d.id, ()))}
    chosen = {hop: via for recovered in recovered_tables for hop, via in (recovered.backups or {}).items()}
    detours_by_key = _detours(topology, demands, routings, chosen, unbalanced, executor)

    def planned_pair(key: PairKey, pair: Pair) -> PlannedPair:
        routing = routing_by_key.get(key)
        return PlannedPair.model_validate(
            vars(pair) | (names.add_pair(key, routing, detours_by_key[key]) if routing else {})
        )

    def planned(demand: Demand) -> PlannedDemand:
        pairs = [planned_pair(PairKey(demand.id, index), pair) for index, pair in enumerate(demand.pairs)]
        verdict = {"pairs": pairs, "admitted": demand.id in routings, "reason": reasons.get(demand.id)}
        return PlannedDemand.model_validate(vars(demand) | verdict)

    planned_demands = tuple(map(planned, demands))
    failover = [
        FailoverTable(
            down=tuple(sorted(down)), offered_utilisation=recovered.offered_utilisation, changes=tuple(changes)
        )
        for down, recovered, changes in zip(tables, recovered_tables, names.changes_by_table[1:], strict=True)
    ]
    if not failover:  # With no recovery, a table still moves the traffic of a dead tunnel to its fallback.
        used = {link for tunnel in names.tunnels.values() for link in tunnel.links}
        downs = [*site_tables(network), *([link] for link in network.link_by_name if link in used)]
        failover = [FailoverTable(down=tuple(sorted(down)), changes=()) for down in in_order(map(Down, downs))]
    plan = Plan(
        format=network.format,
        network=network,
        tunnels=names.tunnels | {name: topology.tunnel(route) for route, name in names.vias.items()},
        demands=planned_demands,
        failover=tuple(failover),
        backups=tuple(names.backups),
    )
    certificates = certify(plan)
    certified = (_certified(demand, certificates.get(demand.id, 0.0)) for demand in plan.demands)
    return plan.model_copy(update={"demands": tuple(certified)})


def _certified(demand: PlannedDemand, availability: float) -> PlannedDemand:
    target = demand.requested_availability
    meets_target = None if target is None else demand.is_granted_in_full and availability >= target
    return demand.model_copy(update={"availability": availability, "meets_target": meets_target})


def _detours(
    topology: Topology,
    demands: Sequence[Demand],
    routings: Routings,
    chosen: Backups,
    unbalanced: Collection[str],
    executor: Executor,
) -> dict[PairKey, dict[Route, Vias]]:
    """Each pair's fallbacks, with their backups: those that are `chosen`, and else balanced ones."""
    routes_by_id = {d.id: list(map(routes_of, routings[d.id])) for d in demands if d.id in routings}
    if is_too_large(own for by_pair in routes_by_id.values() for own in by_pair):
        warn_of_no_backups()
        pairs = ((PairKey(name, i), own) for name, by_pair in routes_by_id.items() for i, own in enumerate(by_pair))
        return {key: dict.fromkeys(own, ()) for key, own in pairs}
    by_destination: dict[tuple[str, bool], dict[PairKey, PairRoutes]] = defaultdict(dict)
    traffic_bps: dict[tuple[Ends, Route], float] = defaultdict(float)
    hops, ends_by_key = 0, {}
    for demand in (each for each in demands if each.id in routings):
        routed = pair_routes(topology, demand, routes_by_id[demand.id])
        for key, pair, own, routing in zip(pair_keys(demand), demand.pairs, routed, routings[demand.id], strict=True):
            by_destination[own.ends.dst, demand.id in unbalanced][key], ends_by_key[key] = own, own.ends
            hops += sum(map(len, own.routes))
            for leg, share_bps in own.ends.legs(NOTHING_DOWN, needed_bps(pair)):
                normal = {route: bps for route, bps in sorted(routing.normal) if topology.is_from(leg, route)}
                for route, bps in spread(share_bps, normal)[0].items():
                    traffic_bps[own.ends, route] += bps
    given: dict[str, dict[ProtectedHop, Route | None]] = defaultdict(dict)
    for rest, via in balanced_backups(topology, traffic_bps, executor).items():
        given[rest.ends.dst][rest] = via
    pieces = [(list(group.values()), None if bare else given[site]) for (site, bare), group in by_destination.items()]
    found = executor.map(find_detours, topology, pieces, "Finding local backups", hops * STEPS_PER_BACKUP)
    detours = dict(zip(itertools.chain(*by_destination.values()), itertools.chain(*found), strict=True))
    for key, vias_by_route in detours.items() if chosen else ():
        ends = ends_by_key[key]
        for route, vias in vias_by_route.items():
            vias_by_route[route] = tuple(chosen.get((ends, route, hop), via) for hop, via in enumerate(vias))
    return detours
