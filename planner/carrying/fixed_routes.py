"""One route for each leg of a carried demand that has `split: no`, `symmetric` or `diverse_from`.

No scheme knows those rules, so the routes are fixed before it runs, and it chooses only the rates on them.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from wanloom.errors import quote
from wanloom.model.demand import Demand
from wanloom.model.plan import PairKey, pair_keys
from wanloom.planner.carrying.legs import CarriedPair, Leg, Pairs, carried_pairs
from wanloom.planner.paths.ends import Ends
from wanloom.planner.paths.graph import BLOCKED, Route
from wanloom.planner.paths.path_rules import diverse_arcs, footprint_of
from wanloom.planner.paths.topology import Amounts, Flags, Topology, reverse
from wanloom.planner.placement.splitting import cheapest_of, folded
from wanloom.vectors import floats, ints

_HALVINGS = 4  # Of the room that a route should have, before any will do.

Among = Callable[[Ends], Sequence[Route] | None]
"""The only routes that a leg may take, or None for any."""


def partners_of(demands: Iterable[Demand]) -> dict[str, list[Demand]]:
    """For each demand's id, those that it must be diverse from, whichever of the two asks for it."""
    by_id = {demand.id: demand for demand in demands}
    names: dict[str, dict[str, None]] = {name: {} for name in by_id}
    for demand in by_id.values():
        for other in filter(by_id.__contains__, demand.diverse_from):
            names[demand.id][other] = names[other][demand.id] = None
    return {name: [by_id[other] for other in own] for name, own in names.items()}


class Diversity(NamedTuple):
    """Each demand's partners, and the normal routes of the demands that have been settled."""

    partners_by_id: Mapping[str, Sequence[Demand]]
    routes_by_id: dict[str, list[Route]]

    def partners(self, demand: Demand) -> list[Demand]:
        return [each for each in self.partners_by_id[demand.id] if each.window.overlaps(demand.window)]

    def taken(self, demand: Demand) -> list[Route]:
        return [route for each in self.partners(demand) for route in self.routes_by_id.get(each.id, ())]

    def rules(self, demand: Demand) -> list[str]:
        """The rules that bind a demand, as its columns say them."""
        own = ["split: no"] * (not all(pair.split for pair in demand.pairs)) + ["symmetric"] * bool(demand.mirrors)
        return [*own, *(f"diverse_from {quote(each.id)}" for each in self.partners(demand))]


class RouteFixer:
    """Fixes the routes of one class's demands in turn: the shortest that has room, and leaves its partners a way."""

    def __init__(self, topology: Topology, diversity: Diversity, room_bps: Amounts, among: Among) -> None:
        self._topology, self._diversity, self._among = topology, diversity, among
        self._free_bps = room_bps.copy()
        self._lengths = np.array(topology.length)

    def fix(self, demand: Demand, pairs: Pairs) -> Pairs | None:
        """The demand's pairs with a route for each leg, or None if its rules leave a leg none."""
        diversity = self._diversity
        if not (first := self._routed(demand, pairs, diversity.taken(demand))):
            diversity.routes_by_id[demand.id] = []
            return None
        waiting = [each for each in diversity.partners(demand) if each.id not in diversity.routes_by_id]
        ways = (each for each in self._ways(demand, pairs, first) if self._leaves_ways(waiting, each))
        chosen = next(ways, first)
        diversity.routes_by_id[demand.id] = _routes(chosen)
        for pair in chosen.values():
            for leg in pair.legs:
                _take(self._free_bps, pair.periods, leg)
        return chosen

    def obstacle(self, demand: Demand, pairs: Pairs) -> str | None:
        """Why `fix` found nothing, if a rule is the cause."""
        if self._routed(demand, pairs, ()):
            taken = [(each.id, self._diversity.routes_by_id.get(each.id)) for each in self._diversity.partners(demand)]
            names = [name for name, routes in taken if routes and not self._routed(demand, pairs, routes)]
            names = names or [name for name, routes in taken if routes]
            return f"no path with room is diverse_from {' and '.join(map(quote, names))}"
        if not all(map(_can_be_whole, pairs.values())):
            return "it can't be symmetric with split: no, as its two ways enter at different numbers of homes"
        plain = demand.model_copy(update={"symmetric": False})
        if self._routed(plain, carried_pairs(self._topology, plain, next(iter(pairs.values())).periods), ()):
            return "it is symmetric, and no path has room both ways"
        return None

    def _ways(self, demand: Demand, pairs: Pairs, first: Pairs) -> Iterator[Pairs]:
        """The first choice, then those that do without one of its links."""
        yield first
        for link in dict.fromkeys(link for route in _routes(first) for link in self._topology.tunnel(route).links):
            yield from filter(None, [self._routed(demand, pairs, self._diversity.taken(demand), [link])])

    def _leaves_ways(self, waiting: Sequence[Demand], chosen: Pairs) -> bool:
        periods = next(iter(chosen.values())).periods
        return all(
            self._routed(
                each, carried_pairs(self._topology, each, periods), [*self._diversity.taken(each), *_routes(chosen)]
            )
            for each in waiting
        )

    def _routed(
        self, demand: Demand, pairs: Pairs, taken: Sequence[Route], without: Collection[str] = ()
    ) -> Pairs | None:
        keys, found, free_bps = pair_keys(demand), dict[PairKey, CarriedPair](), self._free_bps.copy()
        free_bps[:, self._topology.arcs_of(without)] = 0
        back_by_there = {keys[there]: keys[back] for back, there in demand.mirrors.items()}
        for key in (each for each in keys if each not in back_by_there.values()):
            ways = [key, *filter(None, [back_by_there.get(key)])]
            periods, routed = pairs[key].periods, []
            for legs in zip(*(pairs[each].legs for each in ways), strict=True):
                if not (route := self._route(legs, free_bps[periods.start : periods.stop].min(0), taken)):
                    return None
                routed.append([leg._replace(route=r) for leg, r in zip(legs, (route, reverse(route)), strict=False)])
                for leg in routed[-1]:
                    _take(free_bps, periods, leg)
            found |= {k: pairs[k]._replace(legs=own) for k, own in zip(ways, zip(*routed, strict=True), strict=True)}
        shared = footprint_of(self._topology, _routes(found)) & footprint_of(self._topology, taken)
        return None if shared or not all(map(_can_be_whole, found.values())) else {key: found[key] for key in keys}

    def _route(self, legs: Sequence[Leg], free_bps: Amounts, taken: Sequence[Route]) -> Route | None:
        """The route for a leg, whose symmetric way back may follow it in `legs`."""
        leg, among = legs[0], self._among(legs[0].ends)
        for back in legs[1:]:
            is_two_way = np.array(folded(ints(free_bps), 1, 1)) > 0
            free_bps = np.maximum(folded(ints(free_bps), leg.bps, back.bps), 1) * is_two_way
            if (own := self._among(back.ends)) is not None:
                among = [route for route in map(reverse, own) if among is None or route in among]
        is_open = self._diverse(leg.ends, taken)
        for least_bps in (*(max(1, leg.bps >> count) for count in range(_HALVINGS)), 1):
            weights = np.where(is_open & (free_bps >= least_bps), self._lengths, BLOCKED)
            if route := cheapest_of(self._topology, leg.ends, floats(weights), among):
                return route
        return None

    def _diverse(self, ends: Ends, taken: Sequence[Route]) -> Flags:
        """The arcs that are open to a leg. It may begin or end at a transit switch of the others, but not pass one."""
        topology, is_open = self._topology, diverse_arcs(self._topology, ends, taken)
        first = topology.first_switch(ends.src)
        for switch in {name for route in taken for name in topology.tunnel(route).sites[1:-1]} - {first}:
            is_open[[arc for arc, _ in topology.exits[topology.number_by_site[switch]] if arc < topology.link_arcs]] = 0
        return is_open


def _routes(pairs: Pairs) -> list[Route]:
    return [leg.route for pair in pairs.values() for leg in pair.legs if leg.route]


def _take(free_bps: Amounts, periods: range, leg: Leg) -> None:
    """Count a leg's request against its route. That stays open to others, since the scheme may divide it."""
    cells = slice(periods.start, periods.stop), list(leg.route or ())
    free_bps[cells] = np.maximum(free_bps[cells] - leg.bps, 1)


def _can_be_whole(pair: CarriedPair) -> bool:
    return not pair.ends.is_whole or len({leg.ends.src for leg in pair.legs}) == len(pair.legs)
