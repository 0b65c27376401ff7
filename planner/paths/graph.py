"""Searches in a directed graph of numbered nodes and arcs: shortest paths, and what can be reached."""

import math
from collections.abc import Iterable, Sequence
from typing import Final

from librt.vecs import vec
from mypy_extensions import i64

from wanloom.vectors import Heap, filled, filled_ints, floats, ints

BLOCKED: Final = math.inf
Weights = Iterable[float]
"""A cost for each arc, or BLOCKED."""
Route = tuple[int, ...]
"""A tunnel as the planner sees it: its arcs."""
Exits = list[list[tuple[int, int]]]
"""For each node, its arcs with the nodes that they lead to."""

_NOWHERE: Final = -1


def crosses(route: Route, arc: i64) -> bool:
    for each in route:
        if each == arc:
            return True
    return False


def blocked_below(weights: vec[float], free_bps: vec[i64], bps: i64) -> vec[float]:
    """The weights, with each arc blocked that has less than `bps` free."""
    found = weights[:]
    for arc in range(len(found)):
        if free_bps[arc] < bps:
            found[arc] = BLOCKED
    return found


class Tree:
    """A shortest-path tree from one node: for each node its distance, and the arc that leads into it."""

    def __init__(self, nodes: i64) -> None:
        self.distance = filled(BLOCKED, nodes)
        self.via = filled_ints(_NOWHERE, nodes)


class _Adjacency:
    """Exits as arrays. Those of a node are from `firsts[node]` until `firsts[node + 1]`."""

    def __init__(self, exits: Exits) -> None:
        firsts, arcs, heads = [0], list[int](), list[int]()
        for own in exits:
            for arc, head in own:
                arcs.append(arc)
                heads.append(head)
            firsts.append(len(arcs))
        self.firsts = ints(firsts)
        self.arcs = ints(arcs)
        self.heads = ints(heads)


class Graph:
    """A graph whose arcs have a `length`. Its first nodes are `switches`, and no path passes through any other."""

    def __init__(
        self, exits: Exits, entrances: Exits, tails: Sequence[int], heads: Sequence[int], length: Weights, switches: int
    ) -> None:
        self.exits = _Adjacency(exits)
        self.nodes: i64 = len(exits)
        self._entrances = _Adjacency(entrances)
        self.tails = ints(tails)
        self.heads = ints(heads)
        self._length = floats(length)
        self._switches: i64 = switches
        self._no_estimates = filled(0.0, len(exits))
        self._tree_to: dict[int, Tree] = {}

    def route(self, src: int, dst: int, weights: Weights, above_length: bool = False) -> Route | None:
        """The cheapest route. `above_length` promises that no weight is below its arc's length, which guides A*."""
        estimates = self.lengths_to(dst) if above_length else self._no_estimates
        return self.walk(self._grow(self.exits, src, dst, floats(weights), estimates), dst)

    def tree(self, src: int, weights: Weights) -> Tree:
        return self._grow(self.exits, src, _NOWHERE, floats(weights), self._no_estimates)

    def walk(self, tree: Tree, dst: i64) -> Route | None:
        """The tree's way to a node other than its root."""
        arcs: list[int] = []
        while (arc := tree.via[dst]) != _NOWHERE:
            arcs.append(arc)
            dst = self.tails[arc]
        arcs.reverse()
        return tuple(arcs) if arcs else None

    def lengths_to(self, dst: int) -> vec[float]:
        if dst not in self._tree_to:
            self._tree_to[dst] = self._grow(self._entrances, dst, _NOWHERE, self._length, self._no_estimates)
        return self._tree_to[dst].distance

    def _grow(self, exits: _Adjacency, src: i64, dst: i64, weights: vec[float], estimates: vec[float]) -> Tree:
        """A tree by Dijkstra's algorithm, until it reaches `dst`. `estimates` are lower bounds on what is left."""
        tree, frontier = Tree(self.nodes), Heap(self.nodes)
        distance, via, firsts, arcs, heads = tree.distance, tree.via, exits.firsts, exits.arcs, exits.heads
        passable = self.nodes if dst == _NOWHERE else self._switches
        distance[src] = 0.0
        frontier.push(estimates[src], src)
        while frontier.count:
            promise = frontier.least_key
            if (node := frontier.pop()) == dst:
                break
            so_far = distance[node]
            if promise > so_far + estimates[node]:
                continue
            for index in range(firsts[node], firsts[node + 1]):
                head, further = heads[index], so_far + weights[arcs[index]]
                if further < distance[head] and (head < passable or head == dst):
                    distance[head], via[head] = further, arcs[index]
                    frontier.push(further + estimates[head], head)
        return tree


class Reachability:
    """A cached test of which nodes can be reached over arcs with enough free capacity. It saves searches that fail.

    It errs only towards "yes", and stays that way while room only shrinks.
    """

    def __init__(self, graph: Graph, free_bps: vec[i64]) -> None:
        self._graph = graph
        self._free_bps = free_bps[:]
        self._reached_by_level: dict[int, dict[int, vec[bool]]] = {}

    def nodes(self, start: int, bps: int) -> vec[bool]:
        """For each node, whether it can be reached over arcs with `bps`, rounded down to a power of two, free."""
        level = bps.bit_length()
        if (known := self._reached_by_level.get(level)) is None:
            known = self._reached_by_level[level] = {}
        if start not in known:
            known[start] = self._search(start, 1 << level - 1, known)
        return known[start]

    def _search(self, start: int, least_bps: i64, known: dict[int, vec[bool]]) -> vec[bool]:
        exits, free_bps = self._graph.exits, self._free_bps
        reached, frontier = vec[bool]([False] * self._graph.nodes), [start]
        reached[start] = True
        for node in frontier:
            if node in known and known[node][start]:  # Two that reach each other reach the same.
                return known[node]
            for index in range(exits.firsts[node], exits.firsts[node + 1]):
                if not reached[head := exits.heads[index]] and free_bps[exits.arcs[index]] >= least_bps:
                    reached[head] = True
                    frontier.append(head)
        return reached
