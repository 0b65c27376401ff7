"""Oblivious routing after Raecke: a mixture of routing trees that keeps congestion low whatever the traffic is.

Each tree is a random hierarchy of clusters (Fakcharoenphol, Rao and Talwar). The links that a tree overloads are made
longer for the next one.
"""

import math
import random
from collections import Counter
from typing import NamedTuple

import numpy as np

from wanloom.planner.paths.graph import Route, Tree
from wanloom.planner.paths.topology import Topology

_TREES = 16


class _Hierarchy(NamedTuple):
    """One routing tree. `centres[site]` leads from the site itself to the centre of ever larger clusters."""

    centres: list[list[int]]
    ways: list[Tree]


class ObliviousRouting:
    """A weighted mixture of routing trees for one network, which gives routes between any two sites."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._mixture: list[tuple[_Hierarchy, float]] = []
        chance = random.Random(0)
        arcs = topology.link_arcs
        capacity = np.maximum(topology.capacity_bps, 1) / max(topology.capacity_bps[:arcs].max(initial=1), 1)
        usage = np.zeros(len(capacity))
        for _ in range(_TREES):
            hierarchy = self._hierarchy((np.exp(usage - usage.max(initial=0)) / capacity).tolist(), chance)
            # No traffic is worse for a tree than every link's own capacity, sent between that link's ends.
            load = np.zeros(len(capacity))
            for arc, (tail, head) in enumerate(zip(topology.tails[:arcs], topology.heads[:arcs], strict=True)):
                load[list(self._route(hierarchy, tail, head))] += capacity[arc]
            weight = 1 / max((load / capacity).max(initial=0), 1)
            usage += weight * load / capacity
            self._mixture.append((hierarchy, weight))

    def routes(self, src: str, dst: str) -> list[Route]:
        """The routes between two sites. Those that the mixture uses most come first."""
        weight_by_route: Counter[Route] = Counter()
        for hierarchy, weight in self._mixture:
            route = self._route(hierarchy, *map(self._topology.number_by_site.__getitem__, (src, dst)))
            weight_by_route[route] += round(1e6 * weight)
        return [route for route, _ in weight_by_route.most_common() if route]

    def _hierarchy(self, lengths: list[float], chance: random.Random) -> _Hierarchy:
        sites = range(len(self._topology.network.switch_by_name))
        ways = [self._topology.graph.tree(site, lengths) for site in sites]
        order = np.array(chance.sample(sites, len(sites)))
        distance = np.array([way.distance for way in ways])[:, order]
        levels = [np.array(sites)]
        radius = min(lengths[: self._topology.link_arcs], default=1) * 2 ** chance.random()
        while radius < 2 * distance[distance < math.inf].max():
            levels.append(order[(distance <= radius).argmax(1)])
            radius *= 2
        return _Hierarchy(np.array(levels).T.tolist(), ways)

    def _route(self, hierarchy: _Hierarchy, src: int, dst: int) -> Route:
        """A tree's route: up to the smallest cluster that holds both sites, and down again, with loops cut out.

        It is empty if no cluster does.
        """
        up, down = hierarchy.centres[src], hierarchy.centres[dst]
        level = next((level for level in range(len(up)) if up[level] == down[level]), None)
        arcs: list[int] = []
        visited = [src]
        for stop in [*up[:level], *down[level::-1]] if level else ():
            way = self._topology.graph.walk(hierarchy.ways[visited[-1]], stop)
            if way is None and stop != visited[-1]:
                return ()
            for arc in way or ():
                arcs.append(arc)
                if (head := self._topology.heads[arc]) in visited:
                    del arcs[visited.index(head) :], visited[visited.index(head) :]
                visited.append(head)
        return tuple(arcs)
