"""The network as numbered arcs, and the search for routes in it that keep to a pair's bounds."""

import math
from collections import Counter
from collections.abc import Iterable, Set
from functools import lru_cache, reduce
from operator import and_
from typing import TypeAlias

import numpy as np
from librt.vecs import vec
from numpy.typing import NDArray

from wanloom.model.certificates.availability import Vector
from wanloom.model.certificates.risks import Risks, bits
from wanloom.model.checks.table_load import FROM_SITE
from wanloom.model.demand import LATENCY_TOLERANCE_MS, Demand, Pair
from wanloom.model.network import Hop, Network, Tunnel
from wanloom.model.trusted import Trusted
from wanloom.planner.paths.ends import Ends, Sources, ends_of, every_ends, sink_name, sources_of
from wanloom.planner.paths.graph import BLOCKED, Exits, Graph, Route, Weights
from wanloom.vectors import floats, total_at

Flags: TypeAlias = NDArray[np.bool_]
Amounts: TypeAlias = NDArray[np.int64]
"""An array of whole bits a second."""
Reservations = tuple[tuple[Route, int], ...]
"""Routes, each with its bits a second."""

_LEAST_METRIC = 1e-3  # Of the average link's. No arc is free.
_ROOMY = 8  # A home with no capacity holds this many times what the links of its switch do.


def reverse(route: Route) -> Route:
    return tuple([arc ^ 1 for arc in reversed(route)])


def mirrored(reservations: Reservations, there_bps: int, back_bps: int) -> Reservations:
    """The reservations of the way back, over the same links and in the same proportions."""
    return tuple((reverse(route), -(-bps * back_bps // there_bps)) for route, bps in reservations)


class Topology:
    """The network as a directed graph of numbered arcs, with shortest-path searches.

    Arc 2i is link i from a to b, and arc 2i + 1 the way back. Each named home then has two arcs: from a node of its own
    into its switch, and from there to the node of its attachment. So a route begins and ends with a home, and is down
    with it. Last come the **entry arcs**, which are in no route: what an attachment's smallest home takes in.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self._tunnels = Trusted(Tunnel)
        self.risks = Risks(network)
        self.link_arcs = 2 * len(network.links)
        """The number of arcs that belong to links."""
        self.number_by_site = {name: number for number, name in enumerate(network.switch_by_name)}
        """The number of each node: the switches first."""
        self.hops: list[Hop] = []
        self.tails: list[int] = []
        self.heads: list[int] = []
        self.sources_by_arc: dict[int, Sources] = {}
        """For the arc out of a home that has siblings, all the homes of its attachment."""
        self.limited_exits: set[int] = set()
        """The arcs into homes that have a capacity. A pair loads one with no more than its bandwidth."""
        self._capacities: list[float] = []
        self._entry_arc_by_home: dict[str, int] = {}
        for link in network.links:
            for site in (link.a, link.b):
                self._add_arc(Hop(site, link.name), site, link.far_end(site), link.capacity_from(site))
        self._add_homes()
        routed = len(self.hops)
        self._add_entry_arcs()
        self.arc_by_hop = {hop: arc for arc, hop in enumerate(self.hops)}
        self.capacity_bps = np.array(self._capacities, dtype=np.int64)
        padding = [0.0] * (len(self.hops) - self.link_arcs)
        self.latency_ms = [link.latency_ms or 0.0 for link in network.links for _ in "ab"] + padding
        self.risks_by_arc = [self.risks.of([hop.link]) * (arc < routed) for arc, hop in enumerate(self.hops)]
        self.risk_probability = np.array(self.risks.probability, dtype=np.float64)
        exposures = [(arc, risk) for arc, mask in enumerate(self.risks_by_arc) for risk in bits(mask)]
        arcs, risks = np.array(exposures, dtype=np.intp).reshape(-1, 2).T
        self.unreliability: Vector = np.bincount(arcs, self.risk_probability[risks], len(self.hops)).astype(np.float64)
        metrics = np.repeat(np.array(list(network.metric_by_link.values()), dtype=np.float64), 2)
        relative = np.append(metrics / (metrics.mean() if metrics.any() else 1), padding)
        self.metric = floats(np.maximum(relative, _LEAST_METRIC))
        """The metric of each arc, in units of the average link's."""
        tie_break = (1e-6 if len(set(metrics)) > 1 else 0.01) / (self.unreliability.max(initial=0) or 1)
        self.length = floats(np.array(self.metric) + tie_break * self.unreliability)
        """The metric, with ties broken by reliability."""
        self.exits: Exits = [[] for _ in self.number_by_site]
        self._entrances: Exits = [[] for _ in self.number_by_site]
        self._arcs_by_link = {self.hops[arc].link: (arc, arc + 1) for arc in range(0, routed, 2)}
        for arc, (tail, head) in enumerate(zip(self.tails[:routed], self.heads, strict=False)):
            self._entrances[head].append((arc, tail))
            if self.capacity_bps[arc]:
                self.exits[tail].append((arc, head))
        self.graph = Graph(
            self.exits, self._entrances, self.tails, self.heads, self.length, len(network.switch_by_name)
        )
        self._delays_ms = lru_cache(maxsize=None)(self._find_delays_ms)
        self.fewest_hops = lru_cache(maxsize=None)(self._find_fewest_hops)

    def _add_arc(self, hop: Hop, tail: str, head: str, capacity_bps: float) -> None:
        self.hops.append(hop)
        self.tails.append(self.number_by_site.setdefault(tail, len(self.number_by_site)))
        self.heads.append(self.number_by_site.setdefault(head, len(self.number_by_site)))
        self._capacities.append(capacity_bps)

    def _add_homes(self) -> None:
        around_bps = Counter[str]()
        for arc, bps in enumerate(self._capacities):
            around_bps.update(dict.fromkeys((self.hops[arc].site, self.hops[arc ^ 1].site), int(bps)))
        for switch, homes in self.network.homes_by_switch.items():
            site, roomy_bps = self.network.site_by_switch[switch].name, min(_ROOMY * around_bps[switch], 2**60)
            for attachment, home in homes.items():
                if not home.name:
                    continue
                if len((sources := sources_of(self.network, site, attachment)).names) > 1:
                    self.sources_by_arc[len(self.hops)] = sources
                self._add_arc(Hop(home.name, home.name), home.name, switch, roomy_bps)
                if home.capacity_bps is not None:
                    self.limited_exits.add(len(self.hops))
                capacity_bps = roomy_bps if home.capacity_bps is None else home.capacity_bps
                self._add_arc(Hop(switch, home.name), switch, sink_name(site, attachment), capacity_bps)

    def _add_entry_arcs(self) -> None:
        for site in self.network.sites:
            for attachment in site.attachments:
                homes = self.network.homes(site.name, attachment.name).by_switch.values()
                if limited := [(home.capacity_bps, str(home.name)) for home in homes if home.capacity_bps is not None]:
                    capacity_bps, name = min(limited)
                    self._entry_arc_by_home |= {str(home.name): len(self.hops) for home in homes}
                    self._add_arc(Hop(FROM_SITE, name), FROM_SITE, FROM_SITE, capacity_bps)
                    self._add_arc(Hop("\n", name), FROM_SITE, FROM_SITE, 0)  # Arcs come in twos.

    def __reduce__(self) -> tuple[type["Topology"], tuple[Network]]:
        return Topology, (self.network,)

    def ends(self, pair: Pair, demand: Demand | None = None) -> Ends:
        """A pair's ends. Its `max_latency` counts queues only with its `demand`, so give that to find routes."""
        return ends_of(self.network, pair, demand)

    def every_ends(self, demand: Demand) -> list[Ends]:
        return every_ends(self.network, demand)

    def entry_arc(self, ends: Ends) -> int | None:
        """The arc that a pair loads with its whole bandwidth in every table, if its source's homes have a capacity."""
        return self._entry_arc_by_home.get(ends.src)

    def is_limited(self, arc: int) -> bool:
        """Whether an arc's capacity is one that the network states."""
        return arc < self.link_arcs or arc in self.limited_exits or self.hops[arc].site == FROM_SITE

    def has_queue(self, arc: int) -> bool:
        """Whether an arc is shaped, and so has a low-latency queue."""
        return arc < self.link_arcs or arc in self.limited_exits

    def first_switch(self, src: str) -> str:
        """The switch at which routes from this node enter the WAN."""
        return home.switch if (home := self.network.home_by_name.get(src)) else src

    def last_switches(self, dst: str) -> set[int]:
        """The switches at which routes to this node leave the WAN."""
        node = self.number_by_site[dst]
        return {node} if node < len(self.network.switch_by_name) else {tail for _, tail in self._entrances[node]}

    def joins(self, ends: Ends, route: Route) -> bool:
        starts = ends.near.names if ends.near else (ends.src,)
        return self.hops[route[0]].site in starts and self.heads[route[-1]] == self.number_by_site[ends.dst]

    def is_from(self, leg: Ends, route: Route) -> bool:
        """Whether a route of a pair is one that this leg of it may take."""
        return self.hops[route[0]].site == leg.src and self.hops[route[-1]].link not in leg.avoid

    def serves(self, reservations: Reservations, bandwidth_bps: float, down: Set[str]) -> bool:
        """Whether a pair's live reservations cover each share of its bandwidth, where that enters in this state."""
        if not reservations or not (sources := self.sources_by_arc.get(reservations[0][0][0])):
            return sum(bps for _, bps in reservations) >= bandwidth_bps
        entering = sources.entering(down)
        reserved = (sum(bps for route, bps in reservations if self.hops[route[0]].site == home) for home in entering)
        return min(reserved, default=0) * len(entering) >= bandwidth_bps

    def risks_of(self, route: Route) -> int:
        mask = 0
        for arc in route:
            mask |= self.risks_by_arc[arc]
        return mask

    def avoidable_risks(self, route: Route) -> int:
        """A route's risks, but for those that take its first home or all homes of its destination."""
        if route[0] < self.link_arcs:
            return self.risks_of(route)
        far = reduce(and_, (self.risks_by_arc[arc] for arc, _ in self._entrances[self.heads[route[-1]]]))
        return self.risks_of(route) & ~self.risks_by_arc[route[0]] & ~far

    def arcs_of(self, links: Iterable[str]) -> list[int]:
        return [arc for link in links for arc in self._arcs_by_link[link]]

    def delays_ms(self, ends: Ends) -> list[float]:
        """What each arc adds towards the `max_latency` of these ends."""
        return self._delays_ms(ends.hop_ms) if ends.hop_ms else self.latency_ms

    def latency_of(self, ends: Ends, route: Route) -> float:
        return float(sum(map(self.delays_ms(ends).__getitem__, route)))

    def length_of(self, route: Route) -> float:
        return total_at(self.length, route)

    def metric_of(self, route: Route) -> float:
        return total_at(self.metric, route)

    def tunnel(self, route: Route) -> Tunnel:
        """The walk of a route, without its homes."""
        hops = [self.hops[arc] for arc in route if arc < self.link_arcs]
        last = route[-1] if route[-1] < self.link_arcs else route[-2]
        sites = tuple([hop.site for hop in hops] + [self.hops[last ^ 1].site])
        return self._tunnels.of([sites, tuple([hop.link for hop in hops])])

    def route(self, tunnel: Tunnel, ends: Ends | None = None) -> Route | None:
        """The arcs of a tunnel, or None if this network has no such walk.

        With `ends` they lead from one of its nodes to the other, over their homes.
        """
        sites, arcs = tunnel.sites, list[int]()
        for index, link in enumerate(tunnel.links):
            both = self._arcs_by_link.get(link)
            if both is None or both[0] >= self.link_arcs:
                return None
            arc = both[0] if self.hops[both[0]].site == sites[index] else both[1]
            if self.hops[arc].site != sites[index] or self.hops[arc ^ 1].site != sites[index + 1]:
                return None
            arcs.append(arc)
        if ends is None or not arcs:
            return tuple(arcs) or None
        starts = [self.number_by_site[name] for name in (ends.near.names if ends.near else (ends.src,))]
        first, last, dst = self.tails[arcs[0]], self.heads[arcs[-1]], self.number_by_site[ends.dst]
        before = [arc for arc, tail in self._entrances[first] if arc >= self.link_arcs and tail in starts]
        after = [arc for arc, tail in self._entrances[dst] if arc >= self.link_arcs and tail == last]
        return tuple(before + arcs + after) if (before or first in starts) and (after or last == dst) else None

    def allows(self, ends: Ends, route: Route) -> bool:
        if ends.avoid and any(not ends.avoid.isdisjoint(self.hops[arc]) for arc in route):
            return False
        return (
            ends.max_latency_ms == math.inf
            or self.latency_of(ends, route) <= ends.max_latency_ms + LATENCY_TOLERANCE_MS
        )

    def without(self, weights: Weights, links: Iterable[str]) -> vec[float]:
        """The weights with both directions of these links blocked."""
        changed = floats(weights)
        for arc in self.arcs_of(links):
            changed[arc] = BLOCKED
        return changed

    def cheapest(self, ends: Ends, weights: Weights, *, above_length: bool = False) -> Route | None:
        """A cheap route within the bounds. None means that there is no route at all over the unblocked arcs.

        `above_length` promises that no weight is below its arc's `length`, which lets the search aim at its goal.
        """
        if ends.avoid:
            weights = self.without(weights, [name for name in ends.avoid if name in self._arcs_by_link])
            for site in [name for name in ends.avoid if name in self.number_by_site]:
                for arc, _ in self.exits[self.number_by_site[site]]:
                    weights[arc] = BLOCKED
        src, dst = self.number_by_site[ends.src], self.number_by_site[ends.dst]
        route = self.graph.route(src, dst, weights, above_length)
        if route is None or ends.max_latency_ms == math.inf or self.allows(ends, route):
            return route
        # Too slow: shift the weight towards latency, and in the end go by latency alone.
        ms_per_cost = self.latency_of(ends, route) / (total_at(floats(weights), route) or 1)
        for share in (1, 0.25, 0):
            mixed = [
                BLOCKED if weight == BLOCKED else latency + share * ms_per_cost * weight
                for weight, latency in zip(weights, self.delays_ms(ends), strict=True)
            ]
            if (route := self.graph.route(src, dst, mixed)) and self.allows(ends, route):
                return route
        return None

    def _find_delays_ms(self, hop_ms: float) -> list[float]:
        return [ms + hop_ms * self.has_queue(arc) for arc, ms in enumerate(self.latency_ms)]

    def _find_fewest_hops(self, src: str) -> Vector:
        """For each arc, the fewest links that lead to it from a node."""
        is_link = [float(arc < self.link_arcs) for arc in range(len(self.hops))]
        return np.array(self.graph.tree(self.number_by_site[src], is_link).distance).take(self.tails)
