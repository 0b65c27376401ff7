"""The network with each site as one node.

Where sites have several switches, the shortest paths are all one way between sites, which only changes planes at
different places. Paths that really differ are found here.
"""

import itertools
from collections import defaultdict

from wanloom.model.network import Link, Network
from wanloom.model.sites import Site
from wanloom.planner.paths.ends import Ends
from wanloom.planner.paths.graph import BLOCKED, Route
from wanloom.planner.paths.topology import Topology


class SiteGraph:
    """A topology's sites, with one link for all that join two of them, and the way back to its own routes."""

    def __init__(self, topology: Topology) -> None:
        self._switches, network = topology, topology.network
        self._site_by_node = [site.name for site in network.site_by_switch.values()]
        self._arcs_by_sites = defaultdict[tuple[str, str], list[int]](list)
        self._within_sites = topology.length[:]
        for arc in range(topology.link_arcs):
            a, b = self._site_by_node[topology.tails[arc]], self._site_by_node[topology.heads[arc]]
            if a != b:
                self._arcs_by_sites[a, b].append(arc)
                self._within_sites[arc] = BLOCKED
        links = [self._link(a, b) for a, b in self._arcs_by_sites if a < b]
        self.topology = Topology(Network(sites=[Site(name=name) for name in network.site_by_name], links=links))

    def _link(self, a: str, b: str) -> Link:
        """The links between two sites as one: as wide as all of them, and as short as the shortest."""
        switches, there, back = self._switches, self._arcs_by_sites[a, b], self._arcs_by_sites[b, a]
        return Link.model_construct(
            name=f"{a}\n{b}",
            a=a,
            b=b,
            capacity_bps=switches.capacity_bps[there].sum(),
            reverse_capacity_bps=switches.capacity_bps[back].sum(),
            failure_probability=0,
            metric=min(switches.length[arc] for arc in there),
        )

    def ends(self, leg: Ends) -> Ends:
        """The sites of a leg, and those that it avoids."""
        network, first = self._switches.network, self._switches.first_switch(leg.src)
        last = self._site_by_node[min(self._switches.last_switches(leg.dst))]
        return Ends(network.site_by_switch[first].name, last, leg.avoid.intersection(network.site_by_name))

    def route(self, leg: Ends, over_sites: Route) -> Route | None:
        """A leg's shortest route through the sites of one in this graph."""
        weights = list(self._within_sites)
        for sites in itertools.pairwise(self.topology.tunnel(over_sites).sites):
            for arc in self._arcs_by_sites[sites]:
                weights[arc] = self._switches.length[arc]
        return self._switches.cheapest(leg, weights, above_length=True)
