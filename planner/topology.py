"""The network as numbered arcs, and the search for routes in it."""

import itertools
import math
from collections.abc import Sequence, Set
from dataclasses import dataclass
from typing import Any, NamedTuple

import networkx as nx

from wanloom.model.demand import LATENCY_TOLERANCE_MS, Pair
from wanloom.model.network import Hop, Network, Tunnel
from wanloom.model.risks import Risks, bits

BLOCKED = math.inf
Weights = Sequence[float]
"""A cost for each arc, or BLOCKED."""


@dataclass(frozen=True, eq=False)
class Route:
    """A tunnel as the planner sees it. There is one object for each walk, so identity is equality."""

    tunnel: Tunnel
    arcs: list[int]
    risks: int
    latency_ms: float


class Ends(NamedTuple):
    """All that decides which routes a pair may take."""

    src: str
    dst: str
    avoid: frozenset[str]
    max_latency_ms: float

    @classmethod
    def of(cls, pair: Pair) -> "Ends":
        limit = math.inf if pair.max_latency_ms is None else pair.max_latency_ms
        return cls(pair.src, pair.dst, frozenset(pair.avoid), limit)

    def allows(self, route: Route) -> bool:
        crosses = any(name in self.avoid for name in (*route.tunnel.sites, *route.tunnel.links))
        return not crosses and route.latency_ms <= self.max_latency_ms + LATENCY_TOLERANCE_MS


class Topology:
    """Arc 2i is link i from a to b, and arc 2i + 1 the way back."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.risks = Risks(network)
        self.hops = [Hop(site, link.name) for link in network.links for site in (link.a, link.b)]
        self.arc_by_hop = {hop: arc for arc, hop in enumerate(self.hops)}
        links = [network.link_by_name[hop.link] for hop in self.hops]
        self.heads = [link.far_end(hop.site) for hop, link in zip(self.hops, links, strict=True)]
        self.capacity_bps = [int(link.capacity_from(hop.site)) for hop, link in zip(self.hops, links, strict=True)]
        self.latency_ms = [link.latency_ms or 0.0 for link in links]
        self.risks_by_arc = [self.risks.of([hop.link]) for hop in self.hops]
        self.unreliability = [sum(self.risks.probability[risk] for risk in bits(mask)) for mask in self.risks_by_arc]
        # Hops first; reliability breaks ties.
        worst = max(self.unreliability, default=0) or 1
        self.length = [1 + 0.01 * chance / worst for chance in self.unreliability]
        self._graph: nx.DiGraph[str] = nx.DiGraph()
        self._graph.add_nodes_from(network.site_by_name)
        self._arcs_by_name: dict[str, list[int]] = {}
        for arc, ((site, link), head) in enumerate(zip(self.hops, self.heads, strict=True)):
            for name in (site, link):
                self._arcs_by_name.setdefault(name, []).append(arc)
            if self.capacity_bps[arc]:
                parallel = self._graph.get_edge_data(site, head, {}).get("arcs", [])
                self._graph.add_edge(site, head, arcs=[*parallel, arc])
        self._route_by_arcs: dict[tuple[int, ...], Route] = {}

    def route(self, arcs: Sequence[int]) -> Route:
        key = tuple(arcs)
        if key not in self._route_by_arcs:
            sites = (self.hops[arcs[0]].site, *(self.heads[arc] for arc in arcs))
            tunnel = Tunnel(sites=sites, links=tuple(self.hops[arc].link for arc in arcs))
            latency_ms = self.network.latency_ms(tunnel.links)
            self._route_by_arcs[key] = Route(tunnel, list(arcs), self.risks.of(tunnel.links), latency_ms)
        return self._route_by_arcs[key]

    def without(self, weights: Weights, links: Set[str]) -> list[float]:
        """The weights with both directions of these links blocked."""
        changed = list(weights)
        for name in links:
            link = self.network.link_by_name[name]
            changed[self.arc_by_hop[Hop(link.a, name)]] = changed[self.arc_by_hop[Hop(link.b, name)]] = BLOCKED
        return changed

    def cheapest(self, ends: Ends, weights: Weights) -> Route | None:
        """A cheap route within the bounds. None means that there is no route at all over the unblocked arcs."""
        if ends.avoid:
            avoided = {arc for name in ends.avoid for arc in self._arcs_by_name.get(name, ())}
            weights = [BLOCKED if arc in avoided else weight for arc, weight in enumerate(weights)]
        route = self._shortest(ends, weights)
        if route is None or ends.allows(route):
            return route
        # Too slow: shift the weight towards latency, and in the end go by latency alone.
        ms_per_cost = route.latency_ms / (sum(weights[arc] for arc in route.arcs) or 1)
        for share in (1, 0.25, 0):
            mixed = [
                BLOCKED if weight == BLOCKED else latency + share * ms_per_cost * weight
                for weight, latency in zip(weights, self.latency_ms, strict=True)
            ]
            route = self._shortest(ends, mixed)
            if route and ends.allows(route):
                return route
        return None

    def _shortest(self, ends: Ends, weights: Weights) -> Route | None:
        def weight(tail: str, head: str, edge: dict[str, Any]) -> float | None:
            least: float = min(map(weights.__getitem__, edge["arcs"]))
            return None if least == BLOCKED else least

        try:
            _, sites = nx.bidirectional_dijkstra(self._graph, ends.src, ends.dst, weight)
        except nx.NetworkXNoPath:
            return None
        edges = (self._graph[tail][head]["arcs"] for tail, head in itertools.pairwise(sites))
        return self.route([min(arcs, key=weights.__getitem__) for arcs in edges])
