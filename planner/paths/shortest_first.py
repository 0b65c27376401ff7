"""All loop-free routes between two nodes in order of length, by Yen's method in Lawler's form."""

from collections.abc import Iterator
from heapq import heappop, heappush
from typing import Final

from wanloom.planner.paths.ends import Ends
from wanloom.planner.paths.graph import BLOCKED, Route
from wanloom.planner.paths.topology import Topology

_JUST_BELOW: Final = 1 - 1e-9


def in_order_of_length(topology: Topology, ends: Ends) -> Iterator[Route]:
    """All routes that pass no site twice and keep to `avoid`."""
    routes = _Routes(topology, ends)
    while route := routes.next():
        yield route


class _Branch:
    """The routes that begin with the first `fixed` arcs of `route`, and go on over none of the `banned` ones."""

    def __init__(self, route: Route, fixed: int, banned: tuple[int, ...]) -> None:
        self.route = route
        self.fixed = fixed
        self.banned = banned


class _Routes:
    """A branch waits under a bound on its length. Most are never searched, as enough shorter routes come first."""

    def __init__(self, topology: Topology, ends: Ends) -> None:
        self._topology = topology
        self._ends = ends
        self._branches = [_Branch((), 0, ())]
        self._waiting: list[tuple[float, int]] = [(0.0, 0)]
        self._found: list[tuple[float, Route, int]] = []
        self._last: tuple[float, Route, int] | None = None

    def next(self) -> Route | None:
        if self._last:
            self._divide(self._last[1], self._branches[self._last[2]])
        while self._waiting and (not self._found or self._waiting[0][0] <= self._found[0][0]):
            if route := self._shortest_in(self._branches[number := heappop(self._waiting)[1]]):
                heappush(self._found, (self._topology.length_of(route), route, number))
        self._last = heappop(self._found) if self._found else None
        return self._last[1] if self._last else None

    def _divide(self, route: Route, branch: _Branch) -> None:
        """Divide what else a branch holds by where it leaves the branch's shortest route."""
        topology, so_far = self._topology, 0.0
        length, left = topology.length, topology.graph.lengths_to(topology.number_by_site[self._ends.dst])
        for index, taken in enumerate(route):
            if index >= branch.fixed:
                banned, least = (*branch.banned, taken) if index == branch.fixed else (taken,), BLOCKED
                for arc, head in topology.exits[topology.tails[taken]]:
                    if arc not in banned and not (index and arc == route[index - 1] ^ 1):
                        least = min(least, length[arc] + left[head])
                if least < BLOCKED:
                    heappush(self._waiting, ((so_far + least) * _JUST_BELOW, len(self._branches)))
                    self._branches.append(_Branch(route, index, banned))
            so_far += length[taken]

    def _shortest_in(self, branch: _Branch) -> Route | None:
        topology, ends, start = self._topology, self._ends, branch.route[: branch.fixed]
        weights = topology.length[:]
        for arc in branch.banned:
            weights[arc] = BLOCKED
        for passed in start:
            for arc, _ in topology.exits[topology.tails[passed]]:
                weights[arc] = BLOCKED
        site = topology.hops[start[-1] ^ 1].site if start else ends.src
        rest = topology.cheapest(Ends(site, ends.dst, ends.avoid), weights, above_length=True)
        return start + rest if rest else None
