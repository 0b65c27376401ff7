"""Routes that need no reservation: the local backup of each hop, and each pair's fallbacks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from wanloom.model.risks import bits
from wanloom.planner.topology import Ends, Route, Topology

_SHARED_RISK_PENALTY = 1000.0  # In hops: a detour shares a risk with the link only if all do.

Vias = tuple[Route | None, ...]
"""For each hop of a route, a way from its switch to the destination without its link."""


class PairRoutes(NamedTuple):
    ends: Ends
    routes: tuple[Route, ...]


def find_detours(topology: Topology, pairs: Sequence[PairRoutes]) -> list[dict[Route, Vias]]:
    """For each pair, its fallbacks in order, with their backups. Pairs with one destination share most of the work."""
    detours = _Detours(topology)
    return [{route: detours.backups(ends, route) for route in detours.fallbacks(ends, own)} for ends, own in pairs]


class _Detours:
    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._found: dict[tuple[int, str, frozenset[str], float], Route | None] = {}

    def backups(self, ends: Ends, route: Route) -> Vias:
        found, left_ms = [], ends.max_latency_ms
        for arc in route:
            if (key := (arc, ends.dst, ends.avoid, left_ms)) not in self._found:
                site = self._topology.hops[arc].site
                rest = Ends(site, ends.dst, ends.avoid, left_ms)
                self._found[key] = None if site == ends.dst else self._around(rest, arc)
            found.append(self._found[key])
            left_ms -= 0 if left_ms == math.inf else self._topology.latency_ms[arc]
        return tuple(found)

    def fallbacks(self, ends: Ends, own: Sequence[Route]) -> list[Route]:
        """The pair's own routes, then others until no single risk takes them all while a path remains."""
        routes, topology = list(own), self._topology
        masks = [topology.risks_of(route) for route in routes]
        for risk in bits(masks[0]):
            if all(mask >> risk & 1 for mask in masks):
                weights = topology.without(topology.length, topology.risks.links[risk])
                if route := topology.cheapest(ends, weights, above_length=True):
                    routes.append(route)
                    masks.append(topology.risks_of(route))
        for arc in routes[0]:  # A link can still be passed where its whole risk group can't.
            if all(arc in route or arc ^ 1 in route for route in routes):
                routes += filter(None, [self._around(ends, arc)])
        return routes

    def _around(self, ends: Ends, arc: int) -> Route | None:
        topology = self._topology
        weights = topology.without(topology.length, [topology.hops[arc].link])
        for neighbour in topology.arcs_of(topology.risks.links_down(topology.risks_by_arc[arc])):
            weights[neighbour] += _SHARED_RISK_PENALTY
        return topology.cheapest(ends, weights, above_length=True)
