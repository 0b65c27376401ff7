"""Routes that need no reservation: the local backup of each hop, and each pair's fallbacks."""

import math
from collections.abc import Iterable
from functools import cache

from wanloom.model.risks import bits
from wanloom.planner.topology import Ends, Route, Topology

_SHARED_RISK_PENALTY = 1000.0  # In hops: a detour shares a risk with the link only if all do.


class Detours:
    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._around = cache(self._find_around)

    def backups(self, ends: Ends, route: Route) -> tuple[Route | None, ...]:
        """For each hop, a way from its switch to the destination without its link, within the pair's bounds."""
        found, left_ms = [], ends.max_latency_ms
        for arc in route.arcs:
            site, link = self._topology.hops[arc]
            found.append(
                None if site == ends.dst else self._around(ends._replace(src=site, max_latency_ms=left_ms), link)
            )
            left_ms -= 0 if left_ms == math.inf else self._topology.latency_ms[arc]
        return tuple(found)

    def fallbacks(self, ends: Ends, own: Iterable[Route]) -> list[Route]:
        """The pair's own routes, then others until no single risk takes them all while a path remains."""
        routes, topology = list(dict.fromkeys(own)), self._topology
        for risk in bits(routes[0].risks):
            if all(route.risks >> risk & 1 for route in routes):
                weights = topology.without(topology.length, topology.risks.links_down(1 << risk))
                routes += filter(None, [topology.cheapest(ends, weights)])
        for link in routes[0].tunnel.links:  # A link can still be passed where its whole risk group can't.
            if all(link in route.tunnel.links for route in routes):
                routes += filter(None, [self._around(ends, link)])
        return routes

    def _find_around(self, ends: Ends, link: str) -> Route | None:
        topology = self._topology
        shared = topology.risks.of([link])
        weights = [
            length + _SHARED_RISK_PENALTY * bool(mask & shared)
            for length, mask in zip(topology.length, topology.risks_by_arc, strict=True)
        ]
        return topology.cheapest(ends, topology.without(weights, {link}))
