"""Candidate tunnels: a few for each pair, chosen from the network alone."""

import heapq
import itertools
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from wanloom.executor import Executor
from wanloom.model.certificates.risks import bits
from wanloom.planner.options import TunnelSelection
from wanloom.planner.paths.ends import NOTHING_DOWN, Ends
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.oblivious import ObliviousRouting
from wanloom.planner.paths.shortest_first import in_order_of_length
from wanloom.planner.paths.site_graph import SiteGraph
from wanloom.planner.paths.topology import Reservations, Topology

ROUTES = 4
MAX_ROUTES = 12
_SHARED_RISK_PENALTY = 8.0  # In average links: a detour this much longer is still preferred to sharing a risk.
_MAX_STATES_TRIED = 3000
_MAX_ARCS_STUDIED = 40
_MAX_PATHS_TRIED = 200
_NEGLIGIBLE = 1e-4  # Next to the outages that no route can mend.
_MAX_CACHED_ENDS = 100_000


def likeliest_outages(
    topology: Topology, reservations: Reservations, needed_bps: int, least_probability: float = 0
) -> Iterator[tuple[int, float]]:
    """The smallest sets of risks that leave less than `needed_bps`, with their probabilities, likeliest first."""
    probability = topology.risks.probability
    exposed_bps = [(topology.risks_of(route), bps) for route, bps in reservations]
    pending, seen, found = [(-1.0, 0)], {0}, list[int]()
    for _ in range(_MAX_STATES_TRIED):
        if not pending or -pending[0][0] < least_probability:
            return
        weight, failed = heapq.heappop(pending)
        if any(failed & outage == outage for outage in found):
            continue
        # Any outage must hit one of a set of routes that suffices, so only their risks are tried next.
        exposed, covered = 0, 0
        for mask, bps in exposed_bps:
            if covered < needed_bps and not mask & failed:
                exposed, covered = exposed | mask, covered + bps
        if covered < needed_bps:
            found.append(failed)
            yield failed, -weight
            continue
        for risk in bits(exposed):
            if probability[risk] and (larger := failed | 1 << risk) not in seen:
                seen.add(larger)
                heapq.heappush(pending, (weight * probability[risk], larger))


class ResilientRoutes(NamedTuple):
    """Routes between two sites that are chosen to survive failures together.

    If `is_complete`, one of the routes is alive in all but a negligible part of the states that connect the ends.
    """

    routes: list[Route]
    is_complete: bool


class Candidates:
    """The candidate tunnels of pairs, by their ends, found once and remembered.

    Those of a pair with several homes are asked for leg by leg. With the selection "diverse", the search also generates
    routes from its prices. With the others it may not.
    """

    def __init__(self, topology: Topology, selection: TunnelSelection, count: int = ROUTES) -> None:
        self.generates = selection == "diverse"
        self.topology = topology
        self._selection = selection
        self._count = count
        self._pinned = lru_cache(_MAX_CACHED_ENDS)(self._find_pinned)
        finders = {
            "diverse": self._diverse,
            "ksp": self._shortest,
            "disjoint": self._disjoint,
            "oblivious": self._oblivious,
        }
        self._find = finders[selection]
        self._selected: dict[Ends, list[Route]] = {}
        self.resilient = lru_cache(_MAX_CACHED_ENDS)(self._find_resilient)
        self.unavoidable_loss = lru_cache(_MAX_CACHED_ENDS)(self._find_unavoidable_loss)

    def __reduce__(self) -> tuple[type["Candidates"], tuple[Topology, TunnelSelection, int]]:
        return Candidates, (self.topology, self._selection, self._count)

    def _find_pinned(self, src: str, dst: str) -> list[Route]:
        return list(filter(None, (self.topology.route(each, Ends(src, dst)) for each in self.topology.network.tunnels)))

    def is_pinned(self, ends: Ends) -> bool:
        return bool(self.topology.network.tunnels) and any(
            self._pinned(leg.src, leg.dst) for leg in ends.from_each_home
        )

    def may_be_normal(self, route: Route, ends: Ends) -> bool:
        """Whether a pair may use this route, which keeps to its bounds, while nothing is down."""
        src = self.topology.hops[route[0]].site
        leg = Ends(src, ends.dst, ends.avoid, ends.max_latency_ms, hop_ms=ends.hop_ms) if ends.near else ends
        legs = [leg, *(each for each, _ in ends.legs(NOTHING_DOWN, 1))] if ends.far else [leg]
        return self.is_open(leg) or any(route in self.normal(each) for each in legs)

    def is_open(self, ends: Ends) -> bool:
        """Whether the pair may normally take any route within its bounds."""
        return self.generates and not self.is_pinned(ends)

    def normal(self, ends: Ends) -> list[Route]:
        """The routes that a pair may use while nothing is down."""
        if not self.is_pinned(ends):
            return self.spare(ends)
        usable = (route for route in self._pinned(ends.src, ends.dst) if self.topology.allows(ends, route))
        return [route for route in usable if self.topology.capacity_bps.take(route).all()]

    def spare(self, ends: Ends) -> list[Route]:
        """The routes for failover tables, which pinned tunnels don't bind."""
        if ends not in self._selected:
            if len(self._selected) > _MAX_CACHED_ENDS:
                self._selected.clear()
            found = itertools.chain(self._find(ends), self._through_other_sites(ends))
            allowed = (route for route in found if route and self.topology.allows(ends, route))
            routes = list(dict.fromkeys(allowed))
            self._selected[ends] = routes or list(filter(None, [self.topology.cheapest(ends, self.topology.length)]))
        return self._selected[ends]

    def ways(self, ends: Ends, bps: int) -> Iterator[Reservations]:
        """A candidate route for each leg that a pair normally has: all the first ones, all the second, and so on."""
        legs = ends.legs(NOTHING_DOWN, bps)
        routes = [list(dict.fromkeys([*self.normal(leg), *self.spare(leg)])) for leg, _ in legs]
        for index in range(max(map(len, routes)) if all(routes) else 0):
            yield tuple((own[index % len(own)], part) for own, (_, part) in zip(routes, legs, strict=True))

    def prepare(self, wanted: Iterable[Ends], executor: Executor) -> None:
        """Find the routes of many ends at once."""
        legs = dict.fromkeys(leg for ends in wanted for leg in ends.from_each_home)
        missing = sorted((leg for leg in legs if leg not in self._selected), key=lambda leg: leg.dst)
        steps = len(missing) * self._count * len(self.topology.hops)
        found = executor.map(Candidates.spare, self, missing, "Finding tunnels", steps)
        self._selected.update(zip(missing, found, strict=True))

    def _diverse(self, ends: Ends) -> Iterator[Route | None]:
        """The shortest route, others that share as few risks as they can, and the most reliable."""
        topology = self.topology
        weights = topology.length[:]
        for _ in range(self._count):
            yield (route := topology.cheapest(ends, weights, above_length=True))
            if route is None:
                return
            for arc in topology.arcs_of(topology.risks.links_down(topology.avoidable_risks(route))):
                weights[arc] += _SHARED_RISK_PENALTY
        yield topology.cheapest(ends, (topology.unreliability + 1e-15).tolist())

    def _shortest(self, ends: Ends) -> Iterable[Route]:
        routes = itertools.islice(in_order_of_length(self.topology, ends), _MAX_PATHS_TRIED)
        return itertools.islice((route for route in routes if self.topology.allows(ends, route)), self._count)

    def _through_other_sites(self, ends: Ends) -> Iterable[Route | None]:
        """Where sites have several switches, a route for each candidate that there would be if they had one."""
        if not self._between_sites:
            return ()
        graph, candidates = self._between_sites
        sites = graph.ends(ends)
        return (graph.route(ends, each) for each in candidates.spare(sites)) if sites.src != sites.dst else ()

    @cached_property
    def _between_sites(self) -> tuple[SiteGraph, "Candidates"] | None:
        network = self.topology.network
        if self._selection not in ("ksp", "oblivious") or len(network.switch_by_name) == len(network.sites):
            return None
        graph = SiteGraph(self.topology)
        return graph, Candidates(graph.topology, self._selection, self._count)

    def _disjoint(self, ends: Ends) -> Iterable[Route]:
        """As many routes that share no link as there are, and of those the shortest in total."""
        import networkx as nx

        graph: Any = nx.DiGraph(self._graph_for(ends))
        graph.add_edge(source := -1, ends.src, capacity=self._count)
        nodes = list(self.topology.number_by_site)
        flow = nx.max_flow_min_cost(graph, source, ends.dst, weight="length")
        for _ in range(flow[source][ends.src]):
            route, site = [], ends.src
            while site != ends.dst:
                route.append(arc := next(each for each, amount in flow[site].items() if amount))
                flow[site][arc] -= 1
                site = nodes[self.topology.heads[arc]]
            yield tuple(route)

    def _graph_for(self, ends: Ends) -> Any:
        import networkx as nx

        avoided = [arc for arc, hop in enumerate(self.topology.hops) if not ends.avoid.isdisjoint(hop)]
        return nx.restricted_view(self._graph, avoided, []) if avoided else self._graph

    @cached_property
    def _graph(self) -> Any:
        """The network as a networkx graph.

        Each arc is a node between its sites, which keeps parallel links apart. Few plans need networkx loaded.
        """
        import networkx as nx

        topology = self.topology
        graph: Any = nx.DiGraph()
        graph.add_nodes_from(nodes := list(topology.number_by_site))
        for arc, head in itertools.chain(*topology.exits):
            capacity = 1 if arc < topology.link_arcs else self._count  # Routes may share a home.
            graph.add_edge(topology.hops[arc].site, arc, length=round(1e5 * topology.length[arc]), capacity=capacity)
            graph.add_edge(arc, nodes[head])
        return graph

    @cached_property
    def _oblivious_routing(self) -> ObliviousRouting:
        return ObliviousRouting(self.topology)

    def _oblivious(self, ends: Ends) -> Iterable[Route]:
        topology, switches = self.topology, list(self.topology.network.switch_by_name)
        first = topology.first_switch(ends.src)
        by_last = (
            self._oblivious_routing.routes(first, switches[last]) for last in sorted(topology.last_switches(ends.dst))
        )
        walks = filter(None, itertools.chain(*itertools.zip_longest(*by_last)))
        routes = filter(None, (topology.route(topology.tunnel(walk), ends) for walk in walks))
        return itertools.islice((route for route in routes if self.topology.allows(ends, route)), self._count)

    def _find_unavoidable_loss(self, ends: Ends) -> float:
        """A lower bound on the probability that no route is alive, from the risks that cut the ends apart alone."""
        legs, topology, holds = ends.from_each_home, self.topology, 1.0
        routes = [route for leg in legs for route in self.spare(leg)]
        if not routes:
            return 1
        shared = -1
        for route in routes:
            shared &= topology.risks_of(route)
        for risk in bits(shared):
            if not any(self._around(leg, 1 << risk) for leg in legs):
                holds *= 1 - topology.risks.probability[risk]
        return 1 - holds

    def _around(self, ends: Ends, failed: int) -> Route | None:
        topology = self.topology
        weights = topology.without(topology.length, topology.risks.links_down(failed))
        return topology.cheapest(ends, weights, above_length=True)

    def _find_resilient(self, ends: Ends) -> ResilientRoutes:
        routes, cuts = list(self.spare(ends)), set[int]()
        floor = _NEGLIGIBLE * self.unavoidable_loss(ends)
        while self.generates and len(routes) < MAX_ROUTES and len(set(itertools.chain(*routes))) <= _MAX_ARCS_STUDIED:
            outages = likeliest_outages(self.topology, tuple((route, 1) for route in routes), 1, floor)
            for failed, probability in (outage for outage in outages if outage[0] not in cuts):
                if route := self._around(ends, failed):
                    routes.append(route)
                    break
                cuts.add(failed)
                floor = max(floor, _NEGLIGIBLE * probability)
            else:
                return ResilientRoutes(routes, is_complete=True)
        return ResilientRoutes(routes, is_complete=False)
