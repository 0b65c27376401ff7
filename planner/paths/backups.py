"""Routes that need no reservation: the fast-reroute backup of each hop, and each pair's fallbacks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from librt.vecs import vec

from wanloom.model.certificates.odds import risks_in
from wanloom.model.certificates.risks import bits
from wanloom.model.demand import Demand
from wanloom.planner.paths.ends import Ends
from wanloom.planner.paths.graph import BLOCKED, Route, Weights, crosses
from wanloom.planner.paths.topology import Topology, reverse
from wanloom.vectors import floats

STEPS_PER_BACKUP = 100
SHARED_RISK_PENALTY = 1e6  # In average links: a detour shares a risk with the link only if all do.

Vias = tuple[Route | None, ...]
"""The backups of a route: for each arc, a way from its switch to the destination without its link."""
Backups = dict[tuple[Ends, Route, int], Route]
"""The vias of single hops, by the pair's ends, the route, and the hop's place in it."""


class ProtectedHop(NamedTuple):
    """A hop, and the bounds on the way from its switch on. Tunnels that have these in common share a backup."""

    arc: int
    ends: Ends


class PairRoutes(NamedTuple):
    """A pair's ends, with the routes on which it has reservations."""

    ends: Ends
    routes: tuple[Route, ...]


def rests(topology: Topology, ends: Ends, route: Route) -> list[ProtectedHop]:
    found, left_ms, hop_ms = [], ends.max_latency_ms, ends.hop_ms
    for arc in route:
        found.append(ProtectedHop(arc, Ends(topology.hops[arc].site, ends.dst, ends.avoid, left_ms, hop_ms=hop_ms)))
        left_ms -= 0 if left_ms == math.inf else topology.delays_ms(ends)[arc]
    return found


def can_have_backup(topology: Topology, rest: ProtectedHop) -> bool:
    """Whether a hop is over a link, and not from the destination itself."""
    return rest.arc < topology.link_arcs and rest.ends.src != rest.ends.dst


def lengths_around(topology: Topology, arc: int) -> vec[float]:
    """Weights for a detour: its link is blocked, and those in a risk group with it are a last resort."""
    weights, risks = topology.without(topology.length, [topology.hops[arc].link]), topology.risks.all
    groups = [risks[risk] for risk in risks_in(topology.risks_by_arc[arc]) if risks[risk].kind == "risk group"]
    for neighbour in topology.arcs_of({part for group in groups for part in group.parts}):
        weights[neighbour] += SHARED_RISK_PENALTY
    return weights


def detour(
    topology: Topology, rest: ProtectedHop, weights: Weights, instead_of: Route | None = None, *, is_bare: bool = False
) -> Route | None:
    """The cheapest backup for a hop, by weights that block its link and are no less than the lengths.

    Unless it `is_bare`, it avoids the next switch too wherever a way exists, as a switch can't tell which of the two
    has failed. So it replaces a backup that does, `instead_of`, only with another such.
    """
    weights, tail, head = floats(weights), topology.tails[rest.arc], topology.heads[rest.arc]
    for arc, _ in topology.exits[tail]:  # A backup begins with a link.
        weights[arc] = weights[arc] if arc < topology.link_arcs else BLOCKED
    if not is_bare and topology.last_switches(rest.ends.dst) != {head}:
        without_next = weights[:]
        for arc, _ in topology.exits[head]:
            without_next[arc] = BLOCKED
        found = topology.cheapest(rest.ends, without_next, above_length=True)
        if found or (instead_of and all(topology.tails[arc] != head for arc in instead_of)):
            return found
    return topology.cheapest(rest.ends, weights, above_length=True)


def pair_routes(topology: Topology, demand: Demand, routes: Sequence[tuple[Route, ...]]) -> list[PairRoutes]:
    """The pairs of a demand with their routes. The two ways of a symmetric pair get the same fallbacks too."""
    found = list(map(PairRoutes, topology.every_ends(demand), routes))
    for back, there in demand.mirrors.items():
        own = Detours(topology, {}).fallbacks(*found[there])
        home = (reverse(route) for route in own if topology.capacity_bps.take(reverse(route)).all())
        found[there] = PairRoutes(found[there].ends, tuple(own))
        found[back] = PairRoutes(found[back].ends, tuple(dict.fromkeys([*home, *routes[back]])))
    return found


def find_detours(
    topology: Topology, piece: tuple[Sequence[PairRoutes], Mapping[ProtectedHop, Route | None] | None]
) -> list[dict[Route, Vias]]:
    """For each pair, its fallbacks in order, with their backups: those that are given, and else the shortest.

    With None for those, the pairs are **bare**: they are protected from the loss of links alone, which takes the fewest
    rules. Pairs with one destination share most of the work.
    """
    detours = Detours(topology, piece[1] or {}, is_bare=piece[1] is None)
    return [{route: detours.backups(ends, route) for route in detours.fallbacks(ends, own)} for ends, own in piece[0]]


class Detours:
    """Finds backups and fallbacks. It keeps the backups that are `given`, and finds none over what is `down`."""

    def __init__(
        self,
        topology: Topology,
        given: Mapping[ProtectedHop, Route | None],
        down: Iterable[str] = (),
        *,
        is_bare: bool = False,
    ) -> None:
        self._down, self._is_bare = down, is_bare
        self._topology = topology
        self._found = dict(given)
        self._via_by_arc: dict[tuple[str, frozenset[str]], dict[int, Route | None]] = {}

    def backups(self, ends: Ends, route: Route) -> Vias:
        if ends.max_latency_ms < math.inf:
            return tuple([self._backup(rest) for rest in rests(self._topology, ends, route)])
        # With no bound on latency, a hop's backup doesn't depend on the way there.
        via_by_arc = self._via_by_arc.setdefault((ends.dst, ends.avoid), {})
        for arc in route:
            if arc not in via_by_arc:
                via_by_arc[arc] = self._backup(rests(self._topology, ends, (arc,))[0])
        return tuple([via_by_arc[arc] for arc in route])

    def _backup(self, rest: ProtectedHop) -> Route | None:
        if rest not in self._found and can_have_backup(topology := self._topology, rest):
            weights = lengths_around(topology, rest.arc)
            weights = topology.without(weights, self._down) if self._down else weights
            self._found[rest] = detour(topology, rest, weights, is_bare=self._is_bare)
        return self._found.get(rest)

    def fallbacks(self, ends: Ends, own: Sequence[Route]) -> list[Route]:
        """The pair's own routes, then others from each of its homes."""
        routes, topology = list(own), self._topology
        for leg in ends.from_each_home if own else ():
            mine = [route for route in own if topology.hops[route[0]].site == leg.src]
            mine = mine or list(filter(None, [topology.cheapest(leg, topology.length, above_length=True)]))
            routes += (route for route in (self._surviving(leg, mine) if mine else ()) if route not in routes)
        return routes

    def _surviving(self, ends: Ends, routes: list[Route]) -> list[Route]:
        """These routes, then others until no one switch, risk or link takes them all while a path remains."""
        topology, first = self._topology, routes[0]
        last, is_homed = topology.last_switches(ends.dst), first[0] >= topology.link_arcs
        passed = [{topology.tails[arc] for arc in route} for route in routes]
        for arc in () if self._is_bare else first[1 + is_homed :]:
            if all(topology.tails[arc] in own for own in passed) and last != {topology.tails[arc]}:
                parts = topology.network.parts_by_switch[topology.hops[arc].site]
                if found := self._add(ends, routes, topology.without(topology.length, parts)):
                    passed.append({topology.tails[each] for each in found})
        shared = topology.risks_of(first) & ~(topology.risks_by_arc[first[0]] if is_homed else 0)
        for route in routes:
            shared &= topology.risks_of(route)
        for risk in bits(shared):
            if all(topology.risks_of(route) >> risk & 1 for route in routes):
                self._add(ends, routes, topology.without(topology.length, topology.risks.links[risk]))
        for arc in first[int(is_homed) :]:  # A link can still be passed where its whole risk group can't.
            if all(crosses(route, arc) or crosses(route, arc ^ 1) for route in routes):
                self._add(ends, routes, lengths_around(topology, arc))
        return routes

    def _add(self, ends: Ends, routes: list[Route], weights: Weights) -> Route | None:
        if found := self._topology.cheapest(ends, weights, above_length=True):
            routes.append(found)
        return found
