"""All loop-free routes between two nodes in order of length, by Yen's method in Lawler's form."""

from collections.abc import Iterator
from heapq import heappop, heappush

from wanloom.planner.paths.ends import Ends
from wanloom.planner.paths.graph import BLOCKED, Route
from wanloom.planner.paths.topology import Topology


def in_order_of_length(topology: Topology, ends: Ends) -> Iterator[Route]:
    """All routes that pass no site twice and keep to `avoid`."""
    pending: list[tuple[float, Route, int, tuple[int, ...]]] = []

    def branch(start: Route, banned: tuple[int, ...]) -> None:
        weights = topology.length[:]
        for arc in banned:
            weights[arc] = BLOCKED
        for passed in start:
            for arc, _ in topology.exits[topology.tails[passed]]:
                weights[arc] = BLOCKED
        site = topology.hops[start[-1] ^ 1].site if start else ends.src
        if rest := topology.cheapest(Ends(site, ends.dst, ends.avoid), weights, above_length=True):
            heappush(pending, (topology.length_of(start + rest), start + rest, len(start), banned))

    branch((), ())
    while pending:
        _, route, fixed, banned = heappop(pending)
        yield route
        for index in range(fixed, len(route)):
            branch(route[:index], (*(banned if index == fixed else ()), route[index]))
