"""SWAN's choice of tunnels under each switch's rule_limit.

Every flow keeps its shortest tunnel for as long as it can, and others go in order of how little they carry. Backups and
tables cost rules too, so each choice is planned in full and its rules are counted.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from wanloom.model.demand import CLASSES, TrafficClass
from wanloom.model.plan import Plan, PlannedDemand, PlannedPair
from wanloom.planner.carrying.classes import Allowed, ClassAllocator
from wanloom.planner.paths.ends import NOTHING_DOWN, Ends
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.topology import Topology
from wanloom.planner.state.rule_counts import Counted, rule_limits, rules_of

_CAUTION = 0.5  # Of what would be dropped if all tunnels cost the same.

_Flow = tuple[TrafficClass, Ends]


class _RankedTunnel(NamedTuple):
    """A tunnel of a flow. Tunnels sort with the first to be dropped at the end."""

    is_further: bool
    priority: int
    less_bps: float
    route: Route
    number: int


def within_rule_limits(classes: ClassAllocator, build: Callable[[Allowed | None], Plan], counted: Counted) -> Plan:
    """A plan within the sites' rule limits, found by dropping tunnels and building it again.

    A site that is above its limit even with nothing carried is left for the compiler to refuse.
    """

    def count_rules(plan: Plan) -> dict[str, int]:
        return rules_of(classes.topology, plan, counted).most()

    plan = build(None)
    limits, counts = rule_limits(plan.network), count_rules(plan)
    if all(counts[site] <= limit for site, limit in limits.items()):
        return plan
    least = count_rules(build({}))
    flows, kept = _in_order(classes, plan)
    while over := [site for site, limit in limits.items() if least[site] <= limit < counts[site]]:
        reach, dropped = _sites_with_rules(classes.topology, plan), set[_RankedTunnel]()
        for site in over:
            passing = [each for each in kept if site in reach[flows[each.number]]] or kept
            further = [each for each in passing if each.is_further]
            direct = [each for each in further if site in classes.topology.tunnel(each.route).sites]
            excess = (counts[site] - limits[site]) / (counts[site] - least[site])
            dropped.update((direct or further or passing)[-math.ceil(_CAUTION * excess * len(passing)) :])
        kept = [each for each in kept if each not in dropped]
        allowed: dict[_Flow, list[Route]] = defaultdict(list)
        for each in kept:
            allowed[flows[each.number]].append(each.route)
        counts = count_rules(plan := build(allowed))
    return plan


def _in_order(classes: ClassAllocator, plan: Plan) -> tuple[Sequence[_Flow], list[_RankedTunnel]]:
    topology, bps_by_flow = classes.topology, defaultdict[_Flow, Counter[Route]](Counter)
    for demand in (each for each in plan.demands if each.is_best_effort):
        for pair, flow in _flows(topology, demand):
            routes = ((topology.route(plan.tunnels[name], flow[1]), bps) for name, bps in pair.reserved_bps.items())
            bps_by_flow[flow].update({r: int(bps) for r, bps in routes if r and topology.is_from(flow[1], r)})
    tunnels = []
    for number, ((kind, ends), carried) in enumerate(bps_by_flow.items()):
        if shortest := min(classes.candidates.normal(ends), key=topology.length_of, default=None):
            tunnels.append(_RankedTunnel(False, CLASSES.index(kind), -carried.total(), shortest, number))
            tunnels += (
                _RankedTunnel(True, 0, -bps, route, number) for route, bps in carried.items() if route != shortest
            )
    return list(bps_by_flow), sorted(tunnels)


def _sites_with_rules(topology: Topology, plan: Plan) -> dict[_Flow, set[str]]:
    sites_by_tunnel = {name: set(tunnel.sites) for name, tunnel in plan.tunnels.items()}
    for backup in plan.backups:
        sites_by_tunnel[backup.tunnel].update(plan.tunnels[backup.via].sites)
    found: dict[_Flow, set[str]] = defaultdict(set)
    for demand in (each for each in plan.demands if each.is_best_effort):
        for pair, flow in _flows(topology, demand):
            found[flow].update(*map(sites_by_tunnel.__getitem__, pair.fallback))
    return found


def _flows(topology: Topology, demand: PlannedDemand) -> Iterator[tuple[PlannedPair, _Flow]]:
    """Each pair, with the flow of each of its legs."""
    for pair, ends in zip(demand.pairs, topology.every_ends(demand), strict=True):
        yield from ((pair, (demand.traffic_class, leg)) for leg, _ in ends.legs(NOTHING_DOWN, 1))
